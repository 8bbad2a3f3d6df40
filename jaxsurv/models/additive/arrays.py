"""From checked rows to the arrays of the core."""

from dataclasses import replace
from typing import Any

import jax
import numpy as np
import pandas as pd
from numpy.typing import NDArray

from jaxsurv.core.additive.sample import AdditiveSample
from jaxsurv.data.risk_rows import RiskRows
from jaxsurv.data.ties import same_time
from jaxsurv.numerics.padding import ladder, pad

_PANEL_ROWS = 2**22  # panels times rows: some seconds for each step of a fit
_FEWEST_PANELS = 256


def split(rows: RiskRows, columns: NDArray) -> tuple[NDArray, NDArray]:
    """The columns with fixed effects, and those with random ones."""
    fixed = columns.shape[-1] - rows.n_second
    return columns[..., :fixed], columns[..., fixed:]


def all_fixed(rows: RiskRows) -> RiskRows:
    """The same rows under Lin and Ying's model, in which every term has a fixed effect."""
    return replace(rows, n_second=0)


def censored_at(rows: RiskRows, tau: float) -> RiskRows:
    """End follow-up at `tau`. A row that starts later is left with no time at risk."""
    at_tau = rows.time[same_time(rows.time, np.array(tau))]
    tau = at_tau.max(initial=tau)
    return replace(
        rows,
        time=np.minimum(rows.time, tau),
        start=None if rows.start is None else np.minimum(rows.start, tau),
        event=rows.event & (rows.time <= tau),
    )


def sample_of(rows: RiskRows) -> AdditiveSample:
    """The rows as the core takes them, but not yet padded."""
    z, x = split(rows, rows.x)
    weight = rows.weight / rows.weight.max()  # only their ratios matter
    parts: list[Any] = [rows.time, rows.event * 1.0, z, x, weight, rows.cluster]
    return AdditiveSample._make([*parts, rows.start, rows.stratum, _exposure(rows)])


def in_time_order(sample: AdditiveSample) -> AdditiveSample:
    """Sort the rows, so that sums over the risk sets of large data stay within the cache."""
    keys = [key for key in (sample.time, sample.stratum) if key is not None]
    order = np.lexsort(keys)
    return jax.tree.map(lambda column: column[order], sample)


def padded(sample: AdditiveSample) -> AdditiveSample:
    """Fill up with rows of weight 0, to a rung of the ladder."""
    return jax.tree.map(lambda column: pad(column, ladder(len(column))), sample)


def panels_for(sample: AdditiveSample) -> int:
    """Enough panels for every start, as far as that is affordable. Unused ones cost little."""
    if sample.exposure is None:
        return 1
    size = ladder(len(sample.time))
    return min(size, max(_FEWEST_PANELS, _PANEL_ROWS // size))


def _exposure(rows: RiskRows) -> NDArray[np.float64] | None:
    """The integral of x up to each row's start; None if no subject's x changes.

    A row's x is taken to have held since the subject's row before it stopped, or since time 0.
    """
    if rows.start is None or rows.subject is None:
        return None
    order = np.lexsort((rows.time, rows.start, rows.subject))
    x, stop, subject = split(rows, rows.x)[1][order], rows.time[order], rows.subject[order]
    first = np.append(True, subject[1:] != subject[:-1])
    # What the subject has gained beyond x * t changes only where x does.
    change = np.where(first[:, None], 0, (np.roll(x, 1, axis=0) - x) * np.roll(stop, 1)[:, None])
    if not change.any():
        return None
    lead = np.empty_like(x)
    lead[order] = pd.DataFrame(change).groupby(subject).cumsum().to_numpy()
    return np.maximum(lead + split(rows, rows.x)[1] * rows.start[:, None], 0)
