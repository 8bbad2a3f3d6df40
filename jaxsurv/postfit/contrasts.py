"""Linear combinations of a fit's coefficients: how they are written, estimated and tested."""

import re
from collections.abc import Callable, Iterable
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray
from scipy.special import stdtr, stdtrit

from jaxsurv.data.messages import count, listing
from jaxsurv.options import check_level
from jaxsurv.postfit.terms import Terms

Spec: TypeAlias = str | Iterable[str] | ArrayLike | pd.DataFrame

_EXAMPLE = '"trt + 2*trt:adult"'
_NUMBER = re.compile(r"(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?(?=\s*(?:[-+*/)]|$))")
_END_OF_NAME = re.compile(r"[-+*/)]|\Z")
_RANK_TOLERANCE = 1e-9


# Reading what the user asks for


def matrix_of(spec: Spec, terms: Terms) -> pd.DataFrame:
    """Turn text, a list of texts or a matrix into a named row of multipliers for each combination.

    Examples
    --------
    >>> terms = Terms({"C(arm)": ["C(arm)[T.b]", "C(arm)[T.c]"]}, ["C(arm)[T.b]", "C(arm)[T.c]"])
    >>> matrix_of(["(arm[b] + arm[c]) / 2", "arm"], terms).to_numpy().tolist()
    [[0.5, 0.5], [1.0, 0.0], [0.0, 1.0]]
    """
    if isinstance(spec, pd.Series) and spec.dtype.kind in "biuf":
        spec = spec.to_frame().T if spec.name is not None else spec.to_frame("contrast").T
    if isinstance(spec, pd.DataFrame):
        # A frame built from dicts has NaN for the coefficients that a row does not mention.
        units = [_coefficient(terms.find(name), terms) for name in spec.columns]
        labels, rows = list(spec.index), _numbers(spec.fillna(0), len(units)) @ np.array(units)
    else:
        entries: Any = spec
        is_one = isinstance(spec, str) or not isinstance(spec, Iterable)
        entries = [spec] if is_one else list(entries)
        if all(isinstance(entry, str) for entry in entries):
            named = [pair for text in entries for pair in _rows_of(text, terms)]
            labels, rows = [label for label, _ in named], np.array([row for _, row in named])
        else:
            rows = _numbers(entries, len(terms.coefficients))
            labels = [_written(row, terms.coefficients) for row in rows]
    if not labels:
        raise ValueError("name at least one term")
    for label, row in zip(labels, rows, strict=True):
        if not (np.isfinite(row).all() and row.any()):
            raise ValueError(f"the multipliers of {label!r} must be finite, and not all 0")
    return pd.DataFrame(rows, pd.Index(labels, name="term", tupleize_cols=False))


def _numbers(entries: Any, width: int) -> NDArray[np.float64]:
    try:
        rows = np.atleast_2d(np.array(entries, float))
    except (TypeError, ValueError):
        rows = np.empty(0)
    if rows.ndim != 2 or rows.shape[1] != width:
        raise ValueError(
            f"give text such as {_EXAMPLE}, a list of such, or a matrix of numbers with "
            f"{count(width, 'column')}, one for each coefficient"
        )
    return rows


def _written(row: NDArray, names: list[str]) -> str:
    """Write a row of multipliers as the text that would give it."""
    names = [f"`{name}`" if _has_sign(name) else name for name in names]
    parts = (
        f" {'-' if size < 0 else '+'} {'' if abs(size) == 1 else f'{abs(size):g}*'}{name}"
        for size, name in zip(row, names, strict=True)
        if size != 0
    )
    return "".join(parts).strip().removeprefix("+ ") or "0"


def _rows_of(text: str, terms: Terms) -> list[tuple[str, NDArray]]:
    """Read one text. The name of a term gives a row for each of its coefficients."""
    name = text if text in terms.known else None
    # As in a formula, a - b is a difference even if a column is called "a-b".
    if name is None and not _has_sign(text):
        name = terms.search(text)
    if name is not None:
        return [(own, _coefficient(own, terms)) for own in terms.known[name]]
    return [(text.strip(), _Reader(text, terms).read())]


