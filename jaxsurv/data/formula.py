"""Parse a formula into its response and its terms. No data are read here."""

import ast
import math
import re
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import formulaic
import pandas as pd
from formulaic.errors import FormulaicError
from formulaic.parser import DefaultFormulaParser

from jaxsurv.data import limits
from jaxsurv.data.names import STRING, Names, swap_names
from jaxsurv.errors import DataError

_EXAMPLE = '"Surv(time, event) ~ treat + age"'
_ARGUMENTS = {
    ("Surv", 2): ("time", "event"),
    ("Surv", 3): ("start", "time", "event"),
    ("Gap", 2): ("time", "event"),
}
_HABITS = {
    r"cluster\(": 'Name the column in an option: cluster="id", or id="id" for recurrent events.',
    r"frailty[.\w]*\(": 'For correlated rows, use cluster="id"; in cox, add frailty="gamma".',
    r"strata\(": 'In cox or additive_hazards, use strata="group"; otherwise, write C(group).',
    r"(as\.)?factor\(": "Write C(x) for a categorical covariate.",
    r"relevel\(": 'Write C(x, contr.treatment("level")) to choose the reference level.',
    r"offset\(": "There are no offsets. In an AFT model, write Surv(time / np.exp(z), event).",
    r"(ns|pspline|rcs)\(": 'For a spline, write bs(x, df=4) or cr(x, df=3, constraints="center").',
    r"ifelse\(": "Write np.where(condition, a, b).",
    r"Q\(": "Put the column's name in `backticks`.",
    r"%in%\s*c\(": "Write status.isin([1, 2]).",
    r"!(?!=)": "For 'not', write x == 0.",
    r"\.(?![\w.])(?<![)\]]\.)": "List the covariates by name.",
}


@dataclass(frozen=True)
class Formula:
    """A parsed formula. All code in it has stand-ins for the columns."""

    names: Names
    kind: str  # "Surv" or "Gap"
    response: dict[str, str]  # the code of "time", "event" and, if given, "start"
    terms: formulaic.SimpleFormula  # the right side, an intercept first
    covariates: tuple[str, ...]  # the columns that the right side reads
    columns: tuple[str, ...]  # the columns that either side reads
    labels: frozenset[str]  # columns that it treats as categories, by C() or by quoting a level


def parse(formula: str, columns: pd.Index) -> Formula:
    """Parse `formula` for a frame with these `columns`."""
    if not isinstance(formula, str):
        raise DataError(f"The formula must be a string such as {_EXAMPLE}, and come first.")
    remedy = "Make its longer expressions into columns."
    limits.check_limit(
        len(formula), limits.FORMULA_LENGTH, "The formula has over {} characters", remedy
    )
    return _parse(formula, frozenset(c for c in columns.tolist() if str(c) in formula))


@lru_cache(maxsize=256)
def _parse(formula: str, columns: frozenset[str]) -> Formula:
    _refuse_habits(formula)
    code, names = swap_names(formula.replace("\n", " "), columns)
    left, right = _split(code)
    try:
        kind, response = _response(left)
        terms = _terms(right)
    except (SyntaxError, FormulaicError) as error:
        reason = error.msg if isinstance(error, SyntaxError) else str(error).splitlines()[0]
        raise DataError(
            f"Cannot read the formula {formula!r}: {names.restore(reason).rstrip('.')}. "
            f"It should look like {_EXAMPLE}, with `backticks` around a name with spaces or signs."
        ) from None
    except (RecursionError, MemoryError):
        raise DataError("The formula is nested too deeply. Make parts into columns.") from None
    factors = [factor.expr for term in terms for factor in term.factors]
    pieces = [*response.values(), *factors]
    as_labels = [piece for piece in pieces if re.search(rf"\bC\(\w+[,)]|{STRING}", piece)]
    return Formula(
        names=names,
        kind=kind,
        response=response,
        terms=terms,
        covariates=names.read_by(" ".join(factors)),
        columns=names.read_by(" ".join(pieces)),
        labels=frozenset(names.read_by(" ".join(as_labels))),
    )


