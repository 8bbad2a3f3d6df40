"""The output folder of a study: the chunks that are finished, and which study they belong to.

The folder holds a manifest, ``study.json``, and a file for each finished chunk. Every file appears
whole or not at all, and a chunk's content follows from its name. So a run may be killed at any
time, and several runs of one config may share a folder without a lock.

The manifest records the study's identity, which is everything that the estimates depend on. For a
user's own classes that includes digests of their code, so that results from before an edit are
never mixed with those from after it. The second half of the module computes those digests.
"""

import ast
import dis
import hashlib
import inspect
import io
import json
import linecache
import re
import sys
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from functools import cached_property, lru_cache, partial
from pathlib import Path
from types import CodeType
from typing import Any

import jax
import numpy as np

from jaxsurv.output.atomic import atomic
from jaxsurv.study.config import Plan, Series, key_name
from jaxsurv.study.parts import Part, Selecting, is_built_in
from jaxsurv.study.replicates import Fits, join
from jaxsurv.version import VERSION

FORMAT = 2  # of the manifest; format 1 had a single digest of a user's code
CHUNK_FORMAT = 1
MANIFEST = "study.json"
CODE = "(code)"  # the key of the digests, which no setting can have
PYTHON = f"{sys.version_info.major}.{sys.version_info.minor}"
_CONSTANTS = (bool, int, float, str, type(None))


