"""Code in a formula that Python would run, with another meaning than R gives it."""

import ast
from collections.abc import Iterable, Iterator
from typing import Any

from jaxsurv.data import columns
from jaxsurv.data.names import Names
from jaxsurv.errors import DataError

_LOGICAL = (ast.BitAnd, ast.BitOr)


def check_code(pieces: Iterable[str], arrays: dict[str, Any], names: Names) -> None:
    """Refuse pieces of code that would silently misread these columns."""
    for code in pieces:
        for problem in _problems(code, arrays, names):
            raise DataError(f"In {names.restore(code)}, {problem}")


def _problems(code: str, arrays: dict[str, Any], names: Names) -> Iterator[str]:
    def is_boolean(node: ast.expr) -> bool:
        match node:
            case ast.Name(id=name):
                return name in arrays and arrays[name].dtype == bool
            case ast.UnaryOp(op=ast.Invert(), operand=inner):
                return is_boolean(inner)
            case ast.BinOp(left=left, op=op, right=right) if isinstance(op, (ast.Mult, *_LOGICAL)):
                return is_boolean(left) and is_boolean(right)
            case ast.Call(func=ast.Attribute(attr="isin" | "between")) | ast.Compare():
                return True
        return False

    try:
        tree = ast.parse(code, mode="eval")
    except SyntaxError:  # evaluation explains it
        return
    for node in ast.walk(tree):
        match node:
            case ast.BinOp(left=a, op=ast.Add(), right=b) if is_boolean(a) and is_boolean(b):
                yield "a sum of booleans would mean 'or'. Write 1*a + b to count, or a | b."
            case ast.BinOp(left=a, op=op, right=b) if isinstance(op, _LOGICAL):
                if isinstance(a, ast.Constant) or isinstance(b, ast.Constant):
                    yield (
                        "| or & would act on the bits of a number. Bracket each comparison, as in "
                        "(status == 1) | (status == 2)."
                    )
            case ast.Compare(left=ast.Name(id=name), comparators=[ast.Constant(value=str())]):
                if hasattr(arrays.get(name), "categories"):
                    columns.check_spelling(names.restore(name), arrays[name].categories)
