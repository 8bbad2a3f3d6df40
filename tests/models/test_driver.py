"""What every model gets from its description, and from the driver that runs it."""

import inspect
import pickle
from unittest.mock import Mock

import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxsurv as js
from jaxsurv.models.catalogue import models
from jaxsurv.study.estimators import ESTIMATORS
from tests.models.every import MODELS, histories

REGRESSIONS = [n for n, model in MODELS.items() if model.is_regression and n != "cox_frailty"]


@pytest.mark.parametrize("name", models())
def test_a_function_documents_and_checks_each_option_before_it_reads_the_data(name):
    function, required = getattr(js, name), MODELS[name].options
    assert pickle.loads(pickle.dumps(function)) is function
    with pytest.raises(
        TypeError, match=rf"^{name}\(\) got an unexpected keyword argument 'colour'"
    ):
        function("", None, **required, colour=1)
    assert "{options}" not in function.__doc__
    for option in list(inspect.signature(function).parameters)[2:]:
        assert f"\n{option} : " in function.__doc__
        if choices := models()[name].options()[option].option.choices:
            with pytest.raises(ValueError, match=f"{option} must be one of '{choices[0]}'"):
                function("", None, **required | {option: "unknown"})


def test_a_column_that_a_model_needs_cannot_be_none():
    with pytest.raises(js.DataError, match="gap_aft needs id"):
        js.gap_aft("Surv(stop, event) ~ dose", histories(), id=None)


@pytest.mark.parametrize("name", REGRESSIONS)
def test_every_part_of_a_saved_fit_codes_new_data_and_has_the_influences_of_its_cov(name, tmp_path):
    model = MODELS[name]
    data = model.data()
    model.fit(data).save(tmp_path / "fit.json")
    fit = js.load(tmp_path / "fit.json")
    for part in [fit, fit.terminal] if isinstance(fit, js.JointResult) else [fit]:
        new = part._rows.design.matrix(data.head(3))
        assert_allclose(new, np.column_stack([data.group == "b", data.dose])[:3])
        influence = part.influence(corrected=True)
        assert_allclose(influence.T @ influence, part.cov, rtol=1e-10)


def test_the_number_of_nodes_is_settled_before_resampling(monkeypatch):
    real = js.core.fit_additive

    def inaccurate_at_first(sample, *, nodes, **options):
        found = real(sample, **options)
        return found._replace(details=found.details | {"error": 1.0 * (nodes == 16)})

    spy = Mock(side_effect=inaccurate_at_first)
    monkeypatch.setattr(js.core, "fit_additive", spy)
    options = {"random": "dose", "frailty_variance": 1e-9, "variance": "score-bootstrap"}
    model = MODELS["additive_hazards"]
    fit = model.fit(histories().query("start == 0"), model.formula("group"), **options)
    calls = [c.kwargs for c in spy.call_args_list if "frailty_variance" in c.kwargs]
    expected = [(16, "sandwich"), (32, "sandwich"), (32, "score-bootstrap")]
    assert [(call["nodes"], call["variance"]) for call in calls] == expected
    assert fit.details["nodes"] == 32


@pytest.mark.parametrize("name", ESTIMATORS)
def test_an_estimator_reaches_a_worker(name):
    assert pickle.loads(pickle.dumps(ESTIMATORS[name]())) == ESTIMATORS[name]()
