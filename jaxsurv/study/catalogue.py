"""Designs and estimators by name. A config can name only what is listed or handed in."""

from collections.abc import Mapping
from typing import Any, TypeVar

from jaxsurv.study.designs import hsieh, johnson_strawderman, liu, lyu, pan
from jaxsurv.study.estimators import ESTIMATORS
from jaxsurv.study.parts import Part

DESIGNS = {
    "hsieh": hsieh.Hsieh,
    "johnson-strawderman": johnson_strawderman.JohnsonStrawderman,
    "liu": liu.Liu,
    "lyu": lyu.Lyu,
    "pan": pan.Pan,
}

P = TypeVar("P", bound=Part)


def find(key: str, name: Any, kind: type[P], own: Mapping[str, type[P]]) -> type[P]:
    """The class that the config's `key` names, among the user's `own` and the built-in ones."""
    word = kind.__name__.lower()
    built_in: Mapping[str, Any] = ESTIMATORS if word == "estimator" else DESIGNS
    if not isinstance(name, str) or name not in {*own, *built_in}:
        known = ", ".join(map(repr, sorted({*own, *built_in})))
        raise ValueError(f"{key}: must be one of {known}, not {name!r}")
    if name not in own:
        return built_in[name]
    found = own[name]
    if not (isinstance(found, type) and issubclass(found, kind)):
        raise ValueError(f"{word}s[{name!r}] must be a subclass of jaxsurv.study.{kind.__name__}")
    if missing := sorted(found.__abstractmethods__):
        raise ValueError(f"the {word} {name!r} lacks the method {' and '.join(missing)}")
    return found