class Folder:
    """The folder of the study with this `identity`. Any other folder is refused, and left alone."""

    def __init__(self, path: Path, identity: dict[str, Any]) -> None:
        self.path = path
        identity = json.loads(json.dumps(identity))
        if path.exists() and not path.is_dir():
            raise ValueError(f"the output folder {path} is a file")
        path.mkdir(parents=True, exist_ok=True)
        if all(entry.name.startswith(".") for entry in path.iterdir()):
            with atomic(path / MANIFEST, "w", replace=False) as file:
                json.dump({"format": FORMAT, "jaxsurv": VERSION, "study": identity}, file, indent=1)
        manifest = self._manifest()
        self._version = manifest.get("jaxsurv")
        self._begun_in_format_1 = manifest["format"] == 1 or "begun as" in manifest
        if difference := _difference(manifest["study"], identity, []):
            raise self._refusal(f"belongs to another config: {difference}")
        self._identity = json.dumps(manifest.get("begun as", manifest["study"]), sort_keys=True)
        if manifest["format"] == 1 and manifest["study"] != identity:
            # Format 2 notices more kinds of edit. The old identity stays, as it names the chunks.
            changes = {"format": FORMAT, "study": identity, "begun as": manifest["study"]}
            with atomic(path / MANIFEST, "w") as file:
                json.dump(manifest | changes, file, indent=1)

    def check_additions(self, unfinished: Sequence[Series]) -> None:
        """Refuse to add to the results of another version, which may compute other numbers.

        The release that wrote format 1 has the same version number as this code. Its folders may be
        extended, with a warning for the methods whose results have been corrected since.
        """
        if self._version != VERSION:
            raise self._refusal(f"was begun by jaxsurv {self._version}, and this is {VERSION}")
        corrected = {
            series.method
            for series in unfinished
            if isinstance(series.estimator, Selecting)
            and series.estimator.corrected_since_format_1
            and any(self._subfolder(series).glob("*.npz"))
        }
        if corrected and self._begun_in_format_1:
            warnings.warn(
                "This folder was begun by an earlier release, and the results of "
                f"{', '.join(map(repr, sorted(corrected)))} have been corrected since. Its summary "
                "may mix the old and the new: run these methods in a new folder.",
                RuntimeWarning,
                stacklevel=4,
            )

    def missing(self, series: Series, replicates: int) -> list[range]:
        """List the ranges of replicates that no intact chunk holds."""
        gaps, reached = [], 0
        for numbers, _ in self._chunks(series, replicates):
            gaps.append(range(reached, numbers.start))
            reached = numbers.stop
        return [gap for gap in [*gaps, range(reached, replicates)] if gap]

    def save(self, series: Series, numbers: range, fits: Fits) -> None:
        """Write a finished chunk."""
        folder = self._subfolder(series)
        folder.mkdir(parents=True, exist_ok=True)
        path = folder / f"{numbers.start:08d}-{numbers.stop:08d}.npz"
        with atomic(path, "wb") as file:
            np.savez(file, format=CHUNK_FORMAT, label=_label(path), **fits._asdict())

    def load(self, series: Series, replicates: int) -> Fits:
        """Read the first `replicates` fits of a series."""
        parts = [fits for _, fits in self._chunks(series, replicates)]
        if sum(len(part.converged) for part in parts) != replicates:
            raise OSError(f"chunks have vanished from {self._subfolder(series)}")
        return join(parts, series.method)

    def _chunks(self, series: Series, replicates: int) -> Iterator[tuple[range, Fits]]:
        """Yield the intact chunks in order, trimmed so that no replicate comes twice."""
        reached = 0
        for path in sorted(self._subfolder(series).glob("*.npz")):
            if not (match := re.fullmatch(r"(\d{8})-(\d{8})", path.stem)):
                continue
            first, stop = map(int, match.groups())
            numbers = range(max(first, reached), min(stop, replicates))
            if numbers and (fits := _read_chunk(path)):
                yield numbers, fits.at(slice(numbers.start - first, numbers.stop - first))
                reached = numbers.stop

    def _subfolder(self, series: Series) -> Path:
        """Return the subfolder for the chunks of a series."""
        digest = hashlib.sha256(json.dumps([self._identity, series.cell, series.method]).encode())
        words = re.sub(r"[^A-Za-z0-9.=]+", "_", f"{series.cell} {series.method}")[:80]
        return self.path / "chunks" / f"{words}-{digest.hexdigest()[:12]}"

    def _manifest(self) -> dict[str, Any]:
        try:
            manifest = json.loads((self.path / MANIFEST).read_bytes())
        except FileNotFoundError:
            raise self._refusal("holds files that are not from a study") from None
        except ValueError:
            manifest = None
        if not isinstance(manifest, dict) or not {"format", "study"} <= manifest.keys():
            raise self._refusal(f"has a {MANIFEST} that is damaged, or not from a study")
        if manifest["format"] not in (1, FORMAT):
            raise self._refusal(
                f"has format {manifest['format']!r}, and this version reads 1 and {FORMAT}"
            )
        return manifest

    def _refusal(self, reason: str) -> ValueError:
        return ValueError(f"the output folder {self.path} {reason}. Choose another folder.")


def _label(path: Path) -> str:
    """Return the name that a chunk stores in itself, so that a misplaced copy is noticed."""
    return f"{path.parent.name}/{path.name}"


def _read_chunk(path: Path) -> Fits | None:
    """Read a chunk. If it is damaged or misplaced, return None so that it is computed again."""
    content = io.BytesIO(path.read_bytes())
    # A damaged archive can raise almost any kind of error.
    with suppress(Exception), np.load(content, allow_pickle=False) as stored:
        intact = stored.zip.testzip() is None
        if intact and stored["format"] == CHUNK_FORMAT and stored["label"] == _label(path):
            return Fits._make(stored[name] for name in Fits._fields)
    return None


# The identity of a study.


def identity_of(plan: Plan) -> dict[str, Any]:
    """Collect all that the estimates depend on, which leaves out the title and the replicates."""
    return {
        "seed": plan.config.seed,
        "design": plan.config.design["name"],
        "cells": {name: identify(design) for name, design in plan.cells.items()},
        "methods": {
            name: {"estimator": keys["estimator"], **identify(plan.methods[name])}
            for name, keys in plan.config.methods.items()
        },
    }


