"""The effect of one variable along its values, through splines and interactions.

It is the difference in x'β between two rows that differ only in that variable, and so a contrast.
"""

import itertools
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from jaxsurv.data.design import ROUNDING
from jaxsurv.data.messages import listing, warn
from jaxsurv.data.rows import Rows
from jaxsurv.errors import DataWarning
from jaxsurv.output.tables import Report
from jaxsurv.plot.effect import draw_effect
from jaxsurv.postfit.report import Reportable
from jaxsurv.postfit.terms import Terms, columns_of, factors_with_levels, is_factor

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_GRID = 50  # the most even steps along a measurement
_MOST_ROWS = 100_000


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Effect(Reportable):
    """The effect of a variable at each of its values, against a reference value.

    Its limits are for one value at a time, and not for the whole curve.

    Attributes
    ----------
    variable : str
    reference
        The value at which the effect is 0, and the ratio 1.
    level : float
        The level of the limits.
    """

    variable: str
    reference: Any
    level: float
    _table: pd.DataFrame
    _ratio: str  # what exp(coef) is called, if it means anything
    _measured: tuple[str, ...]  # the variables of the index that are not factors
    _heading: tuple[str, ...]
    _notes: tuple[str, ...]
    _saved_as = "effect"

    def to_frame(self) -> pd.DataFrame:
        """Return the columns of `Result.to_frame`, by any interacting variables and the value."""
        return self._table.copy()

    def ratios(self) -> pd.DataFrame:
        """Give exp(coef) with its limits, as `Result.ratios` does."""
        if not self._ratio:
            raise ValueError("exp(coef) is no ratio in this fit: use to_frame")
        table = self._table[["coef", "lower", "upper"]].rename(columns={"coef": "ratio"})
        with np.errstate(over="ignore"):
            return table.apply(np.exp)

    def summary(self) -> Report:
        """Show the effects with their limits, as ratios if the model has any."""
        table = self.ratios() if self._ratio else self._table[["coef", "lower", "upper"]]
        names = {side: f"{side} {100 * self.level:g}%" for side in ("lower", "upper")}
        table = table.rename(columns=names | {"ratio": self._ratio}).assign(p=self._table["p"])
        shown = table.astype({"p": object}).rename(index=_short)
        shown.loc[(self._table["se"] == 0).to_numpy(), "p"] = ""
        return Report(self._heading, shown, self._notes, values=table)

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draw the effect with its limits: a curve along a measurement, and otherwise points."""
        table = self.ratios() if self._ratio else self._table[["coef", "lower", "upper"]]
        label = f"{(self._ratio or 'effect').capitalize()} ({100 * self.level:g}% limits)"
        against = f"{self.variable} = {_short(self.reference)}"
        is_ratio = bool(self._ratio)
        return draw_effect(table, self.reference, self._measured, label, against, is_ratio, ax)


def effect_of(
    rows: Rows,
    variable: str,
    at: Any,
    reference: Any,
    *,
    within: NDArray | None,
    contrast: Callable[[NDArray], pd.DataFrame],
    heading: tuple[str, ...],
    ratio: str,
    level: float,
) -> Effect:
    """Find an effect. The fit compares only rows `within` one group, if it has such groups."""
    data, design = rows.variables(), rows.design
    variable = _column(variable, rows)
    check_estimable(data[variable], rows, within)
    given = at if isinstance(at, Mapping) else {} if at is None else {variable: at}
    given = {_column(name, rows): _listed(name, values) for name, values in given.items()}
    crossed = (own for own in columns_of(design).values() if variable in own)
    others = [name for name in dict.fromkeys(itertools.chain(*crossed, given)) if name != variable]
    measured = [name for name in [*others, variable] if _is_measured(data[name], rows)]

    if reference is None:
        reference = _reference(data, variable, variable in measured, rows)
    elif np.ndim(reference) or isinstance(reference, Mapping):
        raise ValueError(f"reference must be one value of {variable!r}, not {reference!r}")
    _coded(pd.DataFrame({variable: [reference]}), data, rows)  # which refuses one of a wrong kind
    values = {name: given.get(name) or _typical(data[name], name in measured) for name in others}
    values[variable] = given.get(variable) or _along(data[variable], variable in measured)
    if variable in measured and variable not in given:  # so that the curve passes through it
        values[variable] = sorted({*values[variable], reference})
    if np.prod([len(own) for own in values.values()], dtype=float) > _MOST_ROWS:
        raise ValueError(f"that makes over {_MOST_ROWS:,} rows: give fewer values in at")

    grid = pd.DataFrame(itertools.product(*values.values()), columns=list(values))
    compared = grid.copy()
    compared[variable] = reference
    baseline = _coded(compared, data, rows)
    x = _coded(grid, data, rows)
    matrix = np.where(np.abs(x - baseline) > ROUNDING * np.abs(x), x - baseline, 0)
    index = pd.MultiIndex.from_frame(grid) if others else pd.Index(grid[variable])
    values[variable] = [*values[variable], reference]
    numeric = (name for name in values if data[name].dtype.kind == "f")
    notes = tuple(note for name in numeric if (note := _outside(data[name], values[name])))
    for note in notes:
        warn(DataWarning(note))
    return Effect(
        variable=variable,
        reference=reference,
        level=float(level),
        _table=contrast(matrix).set_axis(index),
        _ratio=ratio,
        _measured=tuple(measured),
        _heading=(f"Effect of {variable}, against {variable} = {_short(reference)}", *heading),
        _notes=notes,
    )


def _column(name: str, rows: Rows) -> str:
    """Find the column that is meant by its own name, or by a term that reads no other."""
    design = rows.design
    if isinstance(name, str) and name.strip("`") in design.dtypes:
        return name.strip("`")
    term = Terms(design.terms, ()).search(name)
    if term is None or len(read := columns_of(design)[term]) != 1:
        raise ValueError(
            f"{name!r} is no variable of the fit; it has {listing([*design.dtypes], 30)}"
        )
    return read[0]


def check_estimable(values: pd.Series, rows: Rows, within: NDArray | None) -> None:
    """Refuse a variable whose own effect is absorbed, since only its interactions would be left."""
    terms = [term for term, read in columns_of(rows.design).items() if values.name in read]
    absorbed = any(factors_with_levels(n, term) for n in rows.design._absorbed for term in terms)
    if absorbed or (within is not None and values.groupby(within).nunique(False).max() == 1):
        raise ValueError(
            f"the effect of {values.name!r} cannot be estimated: this fit compares rows only "
            "within a stratum or a subject, which absorbs it. Ask for one that interacts with it"
        )


def _listed(name: str, values: Any) -> list:
    listed = pd.Series(values if np.ndim(values) else [values], dtype=object)
    if listed.empty or listed.isna().any():
        raise ValueError(f"at must have one or more values of {name!r}, none of them missing")
    return listed.infer_objects().drop_duplicates().tolist()


def _is_measured(values: pd.Series, rows: Rows) -> bool:
    """Whether a column is a number with more than two values, and not taken as a factor."""
    as_levels = is_factor(str(values.name), rows.design)
    return values.dtype.kind == "f" and values.nunique() > 2 and not as_levels


def _distinct(values: pd.Series) -> list:
    return list(map(_whole, values.dropna().drop_duplicates().sort_values().tolist()))


def _along(values: pd.Series, measured: bool) -> list:
    """Take all of a variable's values or, if a measurement has many, round ones in its range."""
    if not measured or values.nunique() <= _GRID:
        return _distinct(values)
    low, high = values.min(), values.max()
    decimals = int(-np.floor(np.log10((high - low) / _GRID)))
    steps = (size * 10.0**-decimals for size in (1, 2, 5, 10))
    step = next(step for step in steps if high - low <= _GRID * step)
    inner = (step * np.arange(np.ceil(low / step), np.floor(high / step) + 1)).round(decimals)
    # Even steps alone would pass over most of a skewed measurement.
    dense = [float(f"{value:.2g}") for value in values.quantile(np.linspace(0, 1, _GRID // 2))]
    return _distinct(pd.Series([low, *inner, *dense, high]).clip(low, high))


def _typical(values: pd.Series, measured: bool) -> list:
    """Take a factor's levels, or a measurement's quartiles."""
    return _distinct(values.quantile([0.25, 0.5, 0.75], "lower") if measured else values)


def _reference(data: pd.DataFrame, variable: str, measured: bool, rows: Rows) -> Any:
    """Take a measurement's median, or the level of a factor that its coding leaves at 0."""
    if measured:
        return _whole(float(data[variable].quantile(0.5, "lower")))
    levels = _distinct(data[variable])
    x = _coded(pd.DataFrame({variable: levels}), data, rows)
    return levels[np.count_nonzero(x, axis=1).argmin()]


def _coded(grid: pd.DataFrame, data: pd.DataFrame, rows: Rows) -> NDArray[np.float64]:
    """Code a grid. The variables that it lacks cancel in a difference, so any fitted row serves."""
    rest = data.drop(columns=grid.columns).iloc[np.zeros(len(grid), np.intp)]
    return rows.design.matrix(grid.join(rest.set_axis(grid.index)))


def _outside(fitted: pd.Series, values: list) -> str | None:
    low, high = fitted.min(), fitted.max()
    if not (beyond := [value for value in dict.fromkeys(values) if not low <= value <= high]):
        return None
    return (
        f"The data have {fitted.name!r} from {low:.4g} to {high:.4g}, so the effect at "
        f"{listing(beyond)} rests on the model alone."
    )


def _whole(value: Any) -> Any:
    """Give back as an integer what the fit has kept as a float."""
    return int(value) if isinstance(value, float) and value.is_integer() else value


def _short(value: Any) -> str:
    return f"{value:.10g}" if isinstance(value, float) else str(value)
