"""The restricted dual program of `hinge_lp.py`: the only code that calls HiGHS."""

from typing import NamedTuple

import highspy
import numpy as np
from numpy.typing import NDArray

from jaxsurv.numerics.hinges import Convex, Hinges, Tangent

_PRIMAL_SIMPLEX = 4


class Trial(NamedTuple):
    """A solution of the restricted dual, judged against the whole problem."""

    coef: NDArray
    loss: float
    gap: float
    infeasibility: float  # how far the dual's equalities are from holding without the box


class Dual:
    """The dual of some hinges plus tangents of the rest, within a box around `centre`.

    Its columns are the hinges, the faces of the box (hinges of infinite weight, which keep it
    feasible) and the tangents, whose weights add up to 1 in an extra row. The tolerances of HiGHS
    are absolute, so it sees steps in units of the radius and weights in units of their sum.
    """

    def __init__(self, hinges: Hinges, rest: Convex, centre: NDArray, radius: float) -> None:
        n_coef = len(centre)
        self.hinges, self.rest, self.centre, self.radius = hinges, rest, centre, radius
        self.unit = hinges.weight.sum() or 1.0
        self.height = hinges.offset + hinges.direction @ centre
        self.tangents = [rest(centre)]  # each with its value at the centre
        self.best, self.lowest = centre, hinges.tangent(centre).value + self.tangents[0].value

        self.highs = highspy.Highs()
        self.highs.setOptionValue("output_flag", False)
        self.highs.setOptionValue("presolve", "off")
        self.highs.setOptionValue("primal_feasibility_tolerance", 1e-10)
        self.highs.setOptionValue("dual_feasibility_tolerance", 1e-10)
        self.highs.setOptionValue("small_matrix_value", 1e-12)
        right_side, nothing = np.append(np.zeros(n_coef), 1.0), np.zeros(0, np.int32)
        self.highs.addRows(n_coef + 1, right_side, right_side, 0, nothing, nothing, np.zeros(0))
        self._add_columns(
            gain=np.append(self.height / radius, np.full(2 * n_coef, -1.0)),
            upper=np.append(hinges.weight / self.unit, np.full(2 * n_coef, np.inf)),
            entries=np.vstack([hinges.direction, np.eye(n_coef), -np.eye(n_coef)]),
        )

    def solve(self) -> Trial | None:
        """Solve with the newest tangent and take another at the answer; None if HiGHS fails."""
        value, slope = self.tangents[-1]
        self._add_columns(
            gain=np.array([value - self.tangents[0].value]) / (self.unit * self.radius),
            upper=np.array([np.inf]),
            entries=np.append(slope / self.unit, 1.0)[None, :],
        )
        if self.highs.run() == highspy.HighsStatus.kError:
            # Where few kinks carry a steep tangent, the dual simplex can lose its footing.
            self.highs.setOptionValue("simplex_strategy", _PRIMAL_SIMPLEX)
            self.highs.clearSolver()
            self.highs.run()
        solution = self.highs.getSolution()
        if not (solution.value_valid and solution.dual_valid):
            return None
        step = self.radius * np.array(solution.row_dual[:-1])
        bound = self._lower_bound(np.array(solution.col_value))
        if bound is None:
            return None

        coef = self.centre + step
        value, slope = self.rest(coef)
        self.tangents.append(Tangent(value - slope @ step, slope))
        loss = float(value + self.hinges.tangent(coef).value)
        if loss < self.lowest:
            self.best, self.lowest = coef, loss
        gap = float(loss - bound.value - bound.slope @ step)
        return Trial(coef, loss, gap, np.abs(bound.slope).max())

    def _lower_bound(self, columns: NDArray) -> Tangent | None:
        """The plane below the whole loss that the columns define, as seen from the centre.

        It is rebuilt here from weights forced into their bounds, so the proof rests on neither
        the status nor the tolerances of HiGHS.
        """
        weight = np.clip(columns[: len(self.height)] * self.unit, 0, self.hinges.weight)
        mixture = np.maximum(columns[-len(self.tangents) :], 0)
        if not mixture.sum() > 0:
            return None
        mixture /= mixture.sum()
        values, slopes = zip(*self.tangents, strict=True)
        return Tangent(
            weight @ self.height + mixture @ np.array(values),
            weight @ self.hinges.direction + mixture @ np.array(slopes),
        )

    def _add_columns(self, gain: NDArray, upper: NDArray, entries: NDArray) -> None:
        count, n_rows = entries.shape
        starts = n_rows * np.arange(count, dtype=np.int32)
        rows = np.tile(np.arange(n_rows, dtype=np.int32), count)
        self.highs.addCols(
            count, -gain, np.zeros(count), upper, entries.size, starts, rows, entries.ravel()
        )
