"""Any result to JSON values and back.

What JSON lacks is an object of its parts, with a tag under the key "$". Floats are written in
full, so they come back exactly.
"""

import dataclasses
import math
from typing import Any

from formulaic import ModelSpec

from jaxsurv.errors import DataError
from jaxsurv.models.storage.classes import classes, tag_of
from jaxsurv.models.storage.values import KINDS, Plain

TAG = "$"


def encode(value: Any) -> Any:
    """`value` as what strict JSON can hold."""
    kind = type(value)
    if value is None or kind in (bool, int, str) or (kind is float and math.isfinite(value)):
        return value
    if kind is Plain:
        return value.items
    if kind is list:
        return list(map(encode, value))
    if kind is dict and TAG not in value and all(type(key) is str for key in value):
        return {key: encode(item) for key, item in value.items()}
    if tag := tag_of(kind):
        names = getattr(kind, "_fields", None) or [f.name for f in dataclasses.fields(value)]
        return {TAG: tag} | encode({name: getattr(value, name) for name in names})
    for tag, (types, parts, _) in KINDS.items():
        if isinstance(value, types) and not hasattr(kind, "_fields"):
            return {TAG: tag} | encode(parts(value))
    if callable(value):
        raise DataError(
            "its formula calls a function of your own, and a saved fit holds no code. Make that "
            "term a column of the data and fit again."
        )
    raise DataError(f"it holds a {kind.__name__}, which the format lacks. Make such labels text.")


def decode(parts: dict[str, Any]) -> Any:
    """The value of a JSON object whose own parts are decoded already."""
    if TAG not in parts:
        return parts
    tag = parts.pop(TAG)
    if tag in KINDS:
        return KINDS[tag].build(**parts)
    if tag not in classes():
        raise DataError(f"it holds a {tag!r:.60}, which this release lacks. Upgrade jaxsurv.")
    # formulaic would take text for a formula, and so run code that was never checked.
    if tag == "Design" and not isinstance(parts["_spec"], ModelSpec):
        raise DataError("its formula is not in the form that jaxsurv saves.")
    return classes()[tag](**parts)
