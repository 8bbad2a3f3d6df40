"""Each family's derivatives against secants over steps that reorder many rows, or their refusal.

A tiny step holds the order of the rows fixed, and so shares the blind spot of autodiff.
"""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.stats import kendalltau

from jaxsurv import core
from tests.core.recurrent.literal import simulate
from tests.core.samples import censored_pairs
from tests.core.trend.literal import histories, pairs_of

pytestmark = pytest.mark.usefixtures("x64", "unoptimised")

RANKS, JOINT, GAPS = censored_pairs(0, 120), simulate(0, n=120), pairs_of(histories(0, 60))
TIME, GROUP = np.exp(RANKS.log_time), RANKS.x[:, 0]
COX = core.CoxSample(TIME, *RANKS[1:], start=TIME / 10)
ADDITIVE = core.AdditiveSample(TIME, RANKS.event, RANKS.x, weight=RANKS.weight, start=TIME / 10)
GAPS = GAPS._replace(weight=np.ones(len(GAPS.later)))
OWN = JOINT.x[:, 0]

# For each array, the change in a step of 1. All are tied to the outcome, so as to move the fit.
ROWS = {"x": np.outer(np.tanh(RANKS.log_time), [1, 1]) / 2, "weight": GROUP * RANKS.event}
SUBJECTS = {"x": np.outer(np.tanh(JOINT.exit), [1, 1]) / 2, "weight": OWN * (JOINT.exit < 1)}
EARLIER = {"time": -JOINT.time * OWN[JOINT.subject]}
BOTH = {"exit": -JOINT.exit * OWN} | EARLIER
LENGTHS = {name: getattr(GAPS, name) * 1.0 for name in ("earlier", "later", "remaining", "change")}


def each(changes):
    return [{name: change} for name, change in changes.items()]


def recurrent(model, kernel="logrank-gehan"):
    return partial(core.fit_recurrent_aft, terminal_model=model, kernel=kernel)


PROMISED = {
    "gehan": (core.fit_gehan, RANKS, each(ROWS | {"log_time": GROUP})),
    "cox": (core.fit_cox, COX, each(ROWS)),
    "additive": (core.fit_additive, ADDITIVE, each({"fixed": ROWS["x"], "weight": ROWS["weight"]})),
    "trend": (core.fit_gap_trend, GAPS, each(LENGTHS | {"weight": GAPS.later > GAPS.earlier})),
    "huang-wang": (core.fit_huang_wang, JOINT, each(SUBJECTS)),
    "terminal aft": (recurrent("aft"), JOINT, [*each(SUBJECTS), EARLIER, BOTH]),
    "terminal ph": (recurrent("ph"), JOINT, [*each(SUBJECTS), EARLIER]),
}
# Times are only ever shortened, so that no recurrence falls after its exit.
START, END = 0.0, 0.3


def moved(sample, changes, steps):
    for change, step in zip(changes, steps, strict=True):
        sample = sample._replace(**{k: getattr(sample, k) + step * v for k, v in change.items()})
    return sample


def secants_and_slopes(fit, sample, changes):
    """For each change, the secant and the mean derivative along it, and the standard errors."""

    @jax.jit
    def along(steps, direction):
        def outputs(steps):
            found = fit(moved(sample, changes, steps))
            return found.coef, jnp.sqrt(jnp.diag(found.cov))

        return jax.jvp(outputs, (steps,), (direction,), has_aux=True)

    for direction in np.eye(len(changes)):
        points = [along(step * direction, direction) for step in np.linspace(START, END, 9)]
        coef, slope, se = map(np.array, zip(*points, strict=True))
        yield coef[-1] - coef[0], np.trapezoid(slope, dx=(END - START) / 8, axis=0), se[0]


@pytest.mark.parametrize("family", PROMISED)
def test_a_promised_derivative_adds_up_to_a_wide_secant(family):
    for secant, integral, se in secants_and_slopes(*PROMISED[family]):
        assert np.abs((integral - secant) / se).max() < 0.02 * np.abs(secant / se).max()


def test_the_steps_do_reorder_the_rows():
    assert kendalltau(RANKS.log_time, RANKS.log_time + END * GROUP).statistic < 0.95
    assert kendalltau(JOINT.time, JOINT.time + END * EARLIER["time"]).statistic < 0.95


@pytest.mark.parametrize(
    ("fit", "sample", "field"),
    [
        *[(core.fit_cox, COX, field) for field in ("time", "start")],
        *[(core.fit_additive, ADDITIVE, field) for field in ("time", "start")],
        *[(core.fit_huang_wang, JOINT, field) for field in ("time", "exit")],
        *[(recurrent(model), JOINT, "exit") for model in ("ph", "po")],
    ],
)
def test_a_derivative_in_the_times_of_risk_sets_is_refused(fit, sample, field):
    def coefficient(values):
        return fit(sample._replace(**{field: values})).coef[0]

    with pytest.raises(TypeError, match="no derivative in the times"):
        jax.eval_shape(jax.grad(coefficient), getattr(sample, field))


def test_the_additive_loss_refuses_one_in_the_end_of_follow_up():
    with pytest.raises(TypeError, match="no derivative in the times"):
        jax.grad(lambda tau: core.additive_loss(np.zeros(2), ADDITIVE, tau=tau))(2.0)
