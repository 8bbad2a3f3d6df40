"""The figure of one variable's effect."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jaxsurv.plot import canvas

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_FEWEST_FOR_CURVE = 4  # values along a measurement
_MOST_LETTERS = 50  # that fit side by side under the axis
_SLANTED: dict[str, Any] = {"rotation": 40, "ha": "right", "rotation_mode": "anchor"}
_WIDEST = np.log(1000)  # how far limits may stretch the axis of a ratio beyond the estimates


def draw_effect(
    table: pd.DataFrame,
    reference: Any,
    measured: Sequence[str],
    label: str,
    against: str,
    is_ratio: bool,
    ax: "Axes | None",
) -> "Axes":
    """Draw a table of estimates, lower and upper limits, whose last index level is the variable.

    The horizontal axis is the measurement with the most values, or else the variable. Each
    combination of the other levels gets a colour.
    """
    keys = table.index.to_frame(index=False)
    variable, sizes = keys.columns[-1], keys.nunique()
    curved = [name for name in measured[::-1] if sizes[name] >= _FEWEST_FOR_CURVE]
    along = max(curved, key=sizes.to_dict().__getitem__, default=variable)
    if not curved and len(sizes) > 1 and keys[variable][keys[variable] != reference].nunique() == 1:
        along = keys.columns[-2]  # one comparison, such as of two arms, in each subgroup
    shown = (keys[variable] != reference).to_numpy()
    shown = shown | (along == variable or not shown.any())
    keys, values = keys[shown], table.to_numpy()[shown]
    by = [name for name in keys if name != along and keys[name].nunique() > 1]
    groups = keys.groupby(by, sort=False, observed=True).indices if by else {"": range(len(keys))}

    ax, entries, levels = canvas.axes(ax), [], pd.Index(keys[along].unique())
    x = keys[along].to_numpy(float) if curved else levels.get_indexer(pd.Index(keys[along]))
    if is_ratio:
        ax.set_yscale("log")
    low, high = _range(values, is_ratio)
    # A limit that is open, or nearly so, runs off the edge.
    edges = (low / 10, high * 10) if is_ratio else (2 * low - high, 2 * high - low)
    for number, (name, own) in enumerate(groups.items()):
        own = np.array(own)[np.argsort(x[own])]
        (estimate, lower, upper), style = values[own].clip(*edges).T, canvas.line_style(number)
        if curved:
            ax.fill_between(x[own], lower, upper, color=style["color"], alpha=0.18, linewidth=0)
            entries.append((ax.plot(x[own], estimate, **style)[0], name))
        else:
            place = x[own] + (number - (len(groups) - 1) / 2) * 0.6 / (len(groups) + 1)
            ax.vlines(place, lower, upper, color=style["color"], linewidth=1.4)
            entries.append((ax.plot(place, estimate, "o", color=style["color"])[0], name))
    if not curved:
        names = list(map(canvas.text, levels))
        is_crowded = len(names) * max(map(len, names)) > _MOST_LETTERS
        ax.set_xticks(range(len(names)), names, **_SLANTED if is_crowded else {})
        ax.set_xlim(-0.5, len(levels) - 0.5)
    ax.axhline(int(is_ratio), **canvas.GUIDE)
    ax.set_ylim(low, high)
    if is_ratio:
        canvas.plain_ticks(ax.yaxis, *ax.get_ylim())
    fixed = [f"{name} = {keys[name].iloc[0]}" for name in keys if name not in (along, *by)]
    ax.set(xlabel=canvas.text(along), ylabel=canvas.text(label))
    title = f"{', '.join(fixed[::-1])}, against {against}" if fixed else f"Against {against}"
    ax.set_title(canvas.text(title), size="medium")
    if by:
        canvas.legend(ax, entries, tuple(by), **canvas.BESIDE)
    return ax


def _range(values: np.ndarray, is_ratio: bool) -> tuple[float, float]:
    """Find a range with a margin that holds no effect, the estimates and their finite limits."""
    with np.errstate(divide="ignore"):
        values = np.log(values) if is_ratio else values
    estimates, finite = np.append(values[:, 0], 0), np.append(values[np.isfinite(values)], 0)
    if is_ratio:
        finite = finite.clip(estimates.min() - _WIDEST, estimates.max() + _WIDEST)
    margin = np.ptp(finite) / 20 or 0.5
    ends = np.array([finite.min() - margin, finite.max() + margin])
    low, high = np.exp(ends) if is_ratio else ends
    return low, high
