import numpy as np
import pandas as pd
import pytest

from jaxsurv.data import views
from jaxsurv.data.follow_up import read_follow_up
from jaxsurv.errors import DataError

N = 50_000  # a dummy for each row would need 20 GB


@pytest.mark.parametrize(
    ("right", "message"),
    [
        ("x + " * 6_000 + "x", "over 20,000 characters"),
        ("*".join(f"I(x**{k})" for k in range(40)), "over 1,000 coefficients"),
        (f"({' + '.join(f'I(x**{k})' for k in range(40))})**99", "over 1,000 coefficients"),
        ("C(id)", "over 1,000 coefficients"),
        ("C(id + 1)", "over 1,000 coefficients"),
        ("label", "over 1,000 coefficients"),
        ("C(k):C(j)", "over 1,000 coefficients"),
        ("bs(x, df=100000)", "over 1,000 coefficients"),
    ],
    ids=lambda text: text[:20],
)
def test_a_formula_past_a_limit_is_refused(right, message):
    ids = np.arange(N)
    columns = {"x": ids / N, "id": ids, "k": ids % 200, "j": ids // 200}
    data = pd.DataFrame(columns).assign(time=ids + 1, event=1, label=pd.Categorical(ids))
    with pytest.raises(DataError, match=message):
        views.times(read_follow_up(f"Surv(time, event) ~ {right}", data))
