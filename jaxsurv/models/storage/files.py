"""The file: one JSON object with the format's version, the release that wrote it and the result."""

import json
import re
from os import PathLike
from pathlib import Path
from typing import Any

from jaxsurv.errors import DataError
from jaxsurv.models.report import Reportable
from jaxsurv.models.storage.codec import decode, encode
from jaxsurv.output.atomic import atomic
from jaxsurv.version import VERSION

# Format 2 added fields, each with a default that keeps a fit of format 1 as it was.
FORMAT = 2
MOST_BYTES = 2**31
_START = re.compile(rb'(?:\xef\xbb\xbf)?\s*\{\s*"jaxsurv_format"\s*:\s*(\d{1,9})\b')


def save(result: Reportable, path: str | PathLike) -> None:
    """Write `result` for `load`. A file that was there stays whole unless this succeeds."""
    try:
        content = {"jaxsurv_format": FORMAT, "release": VERSION}
        content["result"] = encode(result)
        text = json.dumps(content, allow_nan=False, separators=(",", ":"))
        if len(text) >= MOST_BYTES:
            raise DataError(f"it would take more than the limit of {MOST_BYTES:,} bytes.")
    except DataError as error:
        raise DataError(f"Cannot save to {path}: {error}") from None
    with atomic(Path(path).expanduser(), "w") as file:
        file.write(text + "\n")


def load(path: str | PathLike) -> Any:
    """Read a result that its ``save`` wrote, with the same summary and predictions.

    Nothing in the file is run or imported. The terms of its formula, which predictions evaluate,
    may call only the transforms that the manual lists.

    Raises
    ------
    DataError
        If the file is cut, damaged, from a newer release, or holds other code.
    """
    try:
        return _result(_content(Path(path).expanduser()))
    except OSError as error:
        raise DataError(f"Cannot load {path}: {error.strerror}.") from None
    except DataError as error:
        raise DataError(f"Cannot load {path}: {error}") from None


def _content(path: Path) -> bytes:
    with path.open("rb") as file:
        start = file.read(256)
        if not (found := _START.match(start)):
            raise DataError("it is not a result that jaxsurv saved. For data, use jaxsurv.read.")
        if int(found[1]) > FORMAT:
            raise DataError(
                f"it has format {int(found[1])}, from a newer release, and this one reads up to "
                f"{FORMAT}. Upgrade jaxsurv."
            )
        if path.stat().st_size > MOST_BYTES:
            raise DataError(f"it is larger than the limit of {MOST_BYTES:,} bytes.")
        return start + file.read()


def _result(content: bytes) -> Reportable:
    try:
        result = json.loads(content, object_hook=decode)["result"]
        result.summary()  # so that damage shows now, and not at its first use
    except DataError:
        raise
    except json.JSONDecodeError as error:
        raise DataError(f"it is cut off or damaged at character {error.pos:,}.") from None
    except Exception as error:  # whatever a constructor makes of parts that do not fit
        raise DataError(f"it is damaged ({type(error).__name__}: {error!s:.200}).") from None
    return result
