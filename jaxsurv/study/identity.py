"""What makes two designs or estimators the same, so that their results may share a folder."""

import ast
import dis
import hashlib
import inspect
import linecache
import sys
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import cached_property, lru_cache, partial
from types import CodeType
from typing import Any

import jax
import numpy as np

from jaxsurv.study.parts import Part

CODE = "(code)"  # the key of the digests, which no setting can have
PYTHON = f"{sys.version_info.major}.{sys.version_info.minor}"
_CONSTANTS = (bool, int, float, str, type(None))


def is_built_in(kind: type) -> bool:
    """Whether a class is jaxsurv's, so that the version of jaxsurv stands for its code."""
    return kind.__module__.startswith("jaxsurv.")


def identify(part: Part) -> dict[str, Any]:
    """The settings of a part and, if it is a user's, digests of its code.

    They cover the methods, and the functions, classes and values of the same module that these
    name, so that results from before an edit are not taken for those of the edited class. The
    bytecode ignores comments, but differs between versions of Python. The source is the same in
    all of them, but cannot always be found.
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


def code_difference(old: dict[str, Any] | str, new: dict[str, Any]) -> str | None:
    """Why the code behind a folder's digests may not be today's; None if it is."""
    if isinstance(old, str):
        python = "the folder was begun under another version of Python"
        return None if old == new["format 1"] else f"has changed, or {python}"
    if old["source"] and old["source"] == new["source"]:
        return None
    if old["python"] == new["python"]:
        return None if old["bytecode"] == new["bytecode"] else "has changed"
    if old["source"] and new["source"]:
        return "has changed"
    return f"has no source to compare, so it resumes only under Python {old['python']}"


def _digest(description: Any) -> str:
    return hashlib.sha256(repr(description).encode()).hexdigest()


def _describe(kinds: Sequence[type], read: Callable[[CodeType], Any]) -> Any:
    """Classes and all that they reach in their own modules, in a form that any process shares."""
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
        seen[id(value)] = len(seen), value  # held, so that nothing else takes its id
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
        elif hasattr(value, "__wrapped__"):  # by jax.jit, classmethod and the like
            yield value.__wrapped__
        elif callable(value):
            yield getattr(value, "__name__", None)

    return describe(tuple(kinds))


def _members(kind: type) -> Iterator[tuple[str, Any]]:
    """What the author of a class wrote, without what Python and pydantic have added."""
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
    """What a function does, without its place in the file."""
    if isinstance(code, CodeType):
        arguments = code.co_argcount, code.co_kwonlyargcount, code.co_varnames
        steps = code.co_code, code.co_exceptiontable, code.co_names
        return arguments, steps, tuple(map(_bytecode, code.co_consts))
    return code


def _source(code: CodeType) -> str:
    """The text of a function. Its file may have been edited since it was imported."""
    linecache.checkcache(code.co_filename)
    if code not in _compiled("".join(linecache.getlines(code.co_filename))):
        raise OSError(f"the source of {code.co_name} is not to be found")
    return inspect.getsource(code).strip()


@lru_cache(maxsize=16)
def _compiled(text: str) -> set[CodeType]:
    """The code in a text: compiled whole, as a file is, and by statements, as in a notebook."""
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
    """All that a folder of format 1 knows of the code. Any change here would shut them out."""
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
