"""From checked rows to the arrays of the core, and the choice between its two paths."""

from typing import Any

import jax
import numpy as np
import pandas as pd
from numpy.typing import NDArray

from jaxsurv.core import Sample
from jaxsurv.core.aft.equation import Repeats
from jaxsurv.data.rows import Rows
from jaxsurv.errors import DataError
from jaxsurv.numerics.padding import ladder, pad
from jaxsurv.numerics.tuning import tuning


def centre_of(rows: Rows) -> NDArray[np.float64]:
    """The covariates' origin in `padded_sample`."""
    return rows.x.mean(axis=0)


def padded_sample(rows: Rows) -> Sample:
    """The rows with centred covariates, filled up with rows of weight 0 to a rung of the ladder."""
    # Only ratios of weights matter, and single precision could not hold every scale.
    weight = rows.weight / rows.weight.max()
    columns = np.log(rows.time), rows.event * 1.0, rows.x - centre_of(rows), weight, rows.cluster
    padded: list[Any] = [pad(column, ladder(len(column))) for column in columns]
    return Sample(*padded)


def in_canonical_order(sample: Sample) -> Sample:
    """The sorted path spreads tied times by their row numbers, which must not be the caller's."""
    log_time, event, x, weight = map(np.asarray, sample[:4])
    event_times = log_time[event > 0]
    if len(pd.unique(event_times)) == len(event_times):
        return sample
    order = np.argsort(log_time)
    tied = pd.Index(log_time[order]).duplicated(keep=False)  # only these need the other keys
    rows = order[tied]
    order[tied] = rows[np.lexsort([weight[rows], *x[rows].T, event[rows], log_time[rows]])]
    return jax.tree.map(lambda column: column[order], sample)


def find_repeats(rows: Rows) -> tuple[int, Repeats | None]:
    """How many rows must be compared, and which are equal, if merging is worth it."""
    size = len(rows.time)
    most = ladder(size) // 2
    if size <= 512 or len(pd.unique(rows.time)) > most:
        return size, None
    table = pd.DataFrame(np.column_stack([rows.time, rows.event, rows.x]))
    kind = table.groupby(list(table.columns), sort=False).ngroup().to_numpy()
    distinct = np.unique(kind, return_index=True)[1]
    if len(distinct) > most:
        return size, None
    padded: list[Any] = [pad(array, ladder(len(array))) for array in (distinct, kind)]
    return len(distinct), Repeats(*padded)


def has_sparse_term(rows: Rows, events: int = 50) -> bool:
    """Whether some contrast of the covariates rests on fewer than about so many `events`.

    Among the events, each of a group's k has a leverage of at least 1/k.
    """
    x, weight = rows.x[rows.event], rows.weight[rows.event]
    x -= weight @ x / weight.sum()
    x *= np.sqrt(weight)[:, None]
    x /= np.maximum(np.linalg.norm(x, axis=0), np.finfo(float).tiny)
    leverage = np.einsum("ij,ij->i", x @ np.linalg.pinv(x.T @ x), x)
    return bool(leverage.max() > 1 / events)


def paths_to_try(algorithm: str, smoothing: str, distinct: int) -> list[str]:
    """The algorithm to use and, after it, the one to fall back on."""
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
