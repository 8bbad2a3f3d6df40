"""From checked rows to the arrays of the core, and back to what each step of the fit holds."""

from typing import Any

import jax
import numpy as np
import pandas as pd
from numpy.typing import NDArray

from jaxsurv.core.cox.equation import CoxData
from jaxsurv.core.cox.fit import CoxSample
from jaxsurv.data.risk_rows import RiskRows
from jaxsurv.numerics.padding import ladder, pad
from jaxsurv.numerics.risk_sets import RiskSets, risk_sets


class Arrays(CoxSample):
    """A sample less its strata's `centres`, with rows of weight 0 up to a rung of the ladder."""

    @classmethod
    def of(cls, rows: RiskRows) -> "Arrays":
        x = rows.x - centres(rows)[0 if rows.stratum is None else rows.stratum]
        columns = rows.time, rows.event * 1.0, x, rows.weight, rows.cluster
        size = ladder(len(x))
        return jax.tree.map(lambda a: pad(a, size), cls._make([*columns, rows.start, rows.stratum]))

    @property
    def sets(self) -> RiskSets:
        return risk_sets(self.time, self.start, self.stratum)

    def data(self, offset: NDArray[np.float64] | None = None) -> CoxData:
        padded: Any = None if offset is None else pad(offset, len(self.x))
        return CoxData(self.sets, self.event, self.x, padded)


def centres(rows: RiskRows) -> NDArray[np.float64]:
    """The mean covariates of each stratum, or of the only one."""
    if rows.stratum is None:
        return rows.x.mean(axis=0, keepdims=True)
    return pd.DataFrame(rows.x).groupby(rows.stratum).mean().to_numpy()
