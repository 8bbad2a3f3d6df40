"""Code in a formula that Python would run, with another meaning than its writer's."""

import ast
import inspect
from collections.abc import Callable, Iterable, Iterator
from functools import reduce
from numbers import Number
from typing import Any

import numpy as np
import pandas as pd

from jaxsurv.data import columns
from jaxsurv.data.expressions import value_of
from jaxsurv.data.messages import listing
from jaxsurv.data.names import Names
from jaxsurv.errors import DataError

Nest = tuple[str, str, str]  # a factor before a /, one after it, and the text around that /

_POWER = "^ would mean 'exclusive or'. Write ** for a power."
_BRACKETS = "Bracket each comparison, as in (status == 1) | (status == 2)."


def check_syntax(tree: ast.expr, names: Names) -> None:
    """Refuse code that misleads whatever the data are. `tree` is parsed from the user's text."""
    for node in _walk(tree):
        if problem := _in_syntax(node, names):
            raise DataError(f"In {names.restore(ast.unparse(tree))}, {problem}")


def check_values(pieces: Iterable[str], arrays: dict[str, Any], names: Names) -> None:
    """Refuse code that would misread these columns."""
    for code in pieces:
        for node in _walk(ast.parse(code, mode="eval").body):
            if problem := _in_values(node, lambda part: value_of(part, arrays, names), names):
                raise DataError(f"In {names.restore(code)}, {problem}")


def check_nests(nests: Iterable[Nest], arrays: dict[str, Any], names: Names) -> None:
    """Refuse a / between measurements, where it nests but was most likely meant to divide."""
    for factor, divisor, text in nests:
        above, below = value_of(factor, arrays, names), value_of(divisor, arrays, names)
        can_divide = _kind(below) in "fiu" and not np.isin(below, [0, 1]).all()
        if can_divide and _kind(above) in "fiu" and len(np.unique(above)) > 2:
            advice = f"The formula's {text} nests terms within groups, and does not divide. Write "
            raise DataError(
                names.restore(f"{advice}I({text}) for a ratio, or C({factor}) for groups.")
            )


def _walk(node: ast.AST) -> Iterator[ast.AST]:
    """Inner nodes first. A lambda or a comprehension works on single values, and is passed over."""
    if not isinstance(node, ast.Lambda | ast.ListComp | ast.GeneratorExp):
        for child in ast.iter_child_nodes(node):
            yield from _walk(child)
        yield node


def _in_syntax(node: ast.AST, names: Names) -> str | None:
    match node:
        case ast.BinOp(op=ast.BitXor(), right=b) if not names.read_by(ast.unparse(b)):
            return _POWER
        case ast.BoolOp() | ast.Not() | ast.IfExp():
            return (
                f"and, or, not and if do not go row by row. Write &, |, ~ or np.where. {_BRACKETS}"
            )
        case ast.In() | ast.NotIn() | ast.Is() | ast.IsNot():
            return "in and is do not go row by row. Write x.isin([1, 2]) or x.isna()."
        case ast.BinOp(left=a, op=ast.BitAnd() | ast.BitOr(), right=b):
            if isinstance(a, ast.Constant) or isinstance(b, ast.Constant):
                return f"| or & would act on the bits of a number. {_BRACKETS}"
        case ast.Compare(left=left, comparators=[*between, right]):
            # An operand in brackets does not reach the end of the comparison.
            bare = [left] * (left.col_offset == node.col_offset)
            bare += [right] * (right.end_col_offset == node.end_col_offset)
            if between or any(
                isinstance(getattr(x, "op", 0), ast.BitAnd | ast.BitOr) for x in bare
            ):
                return f"Python would not group the comparisons as they are meant. {_BRACKETS}"
            if {ast.unparse(left), ast.unparse(right)} & {"None", "np.nan"}:
                return "nothing equals a missing value. Write x.isna() or x.notna()."
        case ast.Call():
            return _in_call(node, names)
    return None


