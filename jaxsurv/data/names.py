"""Column names in a formula, swapped for Python identifiers and back.

With a stand-in for every column, names such as ``ph.ecog``, ``class`` and ``center`` work
inside any call, and the columns that a piece of a formula reads can be found by a search.
"""

import keyword
import re
from collections.abc import Collection
from dataclasses import dataclass

from jaxsurv.data.transforms import FUNCTIONS

STRING = r""""(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*'"""
STAND_IN = re.compile(r"_column(\d+)_")
_TOKEN = re.compile(rf"{STRING}|`(?P<quoted>[^`]+)`|(?<![\w.])(?P<bare>[^\W\d]\w*(?:\.\w+)*)")
_NOT_COLUMNS = {*FUNCTIONS, *keyword.kwlist, "bool", "float", "int", "str"}


def stand_in(number: int) -> str:
    """The identifier of a formula's column."""
    return f"_column{number}_"


@dataclass(frozen=True)
class Names:
    """The columns that a formula mentions, in the order of their stand-ins."""

    columns: tuple[str, ...]

    def stand_in(self, column: str) -> str:
        return stand_in(self.columns.index(column))

    def read_by(self, code: str) -> tuple[str, ...]:
        """The columns that a piece of the formula reads."""
        return tuple(dict.fromkeys(self.columns[int(k)] for k in STAND_IN.findall(code)))

    def restore(self, code: str) -> str:
        """Put the names back into code, a term or a message; in backticks where code needs them."""

        def name(match: re.Match[str]) -> str:
            column = self.columns[int(match[1])]
            before, after = code[: match.start()][-1:], code[match.end() :][:1]
            whole_factor = before in ":`" and after in ":[`"
            bare = column.replace(".", "_").isidentifier() and not keyword.iskeyword(column)
            return column if whole_factor or bare else f"`{column}`"

        return STAND_IN.sub(name, code)


def swap_names(formula: str, columns: Collection[str]) -> tuple[str, Names]:
    """Replace by a stand-in each name that is, or can only be meant as, one of `columns`."""
    found: dict[str, int] = {}

    def swap(name: str) -> str:
        return stand_in(found.setdefault(name, len(found)))

    def replace(match: re.Match[str]) -> str:
        if match["quoted"]:
            return swap(match["quoted"])
        name, rest = match["bare"], formula[match.end() :].lstrip()
        if name is None or re.match("=(?!=)", rest):  # a string, or an argument's keyword
            return match[0]
        if name.startswith(("np.", "contr.")) and name not in columns:
            return name
        parts = name.split(".")
        is_call = rest.startswith("(")
        # In `ph.ecog.isin(...)` the column is the longest prefix that the data have.
        for length in range(len(parts) - is_call, 0, -1):
            prefix = ".".join(parts[:length])
            if prefix in columns and (prefix == name or is_call or parts[length] == "dt"):
                return swap(prefix) + name.removeprefix(prefix)
        return name if is_call or name in _NOT_COLUMNS else swap(name)

    return _TOKEN.sub(replace, formula), Names(tuple(found))
