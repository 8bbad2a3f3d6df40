import numpy as np
from numpy.testing import assert_allclose

from jaxsurv.numerics.tally import Tally


def test_counts_equal_those_of_a_table_of_times_by_rows():
    random = np.random.default_rng(0)
    start, weight, event = random.integers(0, 4, 30), random.random(30), random.random(30) < 0.6
    stop = start + random.integers(1, 5, 30)
    for entry in start, None:
        tally = Tally(stop, weight, entry)
        time = tally.time[:, None]
        at_risk = ((time <= stop) & (entry is None or start < time)) @ weight
        events = (time == stop) @ (weight * event)
        assert_allclose(tally.at_risk, at_risk)
        assert_allclose(tally.survival(event), 1 - events / at_risk, atol=1e-15)
