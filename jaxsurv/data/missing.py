"""The rows in which the value of some code in a formula is missing."""

import ast
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from jaxsurv.data import columns
from jaxsurv.data.expressions import value_of
from jaxsurv.data.names import STAND_IN, Names

Mask = NDArray[np.bool_]
Choice = tuple[ast.expr, ast.expr]  # a condition, and the value where it holds

# These are meant for missing values. Any other function of a missing value is missing.
_TAKE_MISSING = {
    *("combine_first", "fillna", "fmax", "fmin", "nan_to_num", "replace"),
    *("isfinite", "isna", "isnan", "isnat", "isnull", "notna", "notnull"),
    *("nanmax", "nanmean", "nanmin", "nansum"),
}
_NAN = ast.Constant(None)


@dataclass(frozen=True)
class Missing:
    """Where code has no value, by R's rules: Python alone would take NaN > 1 for false."""

    data: dict[str, pd.Series]  # the columns as they came, under their stand-ins
    names: Names
    n: int

    def of(self, code: str) -> Mask:
        """The rows in which a piece of the formula is missing."""
        return self._of(ast.parse(code, mode="eval").body)

    def _of(self, node: ast.AST) -> Mask:
        match node:
            case ast.Name(id=name) if name in self.data:
                return columns.is_missing(self.data[name])
            case ast.BinOp(left=a, op=ast.BitAnd() | ast.BitOr() as op, right=b):
                return self._either(a, b, decisive=isinstance(op, ast.BitOr))
            case ast.Compare(left=left, comparators=others):
                return np.any([self._compared(side) for side in (left, *others)], axis=0)
            case ast.Call(
                func=ast.Attribute(value=ast.Call() | ast.BinOp() as owner, attr="isin" | "between")
            ):
                return self._compared(owner) | self._any([*node.args, *node.keywords])
            case ast.Call() if choice := _choices(node):
                return self._chosen(*choice)
            case ast.Call(func=function):
                gaps = self._any(ast.iter_child_nodes(node))
                if getattr(function, "id", "") in self.names.functions:
                    return self._own(node, gaps) if gaps.any() else gaps
                if getattr(function, "attr", "") in _TAKE_MISSING:
                    return self._filled(node, gaps)
                # A summary that skips missing values, such as x.mean(), belongs to no row.
                is_summary = gaps.any() and np.isscalar(self._value(node, ~gaps, default=()))
                return gaps & (not is_summary or pd.isna(self._value(node)))
        return self._any(ast.iter_child_nodes(node))

    def _any(self, nodes: Iterable[ast.AST]) -> Mask:
        return reduce(np.logical_or, map(self._of, nodes), np.zeros(self.n, bool))

    def _compared(self, node: ast.expr) -> Mask:
        """A comparison would also hide a NaN that was computed, as by the log of a negative."""
        gaps = self._of(node).copy()
        if isinstance(node, ast.Call | ast.BinOp):
            whole = ~self._any(part for part in ast.walk(node) if isinstance(part, ast.Name))
            gaps[whole] |= pd.isna(self._value(node, whole))
        return gaps

    def _either(self, a: ast.expr, b: ast.expr, *, decisive: bool) -> Mask:
        """'True or missing' is true, and 'false and missing' is false."""
        first, second = self._of(a), self._of(b)
        if not (gaps := first | second).any():
            return gaps
        return gaps & ~(self._is(decisive, a, ~first) | self._is(decisive, b, ~second))

    def _chosen(self, choices: Sequence[Choice], otherwise: ast.expr) -> Mask:
        """A choice is missing if its condition is, or the value that it chooses."""
        gaps = self._branch(otherwise)
        for condition, value in reversed(choices):
            unknown, own = self._of(condition), self._branch(value)
            if (own != gaps).any():
                gaps = np.where(self._is(True, condition, ~unknown), own, gaps)
            gaps = gaps | unknown
        return gaps

    def _branch(self, node: ast.expr) -> Mask:
        return self._of(node) | (ast.unparse(node) in ("None", "np.nan"))

    def _own(self, node: ast.Call, gaps: Mask) -> Mask:
        """The user's function has the say, unless its type of result cannot be missing."""
        value = self._value(node)
        if getattr(getattr(value, "dtype", None), "kind", "b") in "biuU":
            return gaps
        return (gaps & self._is_nan(value)) | self._hidden(node)

    def _filled(self, node: ast.Call, gaps: Mask) -> Mask:
        if not gaps.any() and getattr(node.func, "attr", "") != "replace":
            return gaps
        return self._is_nan(self._value(node)) | self._hidden(node)

    def _hidden(self, node: ast.Call) -> Mask:
        """Where an argument is missing but does not look it, as a comparison does not."""
        parts = [getattr(node.func, "value", _NAN), *node.args, *(k.value for k in node.keywords)]
        hidden = np.zeros(self.n, bool)
        for item in (item for part in parts for item in getattr(part, "elts", [part])):
            if (gaps := self._of(item)).any():
                hidden |= gaps & ~self._is_nan(self._value(item))
        return hidden

    def _is_nan(self, value: Any) -> Mask:
        found = np.asarray(pd.isna(value))
        return np.full(self.n, found.reshape(self.n, -1).any(axis=1) if found.ndim else found)

    def _is(self, truth: bool, node: ast.expr, rows: Mask) -> Mask:
        found = np.zeros(self.n, bool)
        found[rows] = np.asarray(self._value(node, rows, default=truth)).astype(bool) == truth
        return found

    def _value(self, node: ast.expr, rows: Mask | None = None, default: Any = None) -> Any:
        if rows is not None and not rows.any():
            return default
        keys = {match[0] for match in STAND_IN.finditer(ast.unparse(node))}
        own = {key: self.data[key] if rows is None else self.data[key][rows] for key in keys}
        return value_of(node, {key: columns.plain(own[key]) for key in keys}, self.names)


def _choices(call: ast.Call) -> tuple[list[Choice], ast.expr] | None:
    """The branches of a call that picks one value or another in each row, and its default."""
    if not isinstance(call.func, ast.Attribute):
        return None
    owner, args = call.func.value, [*call.args, *(keyword.value for keyword in call.keywords)]
    match getattr(owner, "id", "") == "np", call.func.attr, args:
        case True, "where", [condition, a, b]:
            return [(condition, a)], b
        case True, "select", [ast.List(elts=conditions), ast.List(elts=values), *default]:
            return list(zip(conditions, values, strict=False)), [*default, ast.Constant(0)][0]
        case False, "where", [condition, *other]:
            return [(condition, owner)], [*other, _NAN][0]
        case False, "mask", [condition, *other]:
            return [(condition, [*other, _NAN][0])], owner
    return None
