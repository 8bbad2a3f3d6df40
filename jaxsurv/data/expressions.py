"""The Python code within a formula: its names, its value, and the mistakes that it would hide.

Each column in a formula is first swapped for a stand-in such as ``_column0_``, and each of the
user's functions for one such as ``_function0_``. Names such as ``ph.ecog``, ``class`` and
``center`` then work inside any call, and a search finds the columns that a piece of code reads.

Some code runs in Python without an error but does not mean what an R user expects. `check_syntax`
refuses it where the text alone shows that, and `check_values` where it depends on the columns.
"""

import ast
import builtins
import inspect
import keyword
import re
from collections import ChainMap
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from functools import partial, reduce
from numbers import Number
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from formulaic.transforms import TRANSFORMS, C

from jaxsurv.data import columns
from jaxsurv.data.limits import check_coefficients
from jaxsurv.data.messages import count, listing, quoted, users_frame
from jaxsurv.errors import DataError

STRING = r""""(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*'"""
STAND_IN = re.compile(r"_column(\d+)_")
_TOKEN = re.compile(rf"{STRING}|`(?P<quoted>[^`]+)`|(?<![\w.])(?P<bare>[^\W\d]\w*(?:\.\w+)*)")
_TAKE_FUNCTIONS = (".map(", ".apply(", ".pipe(", ".transform(", ".agg(")

_POWER = "^ would mean 'exclusive or'. Write ** for a power."
_BRACKETS = "Bracket each comparison, as in (status == 1) | (status == 2)."
_GROUPING = f"Python would not group the comparisons as they are meant. {_BRACKETS}"
_NOT_BY_ROW = f"and, or, not and if do not go row by row. Write &, |, ~ or np.where. {_BRACKETS}"


# The names in a formula


def categories(data: Any, *args: Any, levels: Iterable[Any] | None = None, **options: Any) -> Any:
    """Act as formulaic's ``C``, but give an empty level no term and refuse an unlisted one."""
    values = columns.categorical(pd.Series(data))
    if levels is not None:
        levels = list(levels)
        if unlisted := [level for level in values.categories if level not in levels]:
            raise ValueError(f"`levels` leaves out {listing(unlisted)}")
        values = values.set_categories([level for level in levels if level in values.categories])
    check_coefficients(len(values.categories) - 1)
    return C(pd.Series(values), *args, **options)


# A formula may call these functions: those of formulaic, with two replaced and two added.
FUNCTIONS: dict[str, Any] = {
    **TRANSFORMS,
    "C": categories,
    "exp10": lambda x: np.power(10.0, x),  # formulaic 1.2's is x ** 10
    "pd": pd,
    "sqrt": np.sqrt,
}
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
    text: str, available: Iterable[Any], names: Names, variables: Mapping[str, Any]
) -> tuple[str, Names]:
    """Swap the columns in `text`, and the functions among the user's `variables`, for stand-ins.

    A name that can only be meant as a column is taken as one even if it is not `available`, so
    that the error can say which column the data lack.
    """
    text = columns.composed(text).replace("\n", " ")
    known = {columns.composed(column): column for column in available if isinstance(column, str)}
    functions = dict(names.functions)

    def swap(name: str) -> str:
        nonlocal names
        column = known.get(name, name)
        names = names.including([column])
        return names.stand_in(column)

    def call(name: str) -> str:
        if (function := _users_function(name, variables)) is None:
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
        for length in range(len(parts) - 1 if is_call else len(parts), 0, -1):
            prefix = ".".join(parts[:length])
            if prefix in known and (prefix == name or is_call or parts[length] == "dt"):
                return swap(prefix) + name.removeprefix(prefix)
        if is_call or text.endswith(_TAKE_FUNCTIONS, 0, match.start()):
            return call(name)
        return name if name in _NOT_COLUMNS else swap(name)

    return _TOKEN.sub(replace, text), Names(names.columns, functions)


def _users_function(name: str, variables: Mapping[str, Any]) -> Callable | None:
    """Find the user's function of this name. One that they only imported does not replace ours."""
    first, *attributes = name.split(".")
    found = variables.get(first)
    defined_there = getattr(found, "__module__", "") == variables.get("__name__")
    if first in ("Surv", "Gap") or (first in (*FUNCTIONS, *dir(builtins)) and not defined_there):
        return None
    for attribute in attributes:
        # In age.fillna(0), `age` must be a column, and never data that the user's code holds.
        if not isinstance(found, type) and (hasattr(found, "__len__") or np.isscalar(found)):
            return None
        found = getattr(found, attribute, None)
    return found if callable(found) else None


def users_variables() -> Mapping[str, Any]:
    """The names that the user's line can see."""
    frame = users_frame()[0]
    scopes = [frame.f_locals]
    while frame.f_back and frame.f_code.co_name.endswith(("comp>", "<genexpr>")):
        frame = frame.f_back  # a comprehension sees the function around it
        scopes.append(frame.f_locals)
    return ChainMap(*scopes, frame.f_globals)