def _in_call(call: ast.Call, names: Names) -> str | None:
    """NumPy takes an extra argument for the place of its result, or for a switch."""
    if any(keyword.arg in ("out", "where", "inplace") for keyword in call.keywords):
        return "out=, where= and inplace= would overwrite a column or skip rows. Leave them out."
    function, name = _function(call, names), names.restore(ast.unparse(call.func))
    if function is sum and len(call.args) > 1:
        return "sum() would add up the whole of its first column. Write I(a + b)."
    if isinstance(function, np.ufunc):
        most = function.nin
    elif (getattr(function, "__module__", None) or "").startswith("numpy"):
        most = _values_taken(function, call.args)
    else:
        return None
    if len(call.args) <= most:
        return None
    advice = "Give any option by its keyword."
    if name.endswith("log"):
        advice = "For another base, write I(np.log(x) / np.log(base))."
    elif isinstance(function, np.ufunc) and most == 2:
        advice = f"For three, write {name}({name}(a, b), c)."
    return f"{name}() takes {most} value{'s' * (most > 1)}, and would ignore the next. {advice}"


def _function(call: ast.Call, names: Names) -> Any:
    """What a dotted name such as np.log stands for; None for a column's method."""
    first, *attributes = ast.unparse(call.func).split(".")
    start = (names.scope | {"sum": sum}).get(first)
    return reduce(lambda owner, name: getattr(owner, name, None), attributes, start)


def _values_taken(function: Callable, args: list[ast.expr]) -> int:
    """How many of the arguments come before one that NumPy would take for `out` or a switch."""
    try:
        parameters = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):  # it is compiled code, or no function
        return len(args)
    for k, (parameter, arg) in enumerate(zip(parameters, args, strict=False)):
        is_switch = isinstance(parameter.default, bool) and ast.unparse(arg) not in (
            "True",
            "False",
        )
        if parameter.name == "out" or is_switch:
            return k
    return len(args)


def _in_values(node: ast.AST, value: Callable[[ast.expr], Any], names: Names) -> str | None:
    match node:
        case ast.BinOp(left=a, op=ast.Add(), right=b):
            if _kind(value(b)) == "b" and _kind(value(a)) == "b":
                return "a sum of booleans would mean 'or'. Write 1*a + b to count, or a | b."
        case ast.BinOp(left=a, op=ast.BitXor(), right=b):
            if _kind(value(a)) != "b" or _kind(value(b)) != "b":
                return _POWER
        case ast.Compare(left=a, comparators=[b]):
            for side in (side for side in (a, b) if isinstance(side, ast.Name)):
                if _kind(values := value(side)) == "O":
                    levels = columns.categorical(values).categories
                    columns.check_spelling(names.restore(side.id), levels)
            return _mismatch(value(a), value(b))
        case ast.Call(func=ast.Attribute(value=owner, attr="isin"), args=[*first, b]):
            return _mismatch(value([*first, owner][0]), value(b))
        case ast.Call(args=args) if isinstance(function := _function(node, names), np.ufunc):
            # NumPy adds booleans as 'or', and takes their logs and powers in half precision.
            of_booleans = all(_kind(value(arg)) == "b" for arg in args)
            if of_booleans and (function is np.add or value(node).dtype == np.float16):
                return "booleans are not taken as 0 and 1. Multiply them by 1."
    return None


def _kind(value: Any) -> str:
    return (value if hasattr(value, "dtype") else np.asarray(value)).dtype.kind


def _mismatch(a: Any, b: Any) -> str | None:
    """Text never equals a number, so such a comparison would say the same of every row."""
    for text, other in (a, b), (b, a):
        if _kind(text) in "OU" and _kind(other) in "OUbiuf":
            levels, others = _distinct(text), _distinct(other)
            if _all(str, levels) and _all(Number, others):
                return (
                    f"text ({listing(levels)}) is compared with numbers ({listing(others)}), and "
                    "the two are never equal. Write the value as the column holds it."
                )
    return None


def _distinct(value: Any) -> list:
    return pd.Series(list(value) if isinstance(value, set) else value).dropna().unique().tolist()


def _all(kind: type, values: list) -> bool:
    return bool(values) and all(isinstance(value, kind) for value in values)
