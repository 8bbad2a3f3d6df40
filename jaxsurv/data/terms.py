"""From the right side of a formula to its terms.

The operators mean what they do in R. Where R would drop an operand without a word, as it does
the power in ``log(age)^2``, the formula is refused.
"""

import ast
import re
from collections import deque
from collections.abc import Iterable, Iterator, Sequence
from functools import reduce
from itertools import chain
from operator import mul
from typing import NamedTuple

from formulaic.parser.types import Factor, Term

from jaxsurv.data.caller import warn
from jaxsurv.data.limits import check_coefficients
from jaxsurv.data.names import STRING, Names
from jaxsurv.data.pitfalls import Nest, check_syntax
from jaxsurv.errors import DataError, DataWarning

INTERCEPT = Term([Factor("1", eval_method="literal")])
_PRECEDENCE = {"+": 1, "-": 1, "*": 2, "/": 2, "%in%": 3, ":": 4, "^": 5, "**": 5}
_SUM = ("+", "-")
_PYTHON = {"^": "**", "**": "**", ":": " * ", "%in%": " * "}


class Part(NamedTuple):
    """Some of a right side."""

    text: str
    terms: tuple[Term, ...]
    nests: tuple[Nest, ...] = ()
    shift: str = ""  # if it adds or removes a 0 or a 1, the error for crossing it with anything


def has_dot(right: str) -> bool:
    """Whether a right side asks for all the other columns."""
    return "." in _tokens(right)


def read_terms(right: str, dot: Sequence[str], names: Names) -> Part:
    """The terms of a right side in which a dot stands for the columns `dot`."""
    tokens = deque(_tokens(right))

    def operand() -> Part:
        token = tokens.popleft() if tokens else ""
        if token == "(":
            inner = total()
            if not tokens or tokens.popleft() != ")":
                raise SyntaxError("a bracket is not closed")
            return inner._replace(text=f"({inner.text})")
        if token in ("", ")", *_PRECEDENCE):
            raise SyntaxError(f"a term is missing {f'before {token}' if token else 'at the end'}")
        if token == ".":
            return Part(".", tuple(Term([Factor(code, eval_method="lookup")]) for code in dot))
        return Part(token, (Term([_factor(token, names)]),))

    def expression(least: int) -> Part:
        left = operand()
        while tokens and _PRECEDENCE.get(tokens[0], 0) >= least:
            sign = tokens.popleft()
            left = _combine(left, sign, expression(_PRECEDENCE[sign] + 1), names)
        return left

    def total() -> Part:
        found = Part("", ())
        if not tokens or tokens[0] not in _SUM:
            tokens.appendleft("+")
        while tokens and tokens[0] in _SUM:
            sign = tokens.popleft()
            while sign == "+" and tokens and tokens[0] in _SUM:  # as in a + -1
                sign = tokens.popleft()
            found = _combine(found, sign, expression(2), names)
        return found

    whole = total() if tokens else Part("", ())
    if tokens:
        raise SyntaxError(f"{tokens[0]} follows a term with no + before it")
    return whole


def _tokens(right: str) -> Iterator[str]:
    """The operators and their brackets, and between them the code of each factor."""
    code, depth = "", 0
    for piece in re.findall(rf"{STRING}|\*\*|%in%|\s+|.", right):
        is_sign = piece in _PRECEDENCE or piece == ")" or (piece == "(" and not code.strip())
        if is_sign and depth == 0:
            yield from filter(None, [code.strip(), piece])
            code = ""
        else:
            depth += (piece in ("(", "[", "{")) - (piece in (")", "]", "}"))
            code += piece
    yield from filter(None, [code.strip()])


def _factor(code: str, names: Names) -> Factor:
    if re.search("[|~]", re.split(r"[(\[{]", code)[0]):
        raise DataError("The right side of the formula cannot hold | or ~. Join terms with +.")
    match node := ast.parse(code, mode="eval").body:
        case ast.Name(id=name):
            return Factor(name, eval_method="lookup")
        case ast.Constant(value=int() | float()) if re.fullmatch(r"[\d.]+", code):
            return Factor(code, eval_method="literal")
        case ast.Set(elts=[inner]):  # formulaic's short form of I()
            node = inner
        case ast.Call() | ast.Attribute() | ast.Subscript():
            pass
        case _:
            shown = names.restore(f"I({code})")
            raise DataError(
                f"Outside a call, {shown[2:-1]} is no term. To compute it, write {shown}."
            )
    check_syntax(node, names)
    return Factor(ast.unparse(node), eval_method="python")


