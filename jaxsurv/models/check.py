"""What a fit's ``check()`` returns."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from jaxsurv.core.inference import check_choice
from jaxsurv.data.messages import count
from jaxsurv.models.report import Report, Reportable


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Check(Reportable):
    """Supremum tests of cumulative residuals. A small p-value speaks against a term's form.

    Attributes
    ----------
    statistic : Series
        For each term, how far its observed path strays from 0.
    p : Series
        The share of all paths, the observed one included, that stray as far. NaN for a term with
        only two values, which fit any form.
    """

    statistic: pd.Series
    p: pd.Series
    _grid: NDArray[np.float64]  # (terms, points)
    _paths: NDArray[np.float64]  # (1 + null paths, terms, points)

    def to_frame(self) -> pd.DataFrame:
        """A row for each term, with the columns statistic and p."""
        return pd.DataFrame({"statistic": self.statistic, "p": self.p})

    def paths(self, term: str) -> pd.DataFrame:
        """A term's paths along its values: the column "observed", then the null paths from 1."""
        check_choice("term", term, list(self.p.index))
        which = list(self.p.index).index(term)
        values, first = np.unique(self._grid[which], return_index=True)
        names = ["observed", *range(1, len(self._paths))]
        return pd.DataFrame(self._paths[:, which, first].T, pd.Index(values, name=term), names)

    def summary(self) -> Report:
        """The tests, as text."""
        heading = f"Cumulative residuals against {count(len(self._paths) - 1, 'null path')}"
        notes = ["A term with only two values fits any form, and has no p-value."]
        return Report([heading], self.to_frame(), notes if self.p.isna().any() else [])