def _refuse_habits(formula: str) -> None:
    """Say what to write for the commonest pieces of R."""
    code = re.sub(rf"{STRING}|`[^`]*`", "_", formula)
    for pattern, advice in _HABITS.items():
        if match := re.search(rf"(?<![\w.]){pattern}", code):
            found = match[0] + (")" if match[0].endswith("(") else "")
            raise DataError(f"A formula cannot hold {found!r}. {advice}")


def _split(code: str) -> tuple[str, str]:
    """Split at the first ``~`` outside brackets and strings: inside them it means 'not'."""
    depth = 0
    for match in re.finditer(rf"{STRING}|[()~]", code):
        depth += (match[0] == "(") - (match[0] == ")")
        if match[0] == "~" and depth == 0:
            return code[: match.start()].strip(), code[match.end() :].strip()
    raise DataError(f"The formula needs a ~ and matching brackets, as in {_EXAMPLE}.")


def _response(left: str) -> tuple[str, dict[str, str]]:
    match ast.parse(left or "None", mode="eval").body:
        case ast.Call(func=ast.Name(id=kind), args=args, keywords=[]):
            if roles := _ARGUMENTS.get((kind, len(args))):
                return kind, dict(zip(roles, map(ast.unparse, args), strict=True))
    raise DataError(
        "The left side of the formula must be Surv(time, event) or, for recurrent events, "
        "Surv(start, stop, event), Surv(stop, event) or Gap(length, event), without keywords. "
        "An event may be a comparison, such as status == 2."
    )


def _terms(right: str) -> formulaic.SimpleFormula:
    outside = re.sub(rf"{STRING}|{{[^}}]*}}", "()", right)
    while (shorter := re.sub(r"\([^()]*\)", "@", outside)) != outside:
        outside = shorter
    if re.search(r"\w\s*(\^|\*\*)", outside):
        raise DataError("In a formula x^2 crosses x with itself, which is x. Write I(x**2).")
    if re.search(r"[*^:/]|%in%", right):
        limits.check_coefficients(_most_terms(DefaultFormulaParser().get_ast(right)) - 1)
    parsed = formulaic.Formula(right)
    if not isinstance(parsed, formulaic.SimpleFormula):
        raise DataError("The right side of the formula cannot hold | or ~. Join terms with +.")
    # No model here can see an intercept, so `- 1` must not change how a factor is coded.
    return formulaic.SimpleFormula([*formulaic.Formula("1"), *(t for t in parsed if t != "1")])


def _most_terms(node: Any) -> float:
    """A bound on the terms of a parsed right side, found without expanding them."""
    total = 0.0
    # A long sum is a deep tree, so its left branch is walked without recursion.
    while getattr(node, "args", None) and node.operator.symbol in ("+", "-"):
        node, *added = node.args
        total += sum(map(_most_terms, added))
    if not getattr(node, "args", None):
        return total + 1
    symbol, sizes = node.operator.symbol, [_most_terms(part) for part in node.args]
    if symbol in ("**", "^"):
        power = int(node.args[1].token) if str(node.args[1]).isdigit() else 1
        # formulaic forms every product of `power` terms before it removes the repeats.
        if power * math.log(max(sizes[0], 2)) > math.log(1e6):
            return math.inf
        return total + sum(math.comb(int(sizes[0]), k + 1) for k in range(power))
    products = {"*": math.prod(size + 1 for size in sizes) - 1, ":": math.prod(sizes)}
    return total + products.get(symbol, sum(sizes))


def evaluation_error(error: Exception, names: Names, code: str) -> DataError:
    """The error for code that raised, with advice on the operators that differ from R's."""
    advice = "Inside a call, a formula is Python code."
    if "where(" in code:
        advice += " For text results, write C(np.where(...))."
    if "^" in code:
        advice += " Write ** for a power."
    if "|" in code or "&" in code:
        advice += " Bracket each comparison, as in (status == 1) | (status == 2)."
    reason = names.restore(str(error)).rstrip(".")
    return DataError(f"Cannot evaluate {names.restore(code)}: {reason}. {advice}")
