"""The names in a formula, of columns and of the user's functions, swapped for stand-ins and back.

With a stand-in for every column, names such as ``ph.ecog``, ``class`` and ``center`` work
inside any call, and the columns that a piece of a formula reads can be found by a search.
"""

import builtins
import keyword
import re
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from jaxsurv.data.columns import composed
from jaxsurv.data.messages import quoted
from jaxsurv.data.transforms import FUNCTIONS

STRING = r""""(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*'"""
STAND_IN = re.compile(r"_column(\d+)_")
_TOKEN = re.compile(rf"{STRING}|`(?P<quoted>[^`]+)`|(?<![\w.])(?P<bare>[^\W\d]\w*(?:\.\w+)*)")
_TAKE_FUNCTIONS = (".map(", ".apply(", ".pipe(", ".transform(", ".agg(")
_CLASSES = {name for name, value in FUNCTIONS.items() if isinstance(value, type)}
_NOT_COLUMNS = {*keyword.kwlist, *_CLASSES, "Treatment", "bool", "float", "int", "str"}


@dataclass(frozen=True)
class Names:
    """A formula's columns, in the order of their stand-ins, and the user's functions in it."""

    columns: tuple[str, ...] = ()
    functions: dict[str, tuple[str, Callable]] = field(default_factory=dict)  # by stand-in

    @property
    def scope(self) -> dict[str, Any]:
        """The functions that the code may call."""
        return {key: function for key, (_, function) in self.functions.items()} | FUNCTIONS

    def stand_in(self, column: str) -> str:
        return f"_column{self.columns.index(column)}_"

    def including(self, columns: Iterable[str]) -> "Names":
        """These names, with stand-ins for more columns."""
        return Names(tuple(dict.fromkeys([*self.columns, *columns])), self.functions)

    def read_by(self, code: str) -> tuple[str, ...]:
        """The columns that a piece of the formula reads."""
        return tuple(dict.fromkeys(self.columns[int(k)] for k in STAND_IN.findall(code)))

    def restore(self, code: str) -> str:
        """Put the names back into code, a term or a message; in backticks where code needs them."""
        for key, (written, _) in self.functions.items():
            code = code.replace(key, written)

        def name(match: re.Match[str]) -> str:
            column = self.columns[int(match[1])]
            before, after = code[: match.start()][-1:], code[match.end() :][:1]
            whole_factor = before in ":`" and after in ":[`"
            return column if whole_factor else quoted(column)

        return STAND_IN.sub(name, code)


def swap_names(
    text: str, columns: Iterable[Any], names: Names, variables: Mapping[str, Any]
) -> tuple[str, Names]:
    """Replace by a stand-in each column, and each function called from the user's `variables`.

    A name that can only be meant as a column is one, even if the data lack it.
    """
    text = composed(text).replace("\n", " ")
    known = {composed(column): column for column in columns if isinstance(column, str)}
    functions = dict(names.functions)

    def swap(name: str) -> str:
        nonlocal names
        names = names.including([column := known.get(name, name)])
        return names.stand_in(column)

    def call(name: str) -> str:
        if (function := _own_function(name, variables)) is None:
            owner, _, method = name.rpartition(".")
            is_method = hasattr(pd.Series, method) and owner not in (*FUNCTIONS, *_NOT_COLUMNS)
            return f"{swap(owner)}.{method}" if owner and is_method else name
        keys = {written: key for key, (written, _) in functions.items()}
        functions[key := keys.get(name, f"_function{len(functions)}_")] = name, function
        return key

    def replace(match: re.Match[str]) -> str:
        if match["quoted"]:
            return swap(match["quoted"])
        name, rest = match["bare"], text[match.end() :].lstrip()
        if name is None or re.match("=(?!=)", rest):  # a string, or an argument's keyword
            return match[0]
        if name.startswith(("np.", "contr.")) and name not in known:
            return name
        parts = name.split(".")
        is_call = rest.startswith("(")
        # In `ph.ecog.isin(...)` the column is the longest prefix that the data have.
        for length in range(len(parts) - is_call, 0, -1):
            prefix = ".".join(parts[:length])
            if prefix in known and (prefix == name or is_call or parts[length] == "dt"):
                return swap(prefix) + name.removeprefix(prefix)
        if is_call or text.endswith(_TAKE_FUNCTIONS, 0, match.start()):
            return call(name)
        return name if name in _NOT_COLUMNS else swap(name)

    return _TOKEN.sub(replace, text), Names(names.columns, functions)


def _own_function(name: str, variables: Mapping[str, Any]) -> Callable | None:
    """The user's function of this name. One that was only imported does not displace ours."""
    first, *attributes = name.split(".")
    found = variables.get(first)
    defined_there = getattr(found, "__module__", "") == variables.get("__name__")
    if first in ("Surv", "Gap") or (first in (*FUNCTIONS, *dir(builtins)) and not defined_there):
        return None
    for attribute in attributes:
        # Through a method, as in age.fillna(0), the user's data would stand in for a column.
        if not isinstance(found, type) and (hasattr(found, "__len__") or np.isscalar(found)):
            return None
        found = getattr(found, attribute, None)
    return found if callable(found) else None
