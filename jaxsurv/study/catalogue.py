"""Designs and estimators by name. A config can name only what is listed or handed in."""

import importlib
import pkgutil
from collections.abc import Mapping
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
