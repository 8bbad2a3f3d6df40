from functools import cache, partial

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.optimize import root

from jaxsurv import core
from jaxsurv.numerics.solvers import Local, Newton, Optax, as_solver, bisect, inverse, iterate
from tests.core.samples import assert_close, censored_pairs, stacked

pytestmark = pytest.mark.usefixtures("x64")

SOLVERS = {"newton": "newton", "lbfgs": "lbfgs", "adam": "adam", "raw": optax.sgd(0.3, 0.5)}
BOWL, TWIST = np.array([[1.0, 0.4], [0.4, 2.0]]), np.array([[1.0, 0.9], [-0.5, 1.0]])


def of_loss(loss, x):
    return Local(loss(x), jax.grad(loss)(x), jax.hessian(loss)(x), jnp.ones_like(x))


def of_equation(equation, x):
    return Local(None, equation(x), jax.jacfwd(equation)(x), jnp.ones_like(x))


def bounded_pull(target, x):
    """A convex loss with the gradient tanh(Bx)B - target: it has no minimum for a far target."""
    return of_loss(lambda x: jnp.logaddexp(BOWL @ x, -BOWL @ x).sum() - target @ x, x)


def twisted(target, x):
    """No gradient of anything, and without a root for a far target."""
    return of_equation(lambda x: jnp.tanh(TWIST @ x) - target, x)


@cache
def batch_solver(name, problem):
    solver = as_solver(SOLVERS[name])
    return jax.jit(jax.vmap(lambda target, start: solver.solve(partial(problem, target), start)))


def solve_one(evaluate, start, solver="newton"):
    return jax.jit(partial(as_solver(solver).solve, evaluate))(np.array(start, float))


@pytest.mark.parametrize("name", SOLVERS)
@pytest.mark.parametrize("problem", [bounded_pull, twisted])
def test_each_member_of_a_batch_gets_its_own_root_and_flag(name, problem):
    targets = np.array([[0.3, -0.2], [5.0, 0.0], [-0.4, 0.5], [np.nan, 0.0]])
    found = batch_solver(name, problem)(targets, np.zeros((4, 2)))
    assert found.converged.tolist() == [True, False, True, False]
    for i in (0, 2):
        if problem is twisted:
            wanted = np.linalg.solve(TWIST, np.arctanh(targets[i]))
        else:
            wanted = np.linalg.solve(BOWL, np.arctanh(np.linalg.solve(BOWL, targets[i])))
        np.testing.assert_allclose(found.x[i], wanted, atol=1e-9)
    assert found.steps[3] == 1


@given(seed=st.integers(0, 1000))
def test_newton_finds_a_minimum_from_where_full_steps_diverge(seed):
    starts = np.random.default_rng(seed).uniform(-4, 4, (4, 2))
    found = batch_solver("newton", bounded_pull)(np.zeros((4, 2)), starts)
    assert found.converged.all()
    np.testing.assert_allclose(found.x, 0, atol=1e-12)


def test_newton_descends_where_the_loss_is_not_convex():
    def valley(x):
        return 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2

    found = solve_one(partial(of_loss, valley), [-1.2, 3.0])
    assert found.converged
    np.testing.assert_allclose(found.x, 1, atol=1e-12)


def test_newton_backs_out_of_where_the_equation_is_undefined():
    def equation(x):
        return jnp.log(x) + x / 10

    found = solve_one(partial(of_equation, equation), [30.0])
    assert found.converged
    np.testing.assert_allclose(found.x, root(lambda x: np.log(x) + x / 10, 1, tol=1e-13).x)


@pytest.mark.parametrize("solver", [Newton(max_steps=3), Optax(optax.sgd(0.1), max_steps=3)])
def test_a_saddle_is_no_minimum_and_the_steps_are_capped(solver):
    found = solve_one(partial(of_loss, lambda x: x[0] ** 2 - x[1] ** 2), [0.0, 0.0], solver)
    assert not found.converged
    assert found.steps == 3


