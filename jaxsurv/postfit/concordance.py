r"""Harrell's concordance, in O(N log N), with its standard error by the infinitesimal jackknife.

Each event is compared with the rows of its stratum that are at risk then and have no event at that
time. A pair has the product of its weights, and counts +1 if the event has the higher risk, −1 if
it has the lower, and 0 if they are equal. The mean is Somers' D, and C = (1 + D) / 2. If the pairs
of row i have the weight :math:`m_i` and the sum :math:`s_i`, and all pairs have the weight M, then
D's derivative in a multiplier on that row's weight is

.. math:: (s_i - D m_i) / M.

The variance of D is the sum of squares of the clusters' totals of these.

References
----------
Harrell, Califf, Pryor, Lee and Rosati (1982), JAMA 247, 2543-2546.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from jaxsurv.data.design import Design
from jaxsurv.data.formula import parse
from jaxsurv.data.rows import HistoryRows, RiskRows, Rows
from jaxsurv.errors import DataError
from jaxsurv.postfit.terms import split
from jaxsurv.storage.formulas import _check

_PREDICTOR = "linear predictor"
_ROUNDING = 1e-14  # relative to the sum of the absolute terms of a linear predictor


class Concordance(NamedTuple):
    """Harrell's C: the share of comparable pairs that a fit puts in the right order."""

    statistic: float
    se: float


class Spells(NamedTuple):
    """Intervals at risk, each of which belongs to one of a fit's rows."""

    row: NDArray[np.intp]
    start: NDArray[np.float64]
    stop: NDArray[np.float64]
    event: NDArray[np.bool_]


def concordance_of(rows: Rows, risk: NDArray, *, terminal: bool) -> Concordance:
    """Compare the rows by their `risk`. Histories count each recurrence, unless `terminal`."""
    row, start, stop, event = _spells(rows, terminal)
    weight, rank = (rows.weight / rows.weight.max())[row], np.unique(risk, return_inverse=True)[1]
    # One integer orders by stratum and time. At one time, events come before exits and entries.
    times, place = np.unique(np.append(start, stop), return_inverse=True)
    stratum = rows.stratum[row] if isinstance(rows, RiskRows) and rows.stratum is not None else 0
    enter, leave = 2 * (place.reshape(2, -1) + len(times) * stratum) + [np.ones_like(event), ~event]
    rank, end = rank[row], 2 * len(times) * (leave[event] // (2 * len(times)) + 1)

    # Each spell meets the events that fall within it. Each event meets the spells that leave after
    # it, less those that also enter after it.
    net, pairs = _compared(leave[event], rank[event], weight[event], enter, leave, rank)
    ends = np.append(leave, enter), np.tile(rank, 2), np.append(weight, -weight)
    if not pairs.any():
        raise DataError(
            "No event has another row at risk beside it, so there are no pairs to compare."
        )
    total, somers = weight @ pairs, weight @ net / (weight @ pairs)
    higher, later = _compared(*ends, leave[event], end, rank[event])
    net[event] -= higher
    pairs[event] += later

    influence = np.bincount(rows.cluster[row], weight * (net - somers * pairs) / total)
    se = np.linalg.norm(influence) / 2 if len(influence) > 1 else np.nan
    return Concordance(float((1 + somers) / 2), float(se))


def risk_ranks(x: NDArray, coef: NDArray) -> NDArray[np.float64]:
    """Number the distinct values of x'β in order. Those that differ by rounding are one."""
    values, which = np.unique(x @ coef, return_inverse=True)
    rises = np.diff(values) > _ROUNDING * (np.abs(x) @ np.abs(coef)).max()
    return np.append(0.0, np.cumsum(rises))[which]


def with_ranks(
    formula: str, data: pd.DataFrame, design: Design, coef: NDArray, options: Mapping[str, Any]
) -> tuple[str, pd.DataFrame]:
    """Make a formula and a frame from which a model reads new follow-up, with x the `risk_ranks`.

    The formula and the options may come from a file, so their code is held to what a file may run.
    """
    complete, ranks = ~design.missing(data), np.full(len(data), np.nan)
    ranks[complete] = risk_ranks(design.matrix(data[complete]), coef) if complete.any() else 0
    if not (ranks > 0).any():
        raise DataError(
            "The fit gives all complete rows of these data one risk, so it orders none."
        )
    formula, data = f"{split(formula, '~')[0]} ~ `{_PREDICTOR}`", data.assign(**{_PREDICTOR: ranks})
    code = parse(
        formula, data.columns, terminal=options.get("terminal"), second=options.get("random")
    )
    try:
        _check([code.response.values(), code.factors])
    except DataError:
        raise DataError(
            "On new data, the response may use only the functions that a saved formula may. Make "
            "its time and its event columns of the data, and fit again."
        ) from None
    return formula, data


def _spells(rows: Rows, terminal: bool) -> Spells:
    """List the intervals at risk. A history is cut at each recurrence."""
    row, before = np.arange(len(rows.time)), np.full(len(rows.time), -1.0)
    if terminal or not isinstance(rows, HistoryRows):
        start = rows.start if isinstance(rows, RiskRows) and rows.start is not None else before
        spells = Spells(row, start, rows.time, rows.event)
    else:
        row, stop = (
            np.append(rows.recurrence_subject, row),
            np.append(rows.recurrence_time, rows.time),
        )
        order = np.lexsort((stop, row))  # it is stable, so a recurrence stays before an equal exit
        row, stop = row[order], stop[order]
        start = np.where(np.diff(row, prepend=-1) > 0, -1.0, np.roll(stop, 1))
        spells = Spells(row, start, stop, order < len(rows.recurrence_time))
    return Spells._make(column[spells.start < spells.stop] for column in spells)


def _compared(
    key: NDArray, rank: NDArray, weight: NDArray, after: NDArray, before: NDArray, own: NDArray
) -> tuple[NDArray, NDArray]:
    """For each query, weigh the items whose `key` lies strictly between `after` and `before`.

    Return the weight of those whose `rank` is above the query's `own` less the weight of those
    below it, and the weight of all. The items are partitioned stably by each bit of their ranks,
    from the highest. Those in a query's range that agree with it so far then stay side by side.
    """
    order = np.argsort(key)
    key, rank, weight = key[order], rank[order], weight[order]
    low, high = np.searchsorted(key, after, side="right"), np.searchsorted(key, before)

    def running(values: NDArray) -> NDArray:
        return np.append(0, np.cumsum(values))

    sums = running(weight)
    total = sums[high] - sums[low]
    net, agreeing = np.zeros(len(own)), total
    for bit in reversed(range(int(max(rank.max(), own.max())).bit_length())):
        is_high, goes_high = (rank >> bit) & 1 == 1, (own >> bit) & 1 == 1
        sums, n_low = running(weight * is_high), running(~is_high)
        above = sums[high] - sums[low]
        net += np.where(goes_high, above - agreeing, above)
        agreeing = np.where(goes_high, above, agreeing - above)
        low, high = (np.where(goes_high, n_low[-1] + i - n_low[i], n_low[i]) for i in (low, high))
        order = np.argsort(is_high, kind="stable")
        rank, weight = rank[order], weight[order]
    return net, total
