r"""The exact minimum of a weighted sum of hinges, by linear programming on the host.

.. math:: \min_b \; \sum_k c_k \max(o_k + d_k^\top b, 0) - t^\top b

The dual maximises :math:`\sum_k u_k o_k` over :math:`0 \le u_k \le c_k` subject to
:math:`\sum_k u_k d_k = t`. It has one row for each coefficient, and :math:`b` is the vector of
their multipliers. Any feasible :math:`u` bounds the minimum from below, so a loss that meets the
bound is proved minimal.

Few of the dual's columns are ever built. Quasi-Newton steps come close to the minimum, and only
the hinges whose kinks are nearest get a column each. All the others enter together, through
tangents of their sum: one is enough if none of them changes sign, and a few stand in for the
millions of kinks that can meet at one point when data are tied.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from jaxsurv.numerics.bfgs import UNBOUNDED, descend
from jaxsurv.numerics.hinge_dual import Dual
from jaxsurv.numerics.hinges import Convex, Hinges, HingeSource, Tangent

# Both are absolute, in the standard units that `HingeSource` describes.
GAP_TOLERANCE = 1e-12
_SLOPE_TOLERANCE = 1e-10

_MAX_COLUMNS = 20_000  # the working set stops growing here


class HingeSolution(NamedTuple):
    """A minimum with its proof. Without a proof `coef`, `loss` and `gap` are NaN."""

    coef: NDArray  # (p,) one minimiser; there may be others
    converged: bool
    iterations: int  # linear programs solved
    loss: float  # the minimum, with its linear term
    gap: float  # the loss less the dual's lower bound

    @classmethod
    def failure(cls, n_coef: int, iterations: int = 0) -> "HingeSolution":
        """No minimum was proved."""
        return cls(np.full(n_coef, np.nan), False, iterations, np.nan, np.nan)


def minimize_hinges(
    hinges: Hinges, *, target: NDArray | None = None, start: NDArray | None = None
) -> HingeSolution:
    """Minimise a listed sum of hinges less ``target @ coef``, in any units.

    Offsets must be finite: leave out a hinge that is never on, and move one that is always on
    into `target`.

    Examples
    --------
    The median minimises ``sum(abs(b - y))``, and ``abs(h) = 2 * max(h, 0) - h``:

    >>> y = np.array([1.0, 2.0, 7.0])
    >>> hinges = Hinges(np.full(3, 2.0), -y, np.ones((3, 1)))
    >>> minimize_hinges(hinges, target=np.array([3.0])).coef.round(12)
    array([2.])
    """
    n_coef = hinges.direction.shape[1]
    weight, offset, direction = (np.asarray(part, float)[hinges.weight != 0] for part in hinges)
    if (weight < 0).any() or not all(np.isfinite(a).all() for a in (weight, offset, direction)):
        return HingeSolution.failure(n_coef)

    total = weight.sum() or 1.0
    share = weight / total
    # A median, so that a few huge offsets cannot loosen the tolerances for all the others.
    height = np.median(np.abs(offset[offset != 0])) if offset.any() else 1.0
    width = share @ np.abs(direction)
    width[width == 0] = 1.0
    solution = minimize_source(
        _Listed(Hinges(share, offset / height, direction / width)),
        np.zeros(n_coef) if start is None else start * width / height,
        target=None if target is None else target / (total * width),
    )
    return solution._replace(
        coef=solution.coef * height / width,
        loss=float(solution.loss * total * height),
        gap=float(solution.gap * total * height),
    )


def minimize_source(
    source: HingeSource,
    start: NDArray,
    *,
    target: NDArray | None = None,
    max_iterations: int = 2000,
) -> HingeSolution:
    """Minimise a source's sum of hinges less ``target @ coef``, by column generation.

    The start affects the time taken and, if there are several minimisers, which one is found.
    An unbounded problem, or one that needs over `max_iterations` programs, is not converged.
    """
    n_coef = len(start)
    target = np.zeros(n_coef) if target is None else target
    if not (np.isfinite(start).all() and np.isfinite(target).all()):
        return HingeSolution.failure(n_coef)

    count = 30 * n_coef + int(source.size**0.5) // 10
    radius = 4 * count / max(source.size, count)  # about as far as that many kinks reach
    coef = descend(_tilt(source.tangent, target), start, resolution=radius / (20 * n_coef))
    iterations, patience = 0, 2 + n_coef
    while iterations < max_iterations and np.abs(coef).max() + radius < UNBOUNDED:
        hinges, rest = source.split(coef, count)
        dual = Dual(hinges, _tilt(rest, target), coef, radius)
        for _ in range(min(patience, max_iterations - iterations)):
            iterations += 1
            trial = dual.solve()
            if trial is None:
                break
            if abs(trial.gap) <= GAP_TOLERANCE * max(1, np.abs(trial.coef).max(), abs(trial.loss)):
                if trial.infeasibility <= _SLOPE_TOLERANCE:
                    return HingeSolution(trial.coef, True, iterations, trial.loss, trial.gap)
                break  # the best point of this box is on its edge
        else:
            patience *= 2
        coef = dual.best
        count, radius = max(count, min(4 * count, _MAX_COLUMNS)), 4 * radius
    return HingeSolution.failure(n_coef, iterations)


class _Listed(NamedTuple):
    """Listed hinges as a source."""

    hinges: Hinges

    @property
    def size(self) -> int:
        return len(self.hinges.weight)

    def tangent(self, coef: NDArray) -> Tangent:
        return self.hinges.tangent(coef)

    def split(self, coef: NDArray, count: int) -> tuple[Hinges, Convex]:
        order = np.argsort(np.abs(self.hinges.offset + self.hinges.direction @ coef))
        near, far = (Hinges(*(a[rows] for a in self.hinges)) for rows in np.split(order, [count]))
        return near, far.tangent


def _tilt(function: Convex, target: NDArray) -> Convex:
    """The function less ``target @ coef``."""

    def tilted(coef: NDArray) -> Tangent:
        value, slope = function(coef)
        return Tangent(value - target @ coef, slope - target)

    return tilted