def identify(part: Part) -> dict[str, Any]:
    """Return the settings of a design or an estimator and, for a user's, digests of its code.

    The digests cover its methods, and the functions, classes and values of the same module that the
    methods use. One is of the bytecode, which ignores comments but differs between versions of
    Python. Another is of the source, which is the same in all versions but cannot always be found.
    """
    own = [kind for kind in type(part).__mro__ if issubclass(kind, Part) and not is_built_in(kind)]
    if not own:  # a later version may add settings, whose defaults keep the old results
        return part.model_dump(mode="json", exclude_defaults=True)
    try:
        source = _digest(_describe(own, _source))
    except OSError:
        source = None
    digests = {
        "python": PYTHON,
        "bytecode": _digest(_describe(own, _bytecode)),
        "source": source,
        "format 1": _digest(_describe_as_format_1(own)),
    }
    return part.model_dump(mode="json") | {CODE: digests}


def _difference(old: Any, new: Any, location: list[str]) -> str | None:
    """Describe the first difference between two identities, or return None if there is none."""
    if location[-1:] == [CODE]:
        reason = code_difference(old, new) if old and new else "has changed"
        return reason and f"the code of {key_name(location[:-1])} {reason}"
    if isinstance(old, dict) and isinstance(new, dict):
        found = (_difference(old.get(key), new.get(key), [*location, key]) for key in new | old)
        return next(filter(None, found), None)
    if old == new:
        return None
    there, here = (
        "unset" if v is None else "set" if isinstance(v, dict) else repr(v) for v in (old, new)
    )
    return f"{key_name(location)} is {there} there and {here} here"


def code_difference(old: dict[str, Any] | str, new: dict[str, Any]) -> str | None:
    """Say why the code that began a folder may differ from today's, or None if it is the same."""
    if isinstance(old, str):  # a manifest of format 1
        python = "the folder was begun under another version of Python"
        return None if old == new["format 1"] else f"has changed, or {python}"
    if old["source"] and old["source"] == new["source"]:
        return None
    if old["python"] == new["python"]:
        return None if old["bytecode"] == new["bytecode"] else "has changed"
    if old["source"] and new["source"]:
        return "has changed"
    return f"has no source to compare, so it resumes only under Python {old['python']}"


# Digests of a user's code. Any change to what they cover would make existing folders be refused.


def _digest(description: Any) -> str:
    return hashlib.sha256(repr(description).encode()).hexdigest()


def _describe(kinds: Sequence[type], read: Callable[[CodeType], Any]) -> Any:
    """Describe classes and all that they use in their own modules, the same way in any process.

    `read` describes the code of one function.
    """
    modules, seen = {kind.__module__ for kind in kinds}, dict[int, Any]()

    def describe(value: Any) -> Any:
        if isinstance(value, np.ndarray | np.generic | jax.Array):
            return _array(value)
        if isinstance(value, (*_CONSTANTS, complex, bytes, range)):
            return repr(value)
        if isinstance(value, set | frozenset):
            return sorted(repr(describe(item)) for item in value)
        if isinstance(value, tuple):
            return [describe(item) for item in value]
        if id(value) in seen:  # a function may call itself
            return seen[id(value)][0]
        seen[id(value)] = len(seen), value  # keep it alive, so that its id is not reused
        return describe(tuple(contents(value)))

    def contents(value: Any) -> Iterator[Any]:
        if isinstance(value, list | Mapping):
            yield from value.items() if isinstance(value, Mapping) else value
        elif isinstance(value, partial):
            yield from (value.func, value.args, value.keywords)
        elif isinstance(value, property | cached_property):
            yield value.fget if isinstance(value, property) else value.func
        elif inspect.isfunction(value) and value.__globals__.get("__name__") in modules:
            yield from (read(value.__code__), value.__defaults__, value.__kwdefaults__)
            names = sorted(set(_global_names(value.__code__)) & value.__globals__.keys())
            yield from (value.__globals__[name] for name in names)
            yield from (cell.cell_contents for cell in value.__closure__ or ())
        elif inspect.isclass(value) and value.__module__ in modules:
            yield from (value.__bases__, *_members(value))
        elif type(value).__module__ in modules:
            yield from (type(value), getattr(value, "__dict__", None))
        elif hasattr(value, "__wrapped__"):  # as jax.jit and classmethod set it
            yield value.__wrapped__
        elif callable(value):
            yield getattr(value, "__name__", None)

    return describe(tuple(kinds))


