"""One interface to damped Newton and to optax, for losses and for equations without one.

Nothing here raises on failure: a solver returns a flag, so it works under ``jit`` and ``vmap``.
Every solver stops by the same rule, when the Newton step is small on the problem's own scale, and
then takes that step.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsurv.numerics.inverse import inverse


class Local(NamedTuple):
    """What a solver needs to know of a problem at one point."""

    loss: Array | None  # None for an equation that is no gradient
    value: Array  # (p,) to be made 0
    slope: Array  # (p, p) its derivative
    scale: Array  # (p,) the unit in which steps are judged
    extra: Any = None  # handed back from the last point


class Solution(NamedTuple):
    """Where a solver ended."""

    x: Array
    converged: Array
    steps: Array
    local: Local  # at the last point evaluated, within the tolerance of x


Evaluate = Callable[[Array], Local]


@dataclass(frozen=True)
class Newton:
    """Newton's method, with steps shortened until they make progress.

    Parameters
    ----------
    tolerance : float
        Stop when the step is below this many standard errors.
    max_steps : int
        Give up after this many evaluations.
    """

    tolerance: float = 1e-8
    max_steps: int = 100

    def solve(self, evaluate: Evaluate, start: Array) -> Solution:
        """Find a minimum of the loss or, without one, a root, from `start`."""

        class State(NamedTuple):
            best: Solution
            gain: Array
            length: Array

        def unfinished(state: State) -> Array:
            possible = jnp.isfinite(state.gain).all() & (state.length > 1e-20)
            return ~state.best.converged & (state.best.steps < self.max_steps) & possible

        # The start is the first trial, so the problem is compiled only once.
        def try_step(state: State) -> State:
            best, gain, length = state
            step = gain @ best.local.value
            trial = best.x - length * step
            local = evaluate(trial)
            next_gain, converged = _newton(trial, local, self.tolerance)
            better = _is_progress(best.local, gain, local) & jnp.isfinite(next_gain).all()
            steps = best.steps + 1
            accepted = State(Solution(trial, converged, steps, local), next_gain, first.length)
            rejected = State(best._replace(steps=steps), gain, length / 4)
            return _select((best.steps == 0) | better, accepted, rejected)

        evaluate = jax.jit(evaluate)
        blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(evaluate, start))
        unsolved = Solution(start, jnp.array(False), jnp.int32(0), blank)
        first = State(unsolved, blank.slope, jnp.ones((), start.dtype))
        best, gain, _ = lax.while_loop(unfinished, try_step, first)
        return _close(best, gain)


@dataclass(frozen=True)
class Optax:
    """Any optax optimiser. For an equation without a loss, it minimises the squared value.

    Parameters
    ----------
    optimiser : optax.GradientTransformation
        Such as ``optax.lbfgs()`` or ``optax.adam(0.05)``.
    tolerance : float
        Stop when the Newton step is below this many standard errors.
    max_steps : int
        Give up after this many updates.
    """

    optimiser: Any
    tolerance: float = 1e-5
    max_steps: int = 5000

    def solve(self, evaluate: Evaluate, start: Array) -> Solution:
        """Find a minimum of the loss or, without one, a root, from `start`."""
        import optax  # slow to import, and most fits never need it

        optimiser = optax.with_extra_args_support(self.optimiser)
        evaluate = jax.jit(evaluate)
        first = evaluate(start)
        first_gain = inverse(first.slope)

        def loss_and_gradient(local: Local) -> tuple[Array, Array]:
            if local.loss is not None:
                return local.loss, local.value
            # Dividing by the first slope puts the equations on the scale of the parameters.
            distance = first_gain @ local.value
            return distance @ distance / 2, distance @ first_gain @ local.slope

        @jax.custom_jvp
        def objective(x: Array) -> Array:
            return loss_and_gradient(evaluate(x))[0]

        @objective.defjvp
        def _(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
            loss, gradient = loss_and_gradient(evaluate(*primals))
            return loss, gradient @ tangents[0]

        def visit(x: Array, steps: Array, local: Local) -> Solution:
            return Solution(x, _newton(x, local, self.tolerance)[1], steps, local)

        def unfinished(state: tuple[Solution, Any]) -> Array:
            now = state[0]
            possible = jnp.isfinite(now.local.value + now.x).all()  # a NaN need not show in both
            return ~now.converged & (now.steps < self.max_steps) & possible

        def update(state: tuple[Solution, Any]) -> tuple[Solution, Any]:
            now, memory = state
            loss, gradient = loss_and_gradient(now.local)
            change, memory = optimiser.update(
                gradient, memory, now.x, value=loss, grad=gradient, value_fn=objective
            )
            x = optax.apply_updates(now.x, change)
            return visit(x, now.steps + 1, evaluate(x)), memory

        state = visit(start, jnp.int32(1), first), optimiser.init(start)
        last, _ = lax.while_loop(unfinished, update, state)
        return _close(last, _newton(last.x, last.local, self.tolerance)[0])


Solver = Newton | Optax


def as_solver(choice: Any) -> Solver:
    """Accept "newton", "lbfgs", "adam", an optax optimiser, or a `Newton` or `Optax`."""
    if isinstance(choice, Solver):
        return choice
    if hasattr(choice, "init") and hasattr(choice, "update"):
        return Optax(choice)
    if choice in ("newton", "lbfgs", "adam"):
        return _named(choice)
    raise ValueError(
        f"solver must be 'newton', 'lbfgs', 'adam' or an optax optimiser, not {choice!r}"
    )


@cache  # the same object each time, so that jit does not compile again
def _named(name: str) -> Solver:
    if name == "newton":
        return Newton()
    import optax

    if name == "lbfgs":
        return Optax(optax.lbfgs())
    return Optax(optax.adam(optax.exponential_decay(0.05, 1000, 0.1)))


def attainable(tolerance: float, like: Array) -> float:
    """The tolerance, raised to what rounding allows in the precision of `like`."""
    return max(tolerance, 1e4 * float(jnp.finfo(like.dtype).eps))


def _newton(x: Array, local: Local, tolerance: float) -> tuple[Array, Array]:
    """The gain, which turns the value into the step to subtract; and whether to stop."""
    eps = jnp.finfo(x.dtype).eps
    singular = eps**0.8  # collinear data leave a slope that is regular by rounding alone
    if local.loss is None:
        gain = inverse(local.slope)
        # This condition number depends on the units of neither the equations nor the unknowns.
        proper = jnp.abs(gain * local.slope.T).sum() * singular < 1
    else:
        # With negative curvatures turned positive, the step descends where the loss is not convex.
        diagonal = jnp.abs(jnp.diag(local.slope))
        unit = lax.rsqrt(jnp.where(diagonal > 0, diagonal, 1))[:, None]
        axes, curvature = lax.linalg.eigh(unit * local.slope * unit.T)
        axes *= unit * lax.rsqrt(jnp.maximum(jnp.abs(curvature), 10 * eps))[None, :]
        gain, proper = axes @ axes.T, curvature > singular
    allowed = attainable(tolerance, x) * local.scale + 4 * eps * jnp.abs(x)
    small = (jnp.abs(gain @ local.value) <= allowed) & jnp.isfinite(allowed)
    # A value or a point that is NaN spoils the gain, which ends the search.
    return gain + 0 * (local.value + x)[None, :], (proper & small).all()


def _close(last: Solution, gain: Array) -> Solution:
    return last._replace(x=jnp.where(last.converged, last.x - gain @ last.local.value, last.x))


def _is_progress(old: Local, gain: Array, new: Local) -> Array:
    """Whether the loss fell or, without one, the Newton step under the old slope got shorter."""
    scale = jnp.where(old.scale > 0, old.scale, 1)
    steps = jnp.stack([old.value, new.value]) @ gain.T / scale[None, :]
    before, after = (steps**2).sum(axis=1)
    if old.loss is None or new.loss is None:
        return after < before
    # Close to the minimum, rounding hides the change in the loss. A real rise would allow cycles.
    rounding = 1e3 * jnp.finfo(gain.dtype).eps * jnp.abs(old.loss)
    hidden = (new.loss - old.loss <= rounding) | (before < 1e-10)
    return (new.loss < old.loss) | (hidden & (after < before))


def _select(condition: Array, chosen: Any, other: Any) -> Any:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), chosen, other)
