"""What a fit's ``check()`` returns."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray

from jaxsurv.data.messages import count
from jaxsurv.options import check_choice
from jaxsurv.output.tables import Report
from jaxsurv.plot.curves import draw_check
from jaxsurv.postfit.report import Reportable

if TYPE_CHECKING:
    from matplotlib.axes import Axes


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
    _saved_as = "check"

    def to_frame(self) -> pd.DataFrame:
        """Return a row for each test, with the columns statistic and p."""
        return pd.DataFrame({"statistic": self.statistic, "p": self.p})

    def paths(self, term: str) -> pd.DataFrame:
        """Return the paths of one test: the column "observed", and then the null paths from 1."""
        check_choice("term", term, list(self._paths))
        return self._paths[term].copy()

    def plot(
        self, term: str | None = None, ax: "Axes | None" = None, *, null_paths: int = 50
    ) -> "Axes":
        """Draw a test's observed path over some null paths. The default is the worst test."""
        return draw_check(self, term, ax, null_paths)

    def summary(self) -> Report:
        """Show the tests as a table."""
        null = next(iter(self._paths.values())).shape[1] - 1
        heading = f"{self._title} against {count(null, 'null path')}"
        return Report([heading], self.to_frame(), self._notes)


def check_of(
    title: str,
    paths: dict[str, pd.DataFrame],
    statistic: ArrayLike,
    p: ArrayLike,
    note: str = "",
    notes: tuple[str, ...] = (),
) -> Check:
    """Collect the tests of a fit's terms. The `note` explains any p-value that is NaN."""
    names = pd.Index(list(paths), name="term")
    return Check(
        statistic=pd.Series(np.array(statistic), names, name="statistic"),
        p=pd.Series(np.array(p), names, name="p"),
        _paths=paths,
        _title=title,
        _notes=(*notes, note) if note and np.isnan(p).any() else notes,
    )


def path_frame(axis: str, grid: NDArray, observed: NDArray, null: NDArray) -> pd.DataFrame:
    """Table paths along a `grid` of g values, which may repeat. `null` has a row for each draw."""
    values, first = np.unique(grid, return_index=True)
    paths = np.vstack([observed, null])[:, first]
    return pd.DataFrame(paths.T, pd.Index(values, name=axis), ["observed", *range(1, len(paths))])
