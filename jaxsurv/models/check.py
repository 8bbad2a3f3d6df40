"""What a fit's ``check()`` returns."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from jaxsurv.core.inference import check_choice
from jaxsurv.data.messages import count
from jaxsurv.models.report import Report, Reportable
from jaxsurv.plot.paths import draw_check

if TYPE_CHECKING:
    from matplotlib.axes import Axes

MOST_NULL_PATHS = 100_000


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Check(Reportable):
    """Supremum tests of cumulative residuals. A small p-value speaks against the model.

    Attributes
    ----------
    statistic : Series
        For each test, how far its observed path strays from 0.
    p : Series
        The share of all paths, the observed one included, that stray as far. NaN where there is
        nothing to test.
    """

    statistic: pd.Series
    p: pd.Series
    _paths: dict[str, pd.DataFrame]  # for each test, a `path_frame`
    _title: str
    _notes: tuple[str, ...] = ()

    def to_frame(self) -> pd.DataFrame:
        """A row for each test, with the columns statistic and p."""
        return pd.DataFrame({"statistic": self.statistic, "p": self.p})

    def paths(self, term: str) -> pd.DataFrame:
        """The paths of one test: the column "observed", then the null paths from 1."""
        check_choice("term", term, list(self._paths))
        return self._paths[term].copy()

    def plot(
        self, term: str | None = None, ax: "Axes | None" = None, *, null_paths: int = 50
    ) -> "Axes":
        """A test's observed path over its first `null_paths`; by default, the worst test's."""
        return draw_check(self, term, ax, null_paths)

    def summary(self) -> Report:
        """The tests, as text."""
        null = next(iter(self._paths.values())).shape[1] - 1
        heading = f"{self._title} against {count(null, 'null path')}"
        return Report([heading], self.to_frame(), self._notes)


def path_frame(axis: str, grid: NDArray, observed: NDArray, null: NDArray) -> pd.DataFrame:
    """Paths along a `grid` of `g` values, which may repeat; `null` has the shape (draws, g)."""
    values, first = np.unique(grid, return_index=True)
    paths = np.vstack([observed, null])[:, first]
    return pd.DataFrame(paths.T, pd.Index(values, name=axis), ["observed", *range(1, len(paths))])
