"""The file of a saved result: one JSON object with the format, the release and the result.

Whatever JSON lacks is written as an object of its parts, with a tag under the key "$". Floats are
written in full, so they come back exactly.
"""

import json
import math
import re
from collections.abc import Mapping
from functools import partial
from os import PathLike
from pathlib import Path
from typing import Any

from formulaic import ModelSpec

from jaxsurv.errors import DataError
from jaxsurv.output.atomic import atomic
from jaxsurv.storage.schema import DATA, FORMAT, Saveable, layout, upgraded
from jaxsurv.storage.values import KINDS, Plain
from jaxsurv.version import VERSION

TAG = "$"
MOST_BYTES = 2**31
_START = re.compile(rb'(?:\xef\xbb\xbf)?\s*\{\s*"jaxsurv_format"\s*:\s*(\d{1,9})\b')


def write(result: Saveable, path: str | PathLike) -> None:
    """Save a result. A file that was there stays whole unless this succeeds."""
    try:
        content = {"jaxsurv_format": FORMAT, "release": VERSION, "result": encode(result)}
        text = json.dumps(content, allow_nan=False, separators=(",", ":"))
        if len(text) >= MOST_BYTES:
            raise DataError(f"it would take more than the limit of {MOST_BYTES:,} bytes.")
    except DataError as error:
        raise DataError(f"Cannot save to {path}: {error}") from None
    with atomic(Path(path).expanduser(), "w") as file:
        file.write(text + "\n")


def read(path: str | PathLike, classes: Mapping[str, type]) -> Any:
    """Load a result. The file may name only the given `classes` of results, and imports nothing."""
    try:
        return _result(*_content(Path(path).expanduser()), classes)
    except OSError as error:
        raise DataError(f"Cannot load {path}: {error.strerror}.") from None
    except DataError as error:
        raise DataError(f"Cannot load {path}: {error}") from None


def encode(value: Any) -> Any:
    """Turn a value into what strict JSON can hold."""
    kind = type(value)
    if value is None or kind in (bool, int, str) or (kind is float and math.isfinite(value)):
        return value
    if kind is Plain:
        return value.items
    if kind is list:
        return list(map(encode, value))
    if kind is dict and TAG not in value and all(type(key) is str for key in value):
        return {key: encode(item) for key, item in value.items()}
    if ours := layout(kind):
        tag, keys = ours
        return {TAG: tag} | {key: encode(getattr(value, name)) for key, name in keys.items()}
    for tag, (types, parts, _) in KINDS.items():
        # A named tuple would come back as a plain one.
        if isinstance(value, types) and not hasattr(kind, "_fields"):
            return {TAG: tag} | encode(parts(value))
    if callable(value):
        raise DataError(
            "its formula calls a function of your own, and a saved fit holds no code. Make that "
            "term a column of the data and fit again."
        )
    raise DataError(f"it holds a {kind.__name__}, which the format lacks. Make such labels text.")


def decode(
    parts: dict[str, Any], classes: Mapping[str, type] | None = None, format: int = FORMAT
) -> Any:
    """Build the value of a JSON object whose own parts are decoded already."""
    if TAG not in parts:
        return parts
    tag = parts.pop(TAG)
    if tag in KINDS:
        return KINDS[tag].build(**parts)
    tag, parts = upgraded(tag, parts, format)
    kind = DATA[tag][0] if tag in DATA else (classes or {}).get(tag)
    if kind is None or (ours := layout(kind)) is None:
        raise DataError(f"it holds a {tag!r:.60}, which this release lacks. Upgrade jaxsurv.")
    # formulaic would take text for a formula, and so run code that was never checked.
    if tag == "Design" and not isinstance(parts["spec"], ModelSpec):
        raise DataError("its formula is not in the form that jaxsurv saves.")
    return kind(**{ours[1][key]: value for key, value in parts.items()})


def _content(path: Path) -> tuple[bytes, int]:
    """Read a file and its format. One that is not ours is refused by its first bytes."""
    with path.open("rb") as file:
        start = file.read(256)
        if not (found := _START.match(start)):
            raise DataError("it is not a result that jaxsurv saved. For data, use jaxsurv.read.")
        if (format := int(found[1])) > FORMAT:
            raise DataError(
                f"it has format {format}, from a newer release, and this one reads up to "
                f"{FORMAT}. Upgrade jaxsurv."
            )
        if path.stat().st_size > MOST_BYTES:
            raise DataError(f"it is larger than the limit of {MOST_BYTES:,} bytes.")
        return start + file.read(), format


def _result(content: bytes, format: int, classes: Mapping[str, type]) -> Any:
    try:
        build = partial(decode, classes=classes, format=format)
        result = json.loads(content, object_hook=build)["result"]
        result.summary()  # so that damage shows now, and not when the result is first used
    except DataError:
        raise
    except json.JSONDecodeError as error:
        raise DataError(f"it is cut off or damaged at character {error.pos:,}.") from None
    except Exception as error:  # whatever a constructor makes of parts that do not fit
        raise DataError(f"it is damaged ({type(error).__name__}: {error!s:.200}).") from None
    return result
