"""Parse a formula into its response and its terms. No data are read here."""

import ast
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import pandas as pd
from formulaic import SimpleFormula

from jaxsurv.data import caller, limits
from jaxsurv.data.names import STRING, Names, swap_names
from jaxsurv.data.pitfalls import Nest, check_syntax
from jaxsurv.data.terms import INTERCEPT, has_dot, read_terms
from jaxsurv.errors import DataError

_EXAMPLE = '"Surv(time, event) ~ treat + age"'
_ARGUMENTS = {
    ("Surv", 2): ("stop", "event"),
    ("Surv", 3): ("start", "stop", "event"),
    ("Gap", 2): ("stop", "event"),
}
_HABITS = {
    r"cluster\(": 'Name the column in an option: cluster="id", or id="id" for recurrent events.',
    r"frailty[.\w]*\(": 'For correlated rows, use cluster="id"; in cox, add frailty="gamma".',
    r"strata\(": (
        'In cox, additive_hazards or logrank_test, use strata="group"; otherwise, write C(group).'
    ),
    r"(as\.)?factor\(": "Write C(x) for a categorical covariate.",
    r"relevel\(": 'Write C(x, contr.treatment("level")) to choose the reference level.',
    r"offset\(": "There are no offsets. In aft, write Surv(time / np.exp(z), event).",
    r"(ns|pspline|rcs)\(": 'For a spline, write bs(x, df=4) or cr(x, df=3, constraints="center").',
    r"ifelse\(": "Write np.where(condition, a, b).",
    r"pm(in|ax)\(": "Write np.minimum(a, b) or np.maximum(a, b).",
    r"is\.na\(": "Write x.isna().",
    r"Q\(": "Put the column's name in `backticks`.",
    r"%in%\s*c\(": "Write status.isin([1, 2]).",
    r"c\(": "Write a list as [1, 2].",
    r"!(?!=)": "For 'not', write x == 0.",
}


@dataclass(frozen=True)
class Formula:
    """A parsed formula. All code in it has stand-ins for the columns."""

    names: Names
    kind: str  # "Surv" or "Gap"
    response: dict[str, str]  # the code of "stop", "event" and, if given, "start" and "terminal"
    terms: SimpleFormula  # the right side, an intercept first
    n_second: int  # how many of the last terms come from a second right side
    nests: tuple[Nest, ...]

    @property
    def factors(self) -> list[str]:
        """The code of each factor of the right side."""
        return factors_of(self.terms)

    @property
    def covariates(self) -> tuple[str, ...]:
        """The columns that the right side reads."""
        return self.names.read_by(" ".join(self.factors))


def factors_of(terms: SimpleFormula) -> list[str]:
    """The code of each factor, but for the intercept."""
    return [*dict.fromkeys(factor.expr for term in list(terms)[1:] for factor in term.factors)]


def parse(
    formula: str,
    columns: pd.Index,
    options: Sequence[str | None] = (),
    *,
    terminal: str | None = None,
    second: str | None = None,
) -> Formula:
    """Parse `formula` for a frame with these `columns`.

    `terminal` is a column or an expression. The terms of a `second` right side follow the others.
    A dot stands for the columns that neither these, the response nor the `options` name.
    """
    if not isinstance(formula, str):
        raise DataError(f"The formula must be a string such as {_EXAMPLE}, and come first.")
    names, variables = Names(), caller.variables()

    def swapped(text: str, what: str) -> str:
        nonlocal names
        if not isinstance(text, str):
            raise DataError(f"Give {what} as a string, not as {type(text).__name__}.")
        remedy = "Make its longer expressions into columns."
        limits.check_limit(
            len(text), limits.FORMULA_LENGTH, "The formula has over {} characters", remedy
        )
        code, names = swap_names(text, columns, names, variables)
        _refuse_habits(code)
        return code.strip()

    reading = f"the formula {formula!r}"
    try:
        left, right = _split(swapped(formula, "the formula"))
        kind, response = _response(left, names)
        more = "" if second is None else swapped(second, "a right side").removeprefix("~")
        if isinstance(terminal, str) and terminal in columns:
            names = names.including([terminal])
            response["terminal"] = names.stand_in(terminal)
        elif terminal is not None:
            response["terminal"] = _terminal(swapped(terminal, "terminal"), names)
        dot = []
        if has_dot(right):
            taken = [*names.read_by(" ".join([*response.values(), more]))]
            taken += [name for name in options if isinstance(name, str)]
            names = names.including(dot := [name for name in columns if name not in taken])
        own = read_terms(right, list(map(names.stand_in, dot)), names)
        reading = repr(second)
        later = read_terms(more, (), names)
    except SyntaxError as error:
        raise DataError(
            f"Cannot read {reading}: {names.restore(error.msg).rstrip('.')}. A formula looks like "
            f"{_EXAMPLE}, with `backticks` around a name with spaces or signs."
        ) from None
    except (RecursionError, MemoryError):
        raise DataError("The formula is nested too deeply. Make parts into columns.") from None
    if second is not None and (not later.terms or set(later.terms) & set(own.terms)):
        raise DataError(
            f"{second.strip()!r} must name one or more terms, and none that the formula has too: "
            "the two effects of one term could not be told apart."
        )
    terms = [INTERCEPT, *_by_degree(own.terms), *_by_degree(later.terms)]
    ordered = SimpleFormula(terms, _ordering="none")
    return Formula(names, kind, response, ordered, len(later.terms), own.nests + later.nests)


def _by_degree(terms: Iterable) -> list:
    return sorted(terms, key=lambda term: term.degree)


def _refuse_habits(code: str) -> None:
    """Say what to write for the commonest pieces of R."""
    code = re.sub(STRING, "_", code)
    if "#" in code:
        raise DataError("A formula cannot hold a comment. Put a name with # in `backticks`.")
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


def _response(left: str, names: Names) -> tuple[str, dict[str, str]]:
    match ast.parse(left or "None", mode="eval").body:
        case ast.Call(func=ast.Name(id=kind), args=args, keywords=[]):
            starred = any(isinstance(node, ast.Starred) for node in args)
            if (roles := _ARGUMENTS.get((kind, len(args)))) and not starred:
                for node in args:
                    check_syntax(node, names)
                return kind, dict(zip(roles, map(ast.unparse, args), strict=True))
    raise DataError(
        "The left side of the formula must be Surv(time, event) or, for recurrent events, "
        "Surv(start, stop, event), Surv(stop, event) or Gap(length, event), without keywords. "
        "An event may be a comparison, such as status == 2."
    )


def _terminal(code: str, names: Names) -> str:
    try:
        node = ast.parse(code, mode="eval").body
    except SyntaxError:
        raise DataError(
            f"terminal={names.restore(code)!r} is neither a column of the data nor an expression "
            'such as "status == 2".'
        ) from None
    check_syntax(node, names)
    return ast.unparse(node)
