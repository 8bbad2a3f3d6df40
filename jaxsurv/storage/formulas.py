"""The terms of a saved formula: their code, checked against a list, and what they have learned.

Columns have stand-ins in this code, so that no name from the data is ever part of it.
"""

import ast
import re
from collections.abc import Iterable
from typing import Any

from formulaic import ModelSpec, SimpleFormula
from formulaic.parser.types import Factor, Term

from jaxsurv.data.design import blank_spec
from jaxsurv.data.expressions import FUNCTIONS, STAND_IN
from jaxsurv.data.limits import FORMULA_LENGTH
from jaxsurv.errors import DataError

_MATH = "abs ceil clip cos cbrt digitize exp exp2 expm1 floor isin log log10 log1p log2 maximum "
_MATH += "minimum pi power round sign sin sqrt square tanh where inf logical_and logical_or "
_MATH += "fmax fmin isnan nan select"
ALLOWED = {
    *("bs", "cc", "cr", "cs", "center", "poly", "scale", "standardize"),
    *("C", "I", "Treatment", "Sum", "Helmert", "Diff", "Poly"),
    *("abs", "exp", "exp2", "exp10", "log", "log2", "log10", "sqrt", "bool", "float", "int", "str"),
    *(f"contr.{name}" for name in ("treatment", "SAS", "sum", "helmert", "diff", "poly")),
    *(f"np.{name}" for name in _MATH.split()),
}
_STATEFUL = {name for name, f in FUNCTIONS.items() if hasattr(f, "__is_stateful_transform__")}
METHODS = {"abs", "astype", "between", "clip", "fillna", "isin", "isna", "notna", "round"}

_SYNTAX = (
    *(ast.BinOp, ast.UnaryOp, ast.Compare, ast.Call, ast.keyword, ast.Constant),
    *(ast.List, ast.Tuple, ast.Dict, ast.Load, ast.operator, ast.unaryop, ast.cmpop),
)


def spec_parts(spec: ModelSpec) -> dict[str, Any]:
    """List the factors of each term, with the knots, means and levels that the fit gave them."""
    terms = [[factor.expr for factor in term.factors] for term in spec.formula]
    _check(terms)
    coded = {factor: state for factor, (_, state) in spec.encoder_state.items()}
    levels = {factor: state["categories"] for factor, state in coded.items() if state}
    # formulaic collects these from a set, and the same fit should give the same file.
    return {"terms": terms, "learned": dict(sorted(spec.transform_state.items())), "levels": levels}


def build_spec(terms: list[list[str]], learned: dict, levels: dict) -> ModelSpec:
    """Rebuild the terms from `spec_parts`, without evaluating any of them."""
    _check(terms)

    def factor(code: str) -> Factor:
        return Factor(code, eval_method="literal" if re.fullmatch(r"[\d.]+", code) else "python")

    formula = SimpleFormula([Term(map(factor, term)) for term in terms], _ordering="none")
    coded = {code: (Factor.Kind.CATEGORICAL, {"categories": own}) for code, own in levels.items()}
    return blank_spec(formula).update(transform_state=learned, encoder_state=coded)


def _check(terms: Iterable[Iterable[str]]) -> None:
    for code in (code for term in terms for code in term):
        if len(code) > FORMULA_LENGTH or "`" in code:  # formulaic rewrites what is in backticks
            raise _refusal("a term that is too long, or has a backtick in its text")
        _check_node(ast.parse(code, mode="eval").body)


def _check_node(node: ast.AST) -> None:
    match node:
        case ast.Name() | ast.Attribute() if _is_allowed(ast.unparse(node)):
            return
        case ast.Call(func=ast.Attribute(value=owner, attr=name)) if name in METHODS:
            parts = [*node.args, *node.keywords]
            for part in parts if _is_allowed(ast.unparse(node.func)) else [owner, *parts]:
                _check_node(part)
            return
        case ast.Call(func=ast.Name(id="bool" | "float" | "int" | "str" as name)):
            raise _refusal(f"a call of {name}()")  # which would turn a column into a Python value
        case ast.Name(id=name) | ast.Attribute(attr=name):
            raise _refusal(repr(name))
        case ast.keyword(arg=name) if name is None or name.startswith("_") or name == "out":
            raise _refusal(f"the argument {name or '**'}")
        case ast.Call(func=function) if not isinstance(function, ast.Name | ast.Attribute):
            raise _refusal("a call of a computed function")
        # formulaic pastes the text of such a call between quotes, into code that it then runs.
        case ast.Call(func=ast.Name(id=name)) if name in _STATEFUL:
            if re.search(r'["\\]', ast.unparse(node)):
                raise _refusal(f"a quote or a backslash within the text in {name}()")
        # Python's integers and lists have no bounds: 9**9**9 would never end.
        case ast.BinOp(op=ast.Pow() | ast.LShift() | ast.Mult() | ast.Mod()) if _may_be_huge(node):
            raise _refusal("a power or a repetition without bounds")
    if not isinstance(node, _SYNTAX):
        raise _refusal(f"Python's {type(node).__name__}")
    for child in ast.iter_child_nodes(node):
        _check_node(child)


def _is_allowed(name: str) -> bool:
    return name in ALLOWED or bool(STAND_IN.fullmatch(name))


def _may_be_huge(node: ast.BinOp) -> bool:
    sides = node.left, node.right
    constant = [part for side in sides if not _reads_column(side) for part in ast.walk(side)]
    if any(
        isinstance(part, ast.List | ast.Tuple) or _is_text(part) for part in [*sides, *constant]
    ):
        return True
    if _reads_column(node) or isinstance(node.op, ast.Mult | ast.Mod):
        return False
    return not all(re.fullmatch(r"-?\d{1,3}(\.\d+)?", ast.unparse(side)) for side in sides)


def _reads_column(node: ast.AST) -> bool:
    names = (part.id for part in ast.walk(node) if isinstance(part, ast.Name))
    return any(map(STAND_IN.fullmatch, names))


def _is_text(node: ast.AST) -> bool:
    return isinstance(node, ast.Constant) and isinstance(node.value, str | bytes)


def _refusal(what: str) -> DataError:
    return DataError(
        f"its formula holds {what}, which a saved formula may not, since loading must be safe. "
        "Make that term a column of the data and fit again."
    )