def _has_sign(text: str) -> bool:
    """Say whether an arithmetic sign stands outside all brackets and backticks."""
    return bool(re.search(r"[-+*/]", re.sub(r"`[^`]*`|\(.*\)|\[.*\]", "", text)))


def _coefficient(name: str, terms: Terms) -> NDArray[np.float64]:
    """The row that picks one coefficient, which may be named by a term that has no other."""
    if len(own := terms.known[name]) > 1:
        raise ValueError(
            f"{name!r} has {len(own)} coefficients, and a sum must name one of {listing(own, 30)}"
        )
    return 1.0 * (np.array(terms.coefficients) == own[0])


class _Reader:
    """A parser of sums, multiples and brackets. The text is never evaluated as code.

    A part of the text has a float for its value if it is a number, and otherwise a row.
    """

    def __init__(self, text: str, terms: Terms) -> None:
        self._text, self._rest, self._terms = text, text.strip(), terms

    def read(self) -> NDArray[np.float64]:
        try:
            with np.errstate(all="ignore"):
                value = self._sum()
        except RecursionError:
            raise self._error("it is nested too deeply") from None
        if self._rest:
            raise self._error(f"{self._rest!r} is left over")
        if np.ndim(value) == 0:
            raise self._error("it names no coefficient")
        return value

    def _sum(self) -> Any:
        total = self._product()
        while self._rest.startswith(("+", "-")):
            part = self._product()
            if np.ndim(part) != np.ndim(total):
                raise self._error("a number can multiply a coefficient, but not be added to one")
            total = total + part
        return total

    def _product(self) -> Any:
        value = self._operand()
        while (sign := self._rest[:1]) in ("*", "/"):
            self._skip(1)
            other = self._operand()
            if np.ndim(other) and (np.ndim(value) or sign == "/"):
                raise self._error("it is not linear in the coefficients. An interaction is a:b")
            value = value * other if sign == "*" else value / other
        return value

    def _operand(self) -> Any:
        if (sign := self._rest[:1]) in ("+", "-"):
            self._skip(1)
            return self._operand() * (-1 if sign == "-" else 1)
        if sign == "(":
            self._skip(1)
            value = self._sum()
            if not self._rest.startswith(")"):
                raise self._error("a bracket is not closed")
            self._skip(1)
            return value
        if number := _NUMBER.match(self._rest):
            self._skip(number.end())
            return np.float64(number[0])
        return self._name()

    def _name(self) -> NDArray[np.float64]:
        """Take the shortest stretch that is a name, as a level may hold any sign or bracket."""
        ends = [found.start() for found in _END_OF_NAME.finditer(self._rest)]
        stretches = [
            self._rest[:end].strip() for end in ends if self._rest[:end].count("`") % 2 == 0
        ]
        for text in stretches:
            if (name := self._terms.search(text, transformed=False)) is not None:
                self._skip(len(text))
                return _coefficient(name, self._terms)
        whole = (t for t in stretches if t.count("(") + t.count("[") == t.count(")") + t.count("]"))
        if not (text := next(whole, self._rest)):
            raise self._error("a name is missing")
        if "=" in re.sub(r"\(.*\)|\[.*\]", "", text):
            raise self._error("it takes no equals sign. For a = b, write a - b")
        if (name := self._terms.search(text)) is not None:
            # Ten times the coefficient of np.log(age) would pass for the effect of ten years.
            raise self._error(f"{text!r} enters as {name!r}. Write that, or use effect({text!r})")
        raise self._terms.unknown(text)

    def _skip(self, length: int) -> None:
        self._rest = self._rest[length:].lstrip()

    def _error(self, problem: str) -> ValueError:
        return ValueError(f"cannot read {self._text!r}: {problem}. A contrast is like {_EXAMPLE}")


