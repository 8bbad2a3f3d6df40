"""Decode the bytes of a data file or of a study's config.

This is apart from `text_tables` so that the workers of a study need not import pandas.
"""

import math

import charset_normalizer

_ENCODINGS = ["utf_8", "utf_16", "utf_16_le", "utf_16_be", "utf_32", "cp1252"]


def decode(raw: bytes, encoding: str | None = None) -> str:
    """Decode the given encoding, or else Unicode or Windows-1252. Failure is a UnicodeError."""
    if encoding:
        return raw.decode(encoding)
    readings = charset_normalizer.from_bytes(raw, cp_isolation=_ENCODINGS, threshold=math.inf)
    # The library ranks readings as prose, and so takes some tables in UTF-8 for Windows-1252. A
    # wrong reading splits characters or loses line breaks: the right one has the shortest lines.
    text = max(map(str, readings), key=_breaks_per_character, default="")
    if not readings or (b"\n" in raw and "\n" not in text):
        raise UnicodeError("not UTF-8, UTF-16, UTF-32 or Windows-1252")
    return text


def _breaks_per_character(text: str) -> float:
    return (text.count("\n") + text.count("\r")) / (len(text) + 1)
