"""Evaluate the code in a formula."""

import ast
import re
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
import pandas as pd

from jaxsurv.data.names import Names
from jaxsurv.errors import DataError


def value_of(code: str | ast.expr, arrays: dict[str, Any], names: Names) -> Any:
    """Whatever a piece of the formula gives, for columns under their stand-ins."""
    code = code if isinstance(code, str) else ast.unparse(code)
    scope = {key: pd.Series(arrays[key]) for key in map(names.stand_in, names.read_by(code))}
    try:
        with np.errstate(all="ignore"):
            value = eval(code, names.scope | scope)
    except Exception as error:
        raise evaluation_error(error, names, code) from None
    return getattr(value, "__wrapped__", value)  # formulaic's transforms return a proxy


def evaluate(code: str, arrays: dict[str, Any], names: Names, index: pd.Index) -> pd.Series:
    """The value of a piece of the formula in each row."""
    value = value_of(code, arrays, names)
    try:
        return pd.Series(value, range(len(index))).set_axis(index)
    except (ValueError, TypeError):
        raise DataError(f"{names.restore(code)} must give one value for each row.") from None


def evaluation_error(error: Exception, names: Names, code: str) -> DataError:
    """The error for code that raised, with advice on what differs from R."""
    advice = "Inside a call, a formula is Python code."
    if "value of NA" in str(error):
        advice += " For booleans with missing values, write flag.astype(float) == 1."
    elif "where(" in code:
        advice += " For text results, write C(np.where(...))."
    if "^" in code:
        advice += " Write ** for a power."
    if re.search(r"\b(min|max)\(", code):
        advice += " To compare within rows, write np.minimum(a, b) or np.maximum(a, b)."
    reason = names.restore(str(error)).rstrip(".")
    return DataError(f"Cannot evaluate {names.restore(code)}: {reason}. {advice}")


def taken_as_text(pieces: Iterable[str], names: Names) -> set[str]:
    """The columns that some code treats as categories: in C(), or beside text."""

    def parts(node: ast.AST) -> Iterator[ast.AST]:
        match node:
            case ast.Call(func=ast.Name(id="C"), args=[ast.Name() as first, *_]):
                yield first
            case ast.Attribute(value=owner, attr="str" | "cat"):
                yield owner
            case ast.Compare(left=left, comparators=others) if any(map(_is_text, [left, *others])):
                yield node
            case ast.Call(func=function, args=args):
                if any(map(_is_text, args)) or getattr(function, "id", "") in names.functions:
                    yield function
                    yield from (arg for arg in args if isinstance(arg, ast.Name))

    nodes = (node for code in pieces for node in ast.walk(ast.parse(code, mode="eval")))
    return {
        name for node in nodes for part in parts(node) for name in names.read_by(ast.unparse(part))
    }


def _is_text(node: ast.expr) -> bool:
    if isinstance(node, ast.List | ast.Tuple | ast.Set | ast.Dict):
        return any(isinstance(n, ast.expr) and _is_text(n) for n in ast.iter_child_nodes(node))
    return isinstance(getattr(node, "value", None), str) or getattr(node, "id", "") == "str"
