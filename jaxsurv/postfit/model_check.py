r"""The check of a model's own assumption over time, from its score process.

Let S(t) be a score summed over the events up to t, with :math:`\psi_i(t)` for cluster i's part in
it and D(t) for its slope in the parameters. If the model holds, S wanders about 0. The estimation
of a parameter with the influences :math:`b_i` adds :math:`D(t) b_i` to each part. That of the
tested coefficients is instead projected out, by the end τ of the process:

.. math:: e_i(t) = \psi_i(t) - D(t) D(\tau)^{-1} \psi_i(\tau)

As in a score test, the scale of a noisy slope then cancels, and it does not matter by which method
the coefficients were estimated. The observed path is the sum of the e, and a null path gives each
cluster a random sign. Many clusters are first added up in groups, so that time and memory are
linear in the rows.

Lin, Wei and Ying (1993), Biometrika 80, 557-572, draw null paths in this way, with normal
multipliers.
"""

from collections.abc import Iterable, Sequence
from itertools import compress
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from jaxsurv.data.messages import listing
from jaxsurv.postfit.check import Check, check_of, path_frame

TIMES = 50  # the most times at which a process is looked at
GROUPS = 2000  # more clusters are put into so many groups, which bounds the memory
_DRAWS_AT_ONCE = 1000
_MOST_LEVERAGE = 0.75  # so that no part is more than doubled
_DOMINANT = 0.5  # one cluster's share of a path's variance, beyond which a test has little power
_NIL = 1e-8  # a path this much smaller than its parts is 0 but for rounding

Step = tuple[NDArray, NDArray]


class ScoreProcess(NamedTuple):
    """What a model supplies for its check: the score of `p` terms at `g` times.

    For each time in turn, `steps` gives two arrays. The first has the shape (m, p), and holds each
    row's part in the score so far: the derivative in a multiplier on its weight. These add up to
    the score. The second is the (p, q) slope of that score in the estimated parameters. `influence`
    has those of the last parameters, and the p before them, if there are any, are projected out.
    """

    title: str  # the assumption that is tested
    axis: str
    times: NDArray  # (g,) ascending
    steps: Iterable[Step]
    cluster: NDArray  # (m,) numbers from 0 to n - 1
    influence: NDArray | None = None  # (n, q - p) or (n, q)
    notes: tuple[str, ...] = ()
    over_pairs: bool = False  # a sum over pairs, whose parts need no correction for leverage


def times_among(event_times: NDArray, most: int = TIMES) -> NDArray:
    """Choose the times of a process, evenly spaced in the rank of the events, up to the last."""
    return np.unique(np.quantile(event_times, np.arange(1, most + 1) / most, method="higher"))


def model_check(process: ScoreProcess, names: Sequence[str], n_resamples: int, seed: int) -> Check:
    """Test each term by the supremum of its path, and all by that of the paths' length."""
    if len(process.times) < 2:
        raise ValueError("nearly all events fall at one time, so there is no check over time")
    random = np.random.default_rng(seed)
    observed, parts = _paths_and_parts(process, random)
    by_group = parts.reshape(len(parts), -1)
    null = [
        random.choice([-1.0, 1.0], (min(_DRAWS_AT_ONCE, left), len(parts))) @ by_group
        for left in range(n_resamples, 0, -_DRAWS_AT_ONCE)
    ]
    paths = np.vstack([observed.ravel(), *null]).reshape(-1, *observed.shape)

    # Each path is in units of its largest standard deviation.
    unit = np.linalg.norm(parts, axis=0).max(axis=0)
    testable = np.append(unit > 0, (unit > 0).any())
    unit[unit == 0] = np.inf
    paths, parts = paths / unit, parts / unit
    paths = np.dstack([paths, _length(paths, parts)])
    largest = np.abs(paths).max(axis=1)
    p = (largest >= largest[:1] * (1 - _NIL)).mean(axis=0)

    notes = process.notes
    if dominated := list(compress(names, (parts**2).max(axis=(0, 1)) > _DOMINANT)):
        notes += (
            f"Most of the variance of the path of {listing(dominated)} comes from one subject or "
            "cluster, so that its test has little power. Look for it in the fit's influence().",
        )
    names = [*names, "(overall)" if "overall" in names else "overall"]
    frames = {
        name: path_frame(process.axis, process.times, path[0], path[1:])
        for name, path in zip(names, np.moveaxis(paths, 2, 0), strict=True)
    }
    note = "A term on which the events of only one time bear has no test."
    title = f"{process.title}: cumulative scores"
    return check_of(title, frames, largest[0], np.where(testable, p, np.nan), note, notes)


def _paths_and_parts(process: ScoreProcess, random: np.random.Generator) -> tuple[NDArray, NDArray]:
    """Give the (g, p) observed paths, and each group's (g, p) part in the null paths."""
    grouping = _grouping(int(process.cluster.max()) + 1, random)
    of_rows = grouping[:, process.cluster]
    found = [(terms.sum(axis=0), of_rows @ terms, slope) for terms, slope in process.steps]
    observed, parts, slope = (np.stack(each) for each in zip(*found, strict=True))
    size, whole = np.linalg.norm(parts, axis=1).max(axis=0), parts[-1].copy()

    if process.influence is not None:
        own = slope.shape[2] - process.influence.shape[1]
        parts += (grouping @ process.influence) @ slope[:, :, own:].mT
        slope = slope[:, :, :own]
    if slope.size:
        share = np.linalg.solve(slope[-1].T, slope.mT)
        observed -= observed[-1] @ share
        parts -= parts[-1] @ share
    if slope.size and not process.over_pairs:
        # A fit shrinks each part, as a regression shrinks a residual by its leverage.
        leverage = (np.linalg.qr(whole)[0] ** 2).sum(axis=1, keepdims=True)
        parts /= np.sqrt(1 - np.minimum(leverage, _MOST_LEVERAGE))
    if not np.isfinite(parts).all():
        raise ValueError("the score cannot be followed over time: look for extreme covariates")
    varies = np.linalg.norm(parts, axis=1).max(axis=0) > _NIL * size
    return observed, np.moveaxis(parts * varies, 1, 0)


def _grouping(n_clusters: int, random: np.random.Generator) -> sparse.csc_array:
    """Make the matrix that adds up the clusters of each group.

    The clusters enter with random signs. A sign for each group then still gives every cluster an
    independent one, so that each null path has the law that it would have without groups.
    """
    group, sign = np.arange(n_clusters), np.ones(n_clusters)
    if n_clusters > GROUPS:
        group, sign = random.permutation(group) % GROUPS, random.choice([-1.0, 1.0], n_clusters)
    return sparse.csc_array((sign, (group, np.arange(n_clusters))))


def _length(paths: NDArray, parts: NDArray) -> NDArray:
    """Measure (..., p) paths by their mean covariance over time, which no recoding can change."""
    flat = parts.reshape(-1, parts.shape[2])
    size, axes = np.linalg.eigh(flat.T @ flat / parts.shape[1])
    kept = size > _NIL**1.5 * size[-1]
    return np.linalg.norm(paths @ (axes[:, kept] / np.sqrt(size[kept])), axis=-1)
