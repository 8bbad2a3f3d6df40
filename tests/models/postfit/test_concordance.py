"""Harrell's C, against R and against a count of all pairs."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxsurv as js
from jaxsurv.data import views
from jaxsurv.data.follow_up import read_follow_up
from jaxsurv.postfit.concordance import concordance_of
from tests import literal
from tests.models.every import MODELS

EYES, CGD = (js.datasets.load(n).eval("w = 1 + id % 4 / 2") for n in ("retinopathy", "cgd"))
TIMES, RATES = "Surv(time, event) ~ trt + risk", "Surv(start, stop, event) ~ treat + age"


def count_pairs(start, stop, event, risk, weight, cluster, stratum=0):
    """C, and the root sum of squares of its derivatives in the clusters' weights."""
    start, stop, event, risk, weight, cluster, stratum = np.broadcast_arrays(
        start, stop, np.asarray(event, bool), risk, weight, cluster, stratum
    )
    time = stop[:, None]
    at_risk = (start < time) & ((stop > time) | (stop == time) & ~event)
    comparable = event[:, None] & at_risk & (stratum[:, None] == stratum)
    right = comparable * (1 + np.sign(risk[:, None] - risk)) / 2
    cluster = np.unique(cluster, return_inverse=True)[1]

    def c(change):
        w = weight * (1 + change[cluster])
        return w @ right @ w / (w @ comparable @ w)

    n = cluster.max() + 1
    return c(np.zeros(n)), np.linalg.norm(literal.derivative(c, n))


# With x <- concordance(coxph(...)), these are x$concordance and sqrt(x$var) in survival 3.5-3.
@pytest.mark.parametrize(
    ("formula", "data", "options", "expected"),
    [
        (TIMES, EYES, {}, (0.6259264295914, 0.02328002196097)),
        (
            "Surv(np.ceil(time / 6), event) ~ trt + risk",
            EYES,
            {"cluster": "id"},
            (0.6302458864855, 0.02352431734704),
        ),
        (
            TIMES,
            EYES,
            {"cluster": "id", "weights": "w", "strata": "laser"},
            (0.6263261409204, 0.02472154014056),
        ),
        (RATES, CGD, {"id": "id"}, (0.6649321565011, 0.03973934582745)),
        (
            RATES,
            CGD,
            {"id": "id", "weights": "w", "strata": "sex"},
            (0.6768369239549, 0.04328269652436),
        ),
    ],
    ids=["plain", "ties", "strata", "recurrent", "recurrent strata"],
)
@pytest.mark.filterwarnings("ignore::jaxsurv.DataWarning")
def test_coxs_is_rs(formula, data, options, expected):
    fit = js.cox(formula, data, **options)
    assert_allclose(fit.concordance(), expected, rtol=1e-10)
    assert_allclose(fit.concordance(data.iloc[::-1]), expected, rtol=1e-10)


def test_on_new_data_it_is_rs():
    # concordance(fit, newdata=new, cluster=new$id)
    found = js.cox(TIMES, EYES, cluster="id").concordance(EYES.query("id > 800"))
    assert_allclose(found, (0.6293662225423, 0.03317778808748), rtol=1e-9)


@pytest.mark.parametrize("seed", range(12))
def test_it_counts_all_pairs_under_heavy_ties_and_unequal_weights(seed):
    random, n = np.random.default_rng(seed), 30 + 5 * seed
    start = random.integers(0, 5, n) * (seed % 2)
    columns = {
        "start": start,
        "stop": start + random.integers(seed % 2, 8, n),
        "event": random.random(n) < 0.6,
        "x": random.integers(0, 2 + seed**2, n),
        "w": random.lognormal(0, 3, n),
        "id": random.integers(0, 9, n),
        "s": random.integers(0, 1 + seed % 3, n),
    }
    formula = f"Surv({'start, ' * (seed % 2)}stop, event) ~ x"
    table = read_follow_up(formula, pd.DataFrame(columns), weights="w", cluster="id", strata="s")
    expected = count_pairs(*(columns if seed % 2 else columns | {"start": -1}).values())
    found = concordance_of(views.at_risk(table), columns["x"], terminal=False)
    assert_allclose(found, expected, rtol=1e-5)


@pytest.mark.parametrize(
    "name", [name for name, m in MODELS.items() if m.is_regression and name != "gap_trend"]
)
def test_every_model_orders_its_own_events_in_its_own_direction(name, tmp_path):
    model = MODELS[name]
    data = model.data()
    model.fit(data).save(tmp_path / "fit.json")
    fit, sign = js.load(tmp_path / "fit.json"), -1 if "aft" in name else 1
    assert_allclose(fit.concordance(data), fit.concordance(), rtol=1e-12)
    if hasattr(fit, "terminal"):
        last = data.groupby("id").tail(1)
        risk = sign * fit.terminal.predict(last)
        weight = last.w if "weights" in model.options else 1
        expected = count_pairs(-1, last.stop, last.terminal, risk, weight, last.id)
        assert_allclose(fit.terminal.concordance(), expected, rtol=1e-5)
        assert_allclose(fit.terminal.concordance(data), expected, rtol=1e-5)

    if name == "gap_aft":
        data = data[(data.event == 1) | (data.start == 0)]
        data = data.assign(w=data.w / data.groupby("id").w.transform("size"))
    is_total = "start" in model.response and name != "gap_aft"
    times = (data.start, data.stop) if is_total else (-1, data.time)
    weight = data.w if "weights" in model.options else 1
    expected = count_pairs(*times, data.event, sign * fit.predict(data), weight, data.id)
    assert_allclose(fit.concordance(), expected, rtol=1e-5)
    assert fit.concordance().statistic > 0.53


def test_new_rows_with_a_missing_value_are_dropped_with_a_warning(pairs, fit):
    found = fit(pairs)
    holes = pairs.assign(dose=pairs.dose.mask(pairs.index < 2), time=pairs.time.mask(pairs.id == 5))
    with pytest.warns(js.DataWarning, match="Dropped 4 rows"):
        assert found.concordance(holes) == found.concordance(holes.dropna())


def test_data_that_cannot_be_ordered_are_refused(pairs, fit):
    found = fit(pairs)
    for data, message in [
        (pairs.assign(group="a", dose=1), "one risk"),
        (pairs.assign(time=1, event=1), "no pairs"),
        (pairs.drop(columns="w"), "no column 'w'"),
    ]:
        with pytest.raises(js.DataError, match=message):
            found.concordance(data)
    trend = MODELS["gap_trend"]
    with pytest.raises(ValueError, match="only within a subject"):
        trend.fit(trend.data()).concordance()


@pytest.mark.parametrize("part", ["formula", "terminal"])
def test_the_response_of_a_loaded_fit_runs_no_other_code(part, tmp_path):
    model, code = MODELS["huang_wang"], f"dose.to_csv({str(tmp_path / 'ran')!r})"
    fit = model.fit(data := model.data())
    changes = {
        "formula": {"formula": f"Surv(start, stop, {code}) ~ dose"},
        "terminal": {"_columns": {"id": "id", "terminal": code}},
    }
    replace(fit, **changes[part]).save(tmp_path / "fit.json")
    with pytest.raises(js.DataError, match="only the functions that a saved formula may"):
        js.load(tmp_path / "fit.json").concordance(data)
    assert not (tmp_path / "ran").exists()