# Evaluation


def value_of(code: str | ast.expr, arrays: dict[str, Any], names: Names) -> Any:
    """Evaluate a piece of the formula on columns that are given under their stand-ins."""
    code = code if isinstance(code, str) else ast.unparse(code)
    scope = {key: pd.Series(arrays[key]) for key in map(names.stand_in, names.read_by(code))}
    try:
        with np.errstate(all="ignore"):
            value = eval(code, names.scope | scope)
    except Exception as error:
        raise evaluation_error(error, names, code) from None
    return getattr(value, "__wrapped__", value)  # formulaic's transforms return a proxy


def evaluate(code: str, arrays: dict[str, Any], names: Names, index: pd.Index) -> pd.Series:
    """Evaluate a piece of the formula that must give one value for each row."""
    value = value_of(code, arrays, names)
    try:
        return pd.Series(value, range(len(index))).set_axis(index)
    except (ValueError, TypeError):
        raise DataError(f"{names.restore(code)} must give one value for each row.") from None


def evaluation_error(error: Exception, names: Names, code: str) -> DataError:
    """The error for code that raised an exception, with advice on what differs from R."""
    if " if " in code and "truth value" in str(error):
        return DataError(f"In {names.restore(code)}, {_NOT_BY_ROW}")
    advice = "Inside a call, a formula is Python code."
    if "value of NA" in str(error):
        advice += " For booleans with missing values, write flag.astype(float) == 1."
    elif "where(" in code:
        advice += " For text results, write C(np.where(...))."
    if isinstance(error, TypeError) and re.search("[&|]", code):
        advice += f" {_BRACKETS}"
    if "^" in code:
        advice += " Write ** for a power."
    if re.search(r"\b(min|max)\(", code):
        advice += " To compare within rows, write np.minimum(a, b) or np.maximum(a, b)."
    reason = names.restore(str(error)).rstrip(".")
    return DataError(f"Cannot evaluate {names.restore(code)}: {reason}. {advice}")


def taken_as_text(pieces: Iterable[str], names: Names) -> set[str]:
    """The columns that some code treats as categories, as in C(x) or x == "a"."""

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


# Mistakes that the text shows


class Nesting(NamedTuple):
    """Two factors with a / between them, which nests terms but may be meant to divide."""

    above: str
    below: str
    text: str  # the part of the formula around the /


class Grouping(NamedTuple):
    """A comparison such as ``b & c == 1``, which Python groups as ``(b & c) == 1`` and R not."""

    piece: str  # the factor, or the argument of the response, in which it stands
    in_python: ast.expr
    in_r: ast.expr


Ambiguity = Nesting | Grouping  # only the data can tell whether these mean what they seem to


def check_syntax(tree: ast.expr, names: Names) -> list[Grouping]:
    """Refuse code that misleads whatever the data are, and return what the data must settle.

    `tree` must be parsed from the user's own text, since only that shows where the brackets were.
    """
    groupings = []
    for node in _walk(tree):
        if isinstance(node, ast.Compare) and (in_r := _grouped_as_in_r(node)):
            groupings.append(Grouping(ast.unparse(tree), node, in_r))
        elif problem := _syntax_problem(node, names):
            raise DataError(f"In {names.restore(ast.unparse(tree))}, {problem}")
    return groupings


def _walk(node: ast.AST) -> Iterator[ast.AST]:
    """Yield the parts of an expression that work on whole columns, the inner ones first."""
    if isinstance(node, ast.Lambda | ast.ListComp | ast.GeneratorExp):
        return  # these work on one value at a time
    children = list(ast.iter_child_nodes(node))
    if isinstance(node, ast.IfExp):
        children = [*_conditions(node.test), node.body, node.orelse]
    for child in children:
        yield from _walk(child)
    yield node


def _conditions(test: ast.expr) -> list[ast.expr]:
    """The parts of the test of an ``if`` that read columns.

    Such a test is one truth value, or else evaluating it fails, so it may use and, or and not.
    """
    match test:
        case ast.BoolOp(values=parts):
            return [condition for part in parts for condition in _conditions(part)]
        case ast.UnaryOp(op=ast.Not(), operand=part):
            return _conditions(part)
    return [test] if STAND_IN.search(ast.unparse(test)) else []


def _grouped_as_in_r(node: ast.Compare) -> ast.expr | None:
    """Regroup ``b & c == 1`` or ``1 == b & c``, where the number is 0 or 1 or a boolean."""

    def regroup(side: ast.expr) -> ast.expr:
        if not (isinstance(side, ast.BinOp) and isinstance(side.op, ast.BitAnd | ast.BitOr)):
            left, right = (side, number) if on_left else (number, side)
            return ast.Compare(left, node.ops, [right])
        if on_left:
            return ast.BinOp(side.left, side.op, regroup(side.right))
        return ast.BinOp(regroup(side.left), side.op, side.right)

    if len(node.comparators) > 1 or not (bare := _unbracketed_logic(node)):
        return None
    on_left = bare[0] is node.left
    number = node.comparators[0] if on_left else node.left
    return regroup(bare[0]) if isinstance(number, ast.Constant) and number.value in (0, 1) else None


