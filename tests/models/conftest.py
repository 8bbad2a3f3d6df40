import numpy as np
import pandas as pd
import pytest

import jaxsurv as js
from tests import literal


@pytest.fixture
def pairs():
    """60 pairs of rows, with a binary `group` and a continuous `dose`."""
    log_time, event, x, weight, cluster = literal.simulate(2, 120)
    columns = {"time": np.exp(log_time), "event": event, "w": weight, "id": cluster}
    return pd.DataFrame(columns | {"group": np.where(x[:, 0], "b", "a"), "dose": x[:, 1]})


@pytest.fixture
def fit():
    """Fit a frame like `pairs`."""

    def fit(data, formula="Surv(time, event) ~ group + dose", **options):
        return js.aft(formula, data, **{"cluster": "id", "weights": "w"} | options)

    return fit