def _members(kind: type) -> Iterator[tuple[str, Any]]:
    """Yield the members that a class's author wrote, and not those of Python or pydantic."""
    for name, member in sorted(vars(kind).items()):
        code = getattr(member, "__code__", None)
        written = code is not None and code.co_qualname == f"{kind.__qualname__}.{name}"
        if written or not name.startswith(("__", "_abc_", "model_")):
            yield name, member


def _array(array: Any) -> Any:
    if isinstance(array, jax.Array) and jax.dtypes.issubdtype(array.dtype, jax.dtypes.prng_key):
        array = jax.random.key_data(array)
    array = np.asarray(array)
    content = repr(array.tolist()).encode() if array.dtype.hasobject else array.tobytes()
    return array.dtype.str, array.shape, hashlib.sha256(content).hexdigest()


def _bytecode(code: Any) -> Any:
    """Describe what a function does, leaving out its position in the file."""
    if isinstance(code, CodeType):
        arguments = code.co_argcount, code.co_kwonlyargcount, code.co_varnames
        steps = code.co_code, code.co_exceptiontable, code.co_names
        return arguments, steps, tuple(map(_bytecode, code.co_consts))
    return code


def _source(code: CodeType) -> str:
    """Return the text of a function, unless its file has been edited since it was imported."""
    linecache.checkcache(code.co_filename)
    if code not in _compiled("".join(linecache.getlines(code.co_filename))):
        raise OSError(f"the source of {code.co_name} cannot be found")
    return inspect.getsource(code).strip()


@lru_cache(maxsize=16)
def _compiled(text: str) -> set[CodeType]:
    """Compile a text both whole, as a file is, and by statements, as a notebook's cell is."""
    with warnings.catch_warnings(action="ignore"):
        try:
            tree = ast.parse(text)
            units = [tree, *(ast.Module([statement], []) for statement in tree.body)]
            programs = [compile(unit, "", "exec") for unit in units]
        except SyntaxError:
            return set()
    return {code for program in programs for code in _nested(program)}


def _nested(code: CodeType) -> Iterator[CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _nested(constant)


def _global_names(code: CodeType) -> Iterator[str]:
    for step in dis.get_instructions(code):
        if step.opname == "LOAD_GLOBAL":
            yield step.argval
        elif isinstance(step.argval, CodeType):
            yield from _global_names(step.argval)


def _describe_as_format_1(kinds: Sequence[type]) -> Any:
    """Describe classes exactly as the release that wrote folders of format 1 did."""
    seen: set[Any] = set()

    def contents(value: Any, module: str) -> Iterator[Any]:
        value = inspect.unwrap(value) if callable(value) else value
        if isinstance(value, _CONSTANTS):
            yield value
        elif isinstance(value, tuple | frozenset):
            items = [repr(list(contents(item, module))) for item in value]
            yield items if isinstance(value, tuple) else sorted(items)
        elif isinstance(value, CodeType):
            yield value.co_code, value.co_names
            yield from contents(value.co_consts, module)
        elif inspect.isfunction(value) and value.__module__ == module and value not in seen:
            seen.add(value)
            named = [value.__globals__.get(name) for name in _global_names(value.__code__)]
            enclosed = [cell.cell_contents for cell in value.__closure__ or ()]
            yield from contents((value.__code__, value.__defaults__, *named, *enclosed), module)

    return [
        (name, list(contents(getattr(member, "fget", member), kind.__module__)))
        for kind in kinds
        for name, member in sorted(vars(kind).items())
        if not name.startswith("__")
    ]