def _unbracketed_logic(node: ast.Compare) -> list[ast.expr]:
    """The sides of a comparison that are joined by & or | and have no brackets around them."""
    # A side in brackets stops short of the end of the comparison, by the width of its bracket.
    left, right = node.left, node.comparators[-1]
    bare = [left] if left.col_offset == node.col_offset else []
    bare += [right] if right.end_col_offset == node.end_col_offset else []
    return [side for side in bare if isinstance(getattr(side, "op", None), ast.BitAnd | ast.BitOr)]


def _syntax_problem(node: ast.AST, names: Names) -> str | None:
    """Say why this part of the code would mislead whatever the data are, if it would."""
    match node:
        case ast.BinOp(op=ast.BitXor(), right=b) if not names.read_by(ast.unparse(b)):
            return _POWER
        case ast.BoolOp() | ast.Not():
            return _NOT_BY_ROW
        case ast.In() | ast.NotIn() | ast.Is() | ast.IsNot():
            return "in and is do not go row by row. Write x.isin([1, 2]) or x.isna()."
        case ast.BinOp(left=a, op=ast.BitAnd() | ast.BitOr(), right=b):
            if isinstance(a, ast.Constant) or isinstance(b, ast.Constant):
                return f"| or & would act on the bits of a number. {_BRACKETS}"
        case ast.Compare(left=left, comparators=[*between, right]):
            if between or _unbracketed_logic(node):
                return _GROUPING
            if {ast.unparse(left), ast.unparse(right)} & {"None", "np.nan"}:
                return "nothing equals a missing value. Write x.isna() or x.notna()."
        case ast.Call():
            return _call_problem(node, names)
    return None


def _call_problem(call: ast.Call, names: Names) -> str | None:
    """Find an extra argument, which NumPy would take for `out` or for a true-or-false option."""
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
    return f"{name}() takes {count(most, 'value')}, and would ignore the next. {advice}"


def _function(call: ast.Call, names: Names) -> Any:
    """Look up a dotted name such as np.log. A column's method gives None."""
    first, *attributes = ast.unparse(call.func).split(".")
    start = (names.scope | {"sum": sum}).get(first)
    return reduce(lambda owner, name: getattr(owner, name, None), attributes, start)


def _values_taken(function: Callable, args: list[ast.expr]) -> int:
    """How many of the arguments come before one that NumPy would take for `out` or an option."""
    try:
        parameters = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):  # it is compiled code, or no function
        return len(args)
    for k, (parameter, arg) in enumerate(zip(parameters, args, strict=False)):
        is_boolean = ast.unparse(arg) in ("True", "False")
        if parameter.name == "out" or (isinstance(parameter.default, bool) and not is_boolean):
            return k
    return len(args)


# Mistakes that the data show


def check_values(
    pieces: list[str], arrays: dict[str, Any], names: Names, ambiguities: Iterable[Ambiguity]
) -> None:
    """Refuse pieces of a formula that would misread these columns."""
    value = partial(value_of, arrays=arrays, names=names)
    for code in pieces:
        for node in _walk(ast.parse(code, mode="eval").body):
            if problem := _value_problem(node, value, names):
                raise DataError(f"In {names.restore(code)}, {problem}")
    for ambiguity in ambiguities:
        match ambiguity:
            case Grouping(piece, in_python, in_r) if piece in pieces:
                one, other = (pd.Series(value(c)).astype("Float64") for c in (in_python, in_r))
                if not one.equals(other):
                    raise DataError(f"In {names.restore(piece)}, {_GROUPING}")
            case Nesting(above, below, text) if above in pieces and below in pieces:
                if _could_be_ratio(value(above), value(below)):
                    message = (
                        f"The formula's {text} nests terms within groups, and does not divide. "
                        f"Write I({text}) for a ratio, or C({above}) for groups."
                    )
                    raise DataError(names.restore(message))


def _could_be_ratio(above: Any, below: Any) -> bool:
    """Whether both columns are measurements, and not groups."""
    are_numbers = _kind(above) in "fiu" and _kind(below) in "fiu"
    return are_numbers and not np.isin(below, [0, 1]).all() and len(np.unique(above)) > 2


def _value_problem(node: ast.AST, value: Callable[[ast.expr], Any], names: Names) -> str | None:
    """Say why this part of the code would misread the values that it is given, if it would."""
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
    """NumPy's letter for the type: b for booleans, f, i or u for numbers, and O or U for text."""
    return (value if hasattr(value, "dtype") else np.asarray(value)).dtype.kind


def _mismatch(a: Any, b: Any) -> str | None:
    """Find text that is compared with numbers, which would give the same answer in every row."""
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
