r"""The statistics of a study, each with its Monte Carlo standard error.

Over the :math:`R` successful fits, with :math:`s^2` the variance and :math:`m_4` the fourth central
moment of the estimates, the standard errors are :math:`s/\sqrt R` for a mean,
:math:`\sqrt{p(1-p)/R}` for a share, and for :math:`s` itself, by the delta method,

.. math:: \sqrt{\{m_4 - s^4 (R-3)/(R-1)\} / R} \; / \; (2s),

which does not take the estimates to be normal.
"""

import math
from collections.abc import Iterator, Mapping
from statistics import NormalDist
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from jaxsurv.study.chunks import Fits
from jaxsurv.study.plan import DATA, Figure, Series

_Z = NormalDist().inv_cdf(0.975)
_COUNTS = ("replicates", "failed")

Value = tuple[float, float]  # with its standard error


class Row(NamedTuple):
    """A line of summary.csv. What is unknown is NaN."""

    cell: str
    method: str
    parameter: str
    statistic: str
    value: float
    mc_se: float
    published: float


def summarise(series: Series, fits: Fits, published: Mapping[Figure, float]) -> list[Row]:
    """The rows of one series. A published figure that nothing here estimates gets one too."""
    found = {(series.cell, series.method, *key): value for key, value in _statistics(series, fits)}
    for figure in published:
        if figure[:2] == (series.cell, series.method):
            found.setdefault(figure, (math.nan, math.nan))
    return [
        Row(*figure, float(value), float(error), published.get(figure, math.nan))
        for figure, (value, error) in found.items()
    ]


def _statistics(series: Series, fits: Fits) -> Iterator[tuple[tuple[str, str], Value]]:
    good = ~fits.failed
    for column, (parameter, truth) in enumerate(series.truth().items()):
        coef = fits.coef[good, column]
        mean, error = _mean(coef)
        yield (parameter, "mean"), (mean, error)
        yield (parameter, "bias"), (mean - truth, error)
        unit = truth or math.nan
        yield (parameter, "relative_bias"), ((mean - truth) / unit, error / abs(unit))
        yield (parameter, "sd"), _sd(coef)
        if fits.se.shape[1]:
            se = fits.se[good, column]
            yield (parameter, "ase"), _mean(se)
            yield (parameter, "cp"), _share(np.abs(coef - truth) <= _Z * se)
    for name, values in zip(fits.names.tolist(), fits.statistics.T, strict=True):
        if name in _COUNTS:
            raise ValueError(f"the summary has its own statistic {name!r}; choose another name")
        yield ("", name), _mean(values[good])
    if series.method != DATA:
        yield ("", "failed"), (fits.failed.sum(), len(good) * _share(fits.failed)[1])
        yield ("", "replicates"), (len(good), 0.0)


def _mean(values: NDArray) -> Value:
    count = len(values)
    with np.errstate(invalid="ignore"):
        error = values.std(ddof=1) / math.sqrt(count) if count > 1 else math.nan
        return values.mean() if count else math.nan, error


def _share(flags: NDArray) -> Value:
    share = flags.mean() if len(flags) else math.nan
    return share, math.sqrt(share * (1 - share) / max(len(flags), 1))


def _sd(values: NDArray) -> Value:
    count = len(values)
    if count < 2:
        return math.nan, math.nan
    sd = values.std(ddof=1)
    if sd == 0:
        return 0.0, 0.0
    kurtosis = (((values - values.mean()) / sd) ** 4).mean()
    return sd, sd * math.sqrt((kurtosis - (count - 3) / (count - 1)) / count) / 2
