"""Designs and estimators by name. A config can name only what is listed or handed in."""

import hashlib
import importlib
import inspect
import pkgutil
from collections.abc import Mapping
from types import CodeType
from typing import Any, TypeVar

from jaxsurv.study.parts import Part

P = TypeVar("P", bound=Part)


def find(key: str, name: Any, kind: type[P], own: Mapping[str, type[P]]) -> type[P]:
    """The class that the config's `key` names, among the user's `own` and the built-in ones."""
    word = kind.__name__.lower()
    package = importlib.import_module(f"jaxsurv.study.{word}s")
    files = {m.name.replace("_", "-"): m.name for m in pkgutil.iter_modules(package.__path__)}
    if not isinstance(name, str) or name not in {*own, *files}:
        known = ", ".join(map(repr, sorted({*own, *files})))
        raise ValueError(f"{key}: must be one of {known}, not {name!r}")
    if name not in own:
        return importlib.import_module(f"{package.__name__}.{files[name]}").PART
    found = own[name]
    if not (isinstance(found, type) and issubclass(found, kind)):
        raise ValueError(f"{word}s[{name!r}] must be a subclass of jaxsurv.study.{kind.__name__}")
    if missing := sorted(found.__abstractmethods__):
        raise ValueError(f"the {word} {name!r} lacks the method {' and '.join(missing)}")
    return found


def identify(part: Part) -> dict[str, Any]:
    """The settings of a part and, if it is a user's, a digest of the code of its methods.

    With it, results from before an edit are never taken for results of the edited class.
    """
    code = [
        (name, _instructions(member.__code__))
        for owner in type(part).__mro__
        if issubclass(owner, Part) and not owner.__module__.startswith("jaxsurv.")
        for name, member in sorted(vars(owner).items())
        if inspect.isfunction(member) and not name.startswith("__")
    ]
    digest = {"(code)": hashlib.sha256(repr(code).encode()).hexdigest()[:16]} if code else {}
    return part.model_dump(mode="json", exclude_defaults=not code) | digest


def _instructions(value: Any) -> Any:
    """A form of compiled code that is the same in every process, and ignores line numbers."""
    if isinstance(value, CodeType):
        return value.co_code, value.co_names, [_instructions(c) for c in value.co_consts]
    return sorted(map(repr, value)) if isinstance(value, frozenset) else value