@pytest.mark.parametrize("solver", ["newton", "adam"])
def test_a_nan_start_ends_the_search_even_if_the_value_hides_it(solver):
    def steps(x):
        return Local(None, jnp.where(x > 0, 1.0, -1.0), jnp.eye(1), jnp.ones(1))

    found = solve_one(steps, [np.nan], solver)
    assert not found.converged
    assert found.steps == 1


def test_names_give_one_solver_each_and_others_are_refused():
    assert as_solver("lbfgs") is as_solver("lbfgs")
    for wrong in ("bfgs", None, optax.adam):
        with pytest.raises(ValueError, match="solver must be 'newton'"):
            as_solver(wrong)


@cache
def gehan_fits(name):
    samples = [censored_pairs(seed, 40) for seed in range(3)]
    samples[1] = samples[1]._replace(event=samples[1].event * samples[1].x[:, 0])  # infinite
    return jax.jit(jax.vmap(partial(core.fit_gehan, solver=SOLVERS[name])))(stacked(samples))


@pytest.mark.parametrize("name", ["lbfgs", "adam", "raw"])
def test_every_solver_gives_newtons_gehan_fits(name):
    found, wanted = gehan_fits(name), gehan_fits("newton")
    assert found.converged.tolist() == wanted.converged.tolist() == [True, False, True]
    assert np.isnan(found.coef[1]).all()
    assert (found.iterations != wanted.iterations)[::2].all()
    assert_close(found.coef[::2], wanted.coef[::2], 1e-7)
    assert_close(found.cov[::2], wanted.cov[::2], 1e-4)  # taken within 1e-5 SE of the root


def test_newton_does_not_cycle_on_a_nearly_kinked_loss():
    samples = stacked([censored_pairs(seed) for seed in range(200)])
    samples = samples._replace(x=samples.x / [1, 500], weight=None)
    fits = jax.jit(lambda s: jax.lax.map(partial(core.fit_gehan, smoothing="identity"), s))(samples)
    assert fits.converged.all()


def test_bisection_finds_where_a_step_function_crosses_zero():
    points = np.random.default_rng(0).normal(size=(101, 2))
    found = bisect(lambda x: jnp.sign(x[None] - points).sum(axis=0), jnp.ones(2), jnp.ones(2), 1e-9)
    assert_allclose(found, np.median(points, axis=0), atol=1e-8)


def test_a_tail_that_fades_to_zero_is_no_root():
    assert np.isnan(bisect(lambda x: jnp.maximum(x, 0), jnp.ones(1), jnp.ones(1), 1e-9)).all()


@pytest.mark.usefixtures("either_tuning")
@given(seed=st.integers(0, 1000))
def test_the_inverse_is_accurate_in_any_units_of_the_rows(seed):
    rng = np.random.default_rng(seed)
    matrix = rng.permutation(rng.normal(size=(4, 4)) + 5 * np.eye(4))
    rows, columns = 10.0 ** rng.integers(-30, 30, (4, 1)), 10.0 ** rng.integers(-2, 3, (1, 4))
    found = columns.T * np.array(inverse(rows * matrix * columns)) * rows.T
    np.testing.assert_allclose(found, np.linalg.inv(matrix), atol=1e-11)


@pytest.mark.usefixtures("either_tuning")
def test_second_derivatives_match_those_of_jax():
    matrix = np.array([[0.0, 2.0], [-1.0, 3.0]])
    found, wanted = (jax.jit(jax.hessian(f))(matrix) for f in (inverse, jnp.linalg.inv))
    np.testing.assert_allclose(found, wanted, atol=1e-13)


def test_an_iteration_gives_its_fixed_point_or_nan():
    def heron(x):
        step = (x - 2 / x) / 2
        return x - step, step

    assert_allclose(iterate(heron, jnp.array([1.0, 50.0]), 1e-8), 2**0.5, rtol=1e-15)
    assert np.isnan(iterate(heron, jnp.array([1.0, 50.0]), 1e-8, max_steps=5)).all()
