"""The size for a wanted power, from simulated counts."""

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from scipy import stats

import jaxsurv as js

SIZES = np.array([100, 300, 600, 1000, 2000, 8000])
TRUE_SIZE = ((1.959964 + 0.841621) / 0.1) ** 2


def simulated(seed, sizes=SIZES):
    """A z test of an effect of 0.1 standard deviations."""
    power = stats.norm.sf(1.959964 + np.outer([-1, 1], 0.1 * np.sqrt(sizes))).sum(axis=0)
    index = pd.MultiIndex.from_product([["$z$"], [1], sizes], names=["model", "arm", "n"])
    counts = pd.DataFrame(0, index, ["recurrences", "deaths", "adverse", "failed"])
    counts["significant"] = np.random.default_rng(seed).binomial(1000, power)
    settings = {"alpha": 0.05, "target": 0.8, "replicates": 1000, "seed": seed}
    return js.Power(trial={"rate": 1.0}, notes=(), _counts=counts, **settings)


def test_the_limits_of_the_size_cover_the_true_one():
    sizes = pd.concat(simulated(seed).size() for seed in range(100))
    assert abs(sizes.n.mean() - TRUE_SIZE) < 3 * sizes.n.sem()
    assert ((sizes.lower < TRUE_SIZE) & (sizes.upper > TRUE_SIZE)).mean() > 0.9
    assert (sizes.upper - sizes.lower).mean() < 5.5 * sizes.n.std()


@pytest.mark.parametrize(
    ("sizes", "remedy"),
    [([100, 300], "larger sizes"), ([1200, 1500], "smaller sizes"), ([100, 8000], "more trials")],
)
def test_a_size_is_not_extrapolated(sizes, remedy):
    found = simulated(0, np.array(sizes))
    with pytest.warns(js.DataWarning, match=f"where the power is 0.8. Simulate {remedy}"):
        assert found.size().isna().all(axis=None)
    assert remedy in " ".join(str(found).split())


def test_it_is_saved_tabled_and_drawn(tmp_path):
    found = simulated(0)
    found.save(tmp_path / "power.json")
    loaded, n = js.load(tmp_path / "power.json"), found.size().n.item()
    assert loaded.table("csv") == found.table("csv")
    assert f" {n:.0f} " in loaded.table("markdown")
    assert loaded.size(0.9).n.item() > n
    ax = loaded.plot(Figure().subplots())
    assert [text.get_text() for text in ax.get_legend().get_texts()] == [rf"\$z\$: n = {n:.0f}"]
    assert [n, 0.8] in ax.lines[-1].get_xydata().tolist()
