"""The two paths by which a rank AFT model is summed, by pairs or by sorting, and their arrays."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from jaxsurv import core
from jaxsurv.data.rows import Rows
from jaxsurv.errors import DataError
from jaxsurv.models.calling import padded
from jaxsurv.numerics.padding import ladder

if TYPE_CHECKING:
    from jaxsurv.core.aft.fit import Algorithm, Repeats

# A term that rests on fewer events than this needs more sigma points.
SPARSE = 50
# With still fewer, a fit depends on the far tails of the smoothing, which only the pairs reach.
VERY_SPARSE = {"gehan": 3, "other": 10}


def paths_for(
    rows: Rows, algorithm: str, smoothing: str = "adaptive", rank_weight: str = "gehan"
) -> list[Algorithm]:
    """List the algorithm to use and, after it, any to fall back on."""
    from jaxsurv.core.aft.fit import Algorithm

    distinct, repeats = _find_repeats(rows)
    names = paths_to_try(algorithm, smoothing, distinct)
    if names == ["pairs"]:
        return [Algorithm("pairs", repeats=repeats)]
    fewest = _fewest_events(rows)
    if len(names) > 1 and fewest < VERY_SPARSE["gehan" if rank_weight == "gehan" else "other"]:
        names = ["pairs"]
    paths = {
        "pairs": Algorithm("pairs", repeats=repeats),
        "sorted": Algorithm("sorted", sparse=fewest < SPARSE),
    }
    return [paths[name] for name in names]


def paths_to_try(algorithm: str, smoothing: str, distinct: int) -> list[str]:
    """Choose among the paths by their cost for so many distinct rows on this device."""
    from jaxsurv.numerics.tuning import tuning

    device = tuning()
    if algorithm == "sorted":
        return ["sorted"]
    if algorithm == "pairs" or smoothing == "heller":
        if distinct > device.pairs_limit:
            raise DataError(
                f"{distinct:,} distinct rows are too many to sum by pairs: the limit is "
                f"{device.pairs_limit:,}. Use algorithm='auto', with any smoothing but 'heller'."
            )
        return ["pairs"]
    if distinct > device.pairs_affordable:
        return ["sorted"]
    # Sigma points match the pairs only when the smoothing is on the scale of the covariance.
    if distinct > device.pairs_cheap and smoothing == "adaptive":
        return ["sorted", "pairs"]
    return ["pairs"]


def centre_of(rows: Rows) -> NDArray[np.float64]:
    """Give the point that `padded_sample` takes for the covariates' origin."""
    return rows.x.mean(axis=0)


def padded_sample(rows: Rows) -> core.Sample:
    """Centre the covariates, and pad the sample to the next compiled size."""
    # Only ratios of weights matter, and single precision could not hold every scale.
    weight = rows.weight / rows.weight.max()
    x = rows.x - centre_of(rows)
    return core.Sample(*padded(np.log(rows.time), rows.event * 1.0, x, weight, rows.cluster))


def sample_for(rows: Rows, path: Algorithm) -> core.Sample:
    """Arrange the rows for one path. Call it in 64-bit mode."""
    import jax

    if path.name == "pairs":
        return padded_sample(rows)
    # NumPy's copy is let go at once, so that only one is held while the core runs.
    return jax.device_put(_in_canonical_order(padded_sample(rows)))


def _in_canonical_order(sample: core.Sample) -> core.Sample:
    """Sort tied rows. The sorted path spreads them by position, which must not be the caller's."""
    log_time, event, x, weight = map(np.asarray, sample[:4])
    event_times = log_time[event > 0]
    if len(pd.unique(event_times)) == len(event_times):
        return sample
    order = np.argsort(log_time)
    tied = pd.Index(log_time[order]).duplicated(keep=False)  # only these need the other keys
    rows = order[tied]
    order[tied] = rows[np.lexsort([weight[rows], *x[rows].T, event[rows], log_time[rows]])]
    columns: Any = (np.asarray(column)[order] for column in sample)
    return core.Sample(*columns)


def _find_repeats(rows: Rows) -> tuple[int, Repeats | None]:
    """Count the rows that must be compared, and say which are equal if merging them is worth it."""
    from jaxsurv.core.aft.fit import Repeats

    size = len(rows.time)
    most = ladder(size) // 2
    if size <= 512 or len(pd.unique(rows.time)) > most:
        return size, None
    table = pd.DataFrame(np.column_stack([rows.time, rows.event, rows.x]))
    kind = table.groupby(list(table.columns), sort=False).ngroup().to_numpy()
    distinct = np.unique(kind, return_index=True)[1]
    if len(distinct) > most:
        return size, None
    return len(distinct), Repeats(*padded(distinct, kind))


def _fewest_events(rows: Rows) -> float:
    """Estimate on how few events any contrast of the covariates rests.

    Among the events, each of the k in one group has a leverage of about 1/k. Unlike
    `diagnosis.events_behind`, this sees combinations of terms, and a single extreme value.
    """
    x, weight = rows.x[rows.event], rows.weight[rows.event]
    x -= weight @ x / weight.sum()
    x *= np.sqrt(weight)[:, None]
    x /= np.maximum(np.linalg.norm(x, axis=0), np.finfo(float).tiny)
    leverage = np.einsum("ij,ij->i", x @ np.linalg.pinv(x.T @ x), x)
    return 1 / max(float(leverage.max()), 1 / len(x))