def _combine(left: Part, sign: str, right: Part, names: Names) -> Part:
    text = f"{left.text} {sign} {right.text}".strip().removeprefix("+ ")

    def complaint(problem: str) -> str:
        # Of a long sum, only the last term before a minus can have been meant as arithmetic.
        before = left.text if sign not in _SUM else " ".join(map(str, left.terms[-1:]))
        meant = "".join(_as_python(token) for token in _tokens(f"{before}{sign}{right.text}"))
        advice = f"Write I({meant.strip()}) for arithmetic, or leave that out."
        return names.restore(f"In the formula's {text}, {problem}. {advice}")

    # No model here can see an intercept, so `- 1` must not change how a factor is coded.
    if sign in _SUM and right.text in ("0", "1"):
        return left._replace(text=text, shift=complaint("a number is no term"))
    shift = left.shift or right.shift
    if shift and sign not in _SUM:
        raise DataError(shift)
    if problem := _misuse(left, sign, right):
        raise DataError(complaint(problem))
    terms = _distinct(_expand(left.terms, sign, right))
    if problem := _ignored(left, sign, right, set(terms)):
        # An operand made of interactions is hardly arithmetic, so R's reading stands.
        of_interactions = (all if sign == "-" else any)(term.degree > 1 for term in right.terms)
        if not (right.terms and of_interactions):
            raise DataError(complaint(problem))
        warn(DataWarning(names.restore(f"In the formula's {text}, {problem}.")))
    nests = left.nests + right.nests
    if sign == "/":
        above, below = ([f.expr for term in p.terms for f in term.factors] for p in (left, right))
        nests += tuple((a, b, text) for a in above for b in below)
    return Part(text, terms, nests, shift)


def _expand(a: tuple[Term, ...], sign: str, right: Part) -> Iterable[Term]:
    b = right.terms
    match sign:
        case "+":
            return a + b
        case "-":
            return (term for term in a if term not in b)
        case ":":
            return _products(a, b)
        case "*":
            return chain(a, b, _products(a, b))
        case "%in%":
            return _products([reduce(mul, b)], a)
        case "/":
            return chain(a, _products([reduce(mul, a)], b))
    terms = a
    for _ in range(min(int(right.text), len(a)) - 1):
        terms = _distinct(_products(terms, a))
    return terms


def _misuse(left: Part, sign: str, right: Part) -> str | None:
    """Why an operator cannot take these operands."""
    factors = [factor for term in left.terms + right.terms for factor in term.factors]
    numbers = sum(factor.eval_method is Factor.EvalMethod.LITERAL for factor in factors)
    if sign in _SUM:
        is_number = any(term.degree == 0 for term in left.terms + right.terms)
        return "a number is no term" if is_number else None
    if not left.terms or not right.terms:
        return "one side has no terms"
    if sign in ("^", "**"):
        is_order = numbers == 1 and re.fullmatch(r"[1-9]\d*", right.text)
        return None if is_order else "a power is an order of interaction, and so a whole number"
    is_multiple = sign == ":" and numbers == 1 and len(factors) == 2  # 2:x is twice x
    return "a number cannot be crossed with terms" if numbers and not is_multiple else None


def _ignored(left: Part, sign: str, right: Part, terms: set[Term]) -> str | None:
    """Why an operand has no effect. Only a sum may repeat what is already there."""
    if sign == "+":
        return None
    if sign == "-":
        # A dot has already left out the columns of the response and the options.
        is_idle = terms == set(left.terms) and not has_dot(left.text)
        return "the minus would remove a term, but none such comes before it" if is_idle else None
    if sign in ("^", "**"):
        is_idle = terms == set(left.terms) and right.text != "1"
        return "the power would cross terms with themselves, to no effect" if is_idle else None
    is_idle = terms in (set(left.terms), set(right.terms))
    return "a factor would be crossed with itself, to no effect" if is_idle else None


def _as_python(token: str) -> str:
    if token.startswith("{"):
        return f"({token[1:-1]})"
    return _PYTHON.get(token, f" {token} " if token in _PRECEDENCE else token)


def _products(left: Iterable[Term], right: Sequence[Term]) -> Iterator[Term]:
    return (a * b for a in left for b in right)


def _distinct(terms: Iterable[Term]) -> tuple[Term, ...]:
    """Without repeats. It stops at the limit, before a vast product is formed."""
    found: dict[Term, None] = {}
    for term in terms:
        found.setdefault(term)
        check_coefficients(len(found))
    return tuple(found)