# Estimates


def table_of(
    matrix: NDArray, own: pd.DataFrame, combined: Callable[[NDArray], pd.DataFrame]
) -> pd.DataFrame:
    """Table each row's combination, given the fit's `own` table and a way to table other rows.

    A multiple of one coefficient takes that coefficient's p-value and limits, whatever their kind.
    Rows that are multiples of each other are `combined` once, and a row of zeros is exactly 0.
    """
    size = matrix[np.arange(len(matrix)), np.abs(matrix).argmax(axis=1)]
    moves = size != 0
    directions, which = np.unique(matrix[moves] / size[moves, None], axis=0, return_inverse=True)
    several = np.count_nonzero(directions, axis=1) > 1
    found = own.to_numpy(float)[directions.argmax(axis=1)]
    if several.any():
        found[several] = combined(directions[several])[own.columns].to_numpy(float)
    values = np.full((len(matrix), own.shape[1]), np.nan)
    values[moves] = found[which.ravel()]

    table = pd.DataFrame(values, columns=own.columns)
    ends = table["lower"] * size, table["upper"] * size
    table = table.assign(coef=table["coef"] * size, se=table["se"] * np.abs(size))
    table = table.assign(z=table["z"] * np.sign(size))
    table = table.assign(lower=np.minimum(*ends), upper=np.maximum(*ends))
    table.loc[~moves, ["coef", "se", "lower", "upper"]] = 0.0
    return table


def wald_table(matrix: NDArray, coef: NDArray, cov: NDArray, df: Any, level: float) -> pd.DataFrame:
    """Table each row's combination with its standard error, and t limits on `df`."""
    estimate, se = matrix @ coef, np.sqrt(variances(matrix, cov))
    z, margin = estimate / se, stdtrit(df, (1 + check_level(level)) / 2) * se
    table = pd.DataFrame({"coef": estimate, "se": se, "z": z, "p": 2 * stdtr(df, -np.abs(z))})
    return table.assign(lower=estimate - margin, upper=estimate + margin)


def variances(matrix: NDArray, cov: NDArray) -> NDArray[np.float64]:
    """The variance of each row's combination."""
    return ((matrix @ cov) * matrix).sum(axis=1)


# Tests


def independent(matrix: NDArray, se: NDArray) -> NDArray[np.float64]:
    """State the hypothesis that all rows are 0 without redundancy, so a row is a degree of freedom.

    If it says that some coefficients are 0, the rows pick those. Otherwise they are orthonormal in
    units of the standard errors.
    """
    used, unit = matrix.any(axis=0), _units(se)
    scaled = (matrix * unit)[:, used]
    scaled /= np.abs(scaled).max(axis=1, keepdims=True)
    _, sizes, axes = np.linalg.svd(scaled, full_matrices=False)
    picks, rank = np.eye(len(se))[used], (sizes > _RANK_TOLERANCE * sizes[0]).sum()
    return picks if rank == used.sum() else axes[:rank] @ picks / unit


def completed(rows: NDArray, se: NDArray) -> tuple[NDArray[np.float64], NDArray[np.bool_]]:
    """Find new coefficients, ``to_new @ coef``, some of which are these independent `rows`.

    They take the last places among the coefficients that they involve, and the coefficients that
    they do not involve stay as they are.

    Returns
    -------
    to_new : (p, p) array
    held : (p,) boolean array
        Where the rows are.
    """
    used, unit, to_new = np.flatnonzero(rows.any(axis=0)), _units(se), np.eye(rows.shape[1])
    free, held = np.split(used, [len(used) - len(rows)])
    others = np.linalg.svd((rows * unit)[:, used])[2][len(rows) :]
    to_new[np.ix_(free, used)], to_new[held] = others / unit[used], rows
    return to_new, np.isin(np.arange(len(to_new)), held)


def _units(se: NDArray) -> NDArray[np.float64]:
    return np.where(se > 0, se, 1.0)  # a fit that has failed has NaN
