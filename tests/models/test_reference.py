"""Real data against R's aftgee 1.2.1, a dense NumPy fit, and the linear program on all pairs."""

import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxsurv as js

# I/n is far from the covariance for most real covariates, such as age in years.
pytestmark = pytest.mark.filterwarnings(
    "ignore:The smoothing matrix is far", "ignore:.*limits tend to be too narrow"
)


def cgd(**options):
    data = js.datasets.load("cgd")
    return js.gap_aft("Surv(start, stop, event) ~ treat + age", data, id="id", **options)


def kidney(**options):
    data = js.datasets.load("kidney")
    return js.aft("Surv(time, event) ~ age + I(sex == 'female')", data, cluster="id", **options)


def retinopathy(**options):
    data = js.datasets.load("retinopathy")
    return js.aft("Surv(time, event) ~ trt * adult + risk", data, cluster="id", **options)


# The coefficients are aftsrr(..., rankWeights = "gehan", eqType = "is"), solved to 1e-10.
@pytest.mark.parametrize(
    ("model", "coef", "se"),
    [
        (cgd, [1.450107632, 0.04432034834], [0.5784350016, 0.02666466707]),
        (kidney, [-0.001237104172, 1.522001852], [0.01382596796, 0.4178617819]),
        (
            retinopathy,
            [0.5058192017, -0.3746674881, -0.219478034, 1.095824755],
            [0.2751725743, 0.2775130516, 0.08520385831, 0.4128644287],
        ),
    ],
)
def test_identity_smoothing_equals_aftgee(model, coef, se):
    fit = model(smoothing="identity")
    assert_allclose(fit.coef, coef, rtol=1e-7)
    assert_allclose(fit.se, se, rtol=1e-7)


@pytest.mark.parametrize(
    ("model", "coef", "se", "loss"),
    [
        (cgd, [1.277015443, 0.03530032191], [0.4956909396, 0.02028750396], 0.2831065917),
        (kidney, [-0.006885843552, 1.509265049], [0.008812582361, 0.3841157864], 0.4350195267),
        (
            retinopathy,
            [0.5185850356, -0.3816235962, -0.2226399229, 1.109172414],
            [0.2724712426, 0.2808052633, 0.08556711227, 0.4149267168],
            0.368760436,
        ),
    ],
)
def test_adaptive_and_exact_fits_equal_the_literal_ones(model, coef, se, loss):
    fit = model()
    assert_allclose(fit.coef, coef, rtol=1e-6)
    assert_allclose(fit.se, se, rtol=1e-6)
    assert_allclose(model(method="exact").details["loss"], loss, rtol=1e-9)


def test_every_case_of_the_reference_material(shared):
    cases = json.loads((shared / "reference" / "cases.json").read_text())
    cases = [case for case in cases if case["function"] in ("aft", "gap_aft")]
    assert len(cases) > 30
    for case in cases:
        data = pd.read_csv(shared / "reference" / "data" / f"{case['data']}.csv")
        fit = getattr(js, case["function"])(case["formula"], data, **case["options"])
        found = {"coef": fit.coef, "se": fit.se, "loss": fit.details.get("loss", np.nan)}
        for name, value in case["expect"].items():
            assert_allclose(found[name], value, rtol=1e-9 if name == "loss" else 1e-5, err_msg=case)
