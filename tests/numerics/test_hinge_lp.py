import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import linprog

from jaxsurv.numerics.hinge_lp import Hinges, minimize_hinges, minimize_source


def loss(hinges, target, coef):
    return hinges.weight @ np.maximum(hinges.offset + hinges.direction @ coef, 0) - target @ coef


def primal_minimum(hinges, target):
    """The problem as it is written, with one variable above each hinge."""
    count, n_coef = hinges.direction.shape
    return linprog(
        np.concatenate([-target, hinges.weight]),
        A_ub=np.hstack([hinges.direction, -np.eye(count)]),
        b_ub=-hinges.offset,
        bounds=[(None, None)] * n_coef + [(0, None)] * count,
    ).fun


def problem(seed, count=300, n_coef=3, lattice=False):
    rng = np.random.default_rng(seed)
    offset, direction = rng.normal(size=count), rng.normal(size=(count, n_coef))
    if lattice:
        offset, direction = offset.round(), direction.round()
    weight = rng.exponential(size=count) * (rng.random(count) < 0.9)
    # A target that the dual can meet keeps the problem bounded.
    return Hinges(weight, offset, direction), (weight * rng.random(count)) @ direction


class Aggregate:
    """A source that lists no hinge at all, so that tangents must do all the work."""

    def __init__(self, hinges):
        self.hinges = hinges._replace(weight=hinges.weight / hinges.weight.sum())
        self.size, self.tangent = len(hinges.weight), self.hinges.tangent

    def split(self, coef, count):
        return Hinges(*(part[:0] for part in self.hinges)), self.tangent


def assert_failed(solution):
    assert not solution.converged
    assert np.isnan([*solution.coef, solution.loss, solution.gap]).all()


@settings(max_examples=60)
@given(st.integers(0, 10**6), st.integers(1, 400), st.integers(1, 6), st.booleans())
def test_the_minimum_is_that_of_the_primal_program(seed, count, n_coef, lattice):
    hinges, target = problem(seed, count, n_coef, lattice)
    solution = minimize_hinges(hinges, target=target)
    assert solution.converged
    assert solution.loss == pytest.approx(primal_minimum(hinges, target), rel=1e-9, abs=1e-10)
    assert solution.loss == pytest.approx(loss(hinges, target, solution.coef), abs=1e-10)
    assert abs(solution.gap) < 1e-9


def test_a_quantile_of_many_values():
    y = np.random.default_rng(0).normal(size=50_001)
    hinges = Hinges(np.ones_like(y), -y, np.ones((len(y), 1)))
    solution = minimize_hinges(hinges, target=np.array([10_000.5]))
    assert solution.coef[0] == pytest.approx(np.sort(y)[10_000], abs=1e-12)


def test_units_and_the_start_change_nothing():
    hinges, target = problem(1)
    expected = minimize_hinges(hinges, target=target).coef
    unit = np.array([1e-9, 1.0, 1e7])
    scaled = Hinges(hinges.weight * 1e-12, hinges.offset * 1e5, hinges.direction * unit)
    solution = minimize_hinges(scaled, target=target * unit * 1e-12, start=1e8 / unit)
    np.testing.assert_allclose(solution.coef * unit / 1e5, expected, rtol=1e-9)


def test_tangents_alone_reach_the_minimum():
    source = Aggregate(problem(2)[0])
    solution = minimize_source(source, np.zeros(3))
    assert solution.loss == pytest.approx(primal_minimum(source.hinges, np.zeros(3)), rel=1e-9)


def test_the_iteration_cap_is_a_failure():
    solution = minimize_source(Aggregate(problem(2)[0]), np.zeros(3), max_iterations=2)
    assert_failed(solution)
    assert solution.iterations == 2


@pytest.mark.parametrize("target", [-1e-6, 2 + 1e-6, 50.0])
def test_an_unbounded_problem_is_a_failure(target):
    hinges = Hinges(np.ones(2), np.array([1.0, -1.0]), np.ones((2, 1)))
    assert_failed(minimize_hinges(hinges, target=np.array([target])))


@pytest.mark.parametrize(
    ("part", "value"),
    [("weight", -1.0), ("weight", np.nan), ("offset", np.inf), ("direction", np.nan)],
)
def test_bad_hinges_are_a_failure(part, value):
    hinges, target = problem(3)
    getattr(hinges, part)[hinges.weight.argmax()] = value
    assert_failed(minimize_hinges(hinges, target=target))


def test_a_bad_start_or_target_is_a_failure():
    hinges, _ = problem(3)
    assert_failed(minimize_hinges(hinges, start=np.full(3, np.nan)))
    assert_failed(minimize_hinges(hinges, target=np.full(3, np.inf)))
