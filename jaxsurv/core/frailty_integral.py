r"""The integral over a gamma frailty ν that acts on recurrences, and by its power κ on death.

A subject has had m recurrences and δ deaths, where a frailty of 1 would give it the cumulative rate
R and the cumulative hazard H. Its likelihood has the factor

.. math:: E\{\nu^{m + \kappa\delta} \exp(-\nu R - \nu^\kappa H)\}.

The frailty has the mean 1 and the variance σ². The variable of integration is :math:`w = \log \nu /
\sigma`, whose density is proportional to :math:`\exp\{-(e^{\sigma w} - 1 - \sigma w) / \sigma^2\}`.
That is the normal density at σ = 0, so the integral is smooth there, and even in σ.

The integrand is log-concave. It is a narrow peak for a subject with many events. For one with none
and a large σ, it has a long tail on one side and a cliff on the other, which Gauss-Hermite
quadrature cannot follow. So each subject gets a trapezoidal rule over the range in which its own
integrand matters, with nodes that are dense at the cliff and spread out along the tail.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsurv.numerics.tuning import quick_jit

NODES = 64
_BLOCK = 256
_DROP = 25.0  # the range ends where the log of the integrand is so far below its peak
_REACH = 10.0  # in asinh(w), so w may be as large as 11,000
_SERIES = np.array([1 / math.factorial(k) for k in range(10, 1, -1)])  # of (e^z - 1 - z) / z²


class Seen(NamedTuple):
    """What the integral needs to know of each subject: m, δ, R and H."""

    recurrences: Array
    died: Array
    rate: Array
    hazard: Array


class Integral(NamedTuple):
    """The log of each subject's integral, with its derivatives in σ, κ, log R and log H."""

    value: Array  # (n,)
    first: Array  # (4, n)
    second: Array  # (4, 4, n)


def log_integral(seen: Seen, sigma: Array, kappa: Array) -> Integral:
    """Integrate over the frailty.

    The first derivatives are the means of those of the log integrand, given a subject's data. The
    second are the means of its second derivatives, plus the covariance of its first (Louis 1982).
    Autodiff gives the same, but takes several times as long to compile and to run.
    """
    # The integral of a subject who was never seen is the constant that normalises the density.
    seen = jax.tree.map(lambda column: jnp.append(column, 0)[:, None], seen)
    w, width = _rule(*lax.stop_gradient((seen, sigma, kappa)))
    at = _Integrand.at(w, seen, sigma, kappa)
    peak = lax.stop_gradient(at.log.max(axis=1, keepdims=True))
    mass = jnp.exp(at.log - peak) * width
    total = mass.sum(axis=1, keepdims=True)
    mass /= total

    z, spared = sigma * w, seen.died - at.hazard
    in_sigma = w * (seen.recurrences - at.rate + kappa * spared) - w**3 * at.phi[1]
    scores = jnp.stack([in_sigma, z * spared, -at.rate, -at.hazard], axis=1)
    first = (mass[:, None] * scores).sum(axis=2)
    centred = scores - first[:, :, None]
    spread = jnp.einsum("nik,njk->ijn", mass[:, None] * centred, centred)

    parts = [at.rate * w, at.hazard * w, at.hazard * w**2, spared * w]
    parts.append(at.rate * w**2 + w**4 * at.phi[2])
    rate_w, hazard_w, hazard_ww, spared_w, rest = (mass[None] * jnp.stack(parts)).sum(axis=2)
    mixed, zero = sigma * kappa * hazard_ww - spared_w, jnp.zeros_like(rest)
    curvature = jnp.array(
        [
            [rest + kappa**2 * hazard_ww, mixed, rate_w, kappa * hazard_w],
            [mixed, sigma**2 * hazard_ww, zero, sigma * hazard_w],
            [rate_w, zero, -first[:, 2], zero],
            [kappa * hazard_w, sigma * hazard_w, zero, -first[:, 3]],
        ]
    )
    found = (peak + jnp.log(total))[:, 0], first.T, spread - curvature
    return Integral._make(part[..., :-1] - part[..., -1:] for part in found)


def log_integral_in_blocks(seen: Seen, sigma: float, kappa: float) -> Integral:
    """Integrate for NumPy's arrays, a block at a time, so that one program serves every length."""
    n = len(seen.rate)
    columns = np.pad(np.array(seen, float), ((0, 0), (0, -n % _BLOCK))).reshape(4, -1, _BLOCK)
    point = np.array([sigma, kappa], float)
    found = [_compiled(Seen(*block), *point) for block in columns.swapaxes(0, 1)]
    return jax.tree.map(lambda *parts: np.concatenate(parts, axis=-1)[..., :n], *found)


_compiled = quick_jit(log_integral)


class _Integrand(NamedTuple):
    """The integrand and its parts, at some values of w."""

    log: Array
    slope: Array  # of its log in w
    rate: Array  # νR
    hazard: Array  # ν^κ H
    phi: tuple[Array, ...]  # (e^z − 1 − z) / z² at z = log ν, and its two derivatives

    @classmethod
    def at(cls, w: Array, seen: Seen, sigma: Array, kappa: Array) -> "_Integrand":
        z = sigma * w
        frailty, power = (jnp.exp(jnp.minimum(exponent, 200)) for exponent in (z, kappa * z))
        # Near z = 0 these need their series, or they would be lost to rounding.
        small = jnp.abs(z) < 0.1
        over_z = 1 / jnp.where(small, 1, z)
        phi = (frailty - 1 - z) * over_z**2
        slope = phi + (1 - 2 * phi) * over_z
        direct = phi, slope, (frailty - 2 * phi - 4 * z * slope) * over_z**2
        series = (jnp.polyval(np.polyder(_SERIES, k), z) for k in range(3))
        phi, *others = (jnp.where(small, *pair) for pair in zip(series, direct, strict=True))

        rate, hazard = seen.rate * frailty, seen.hazard * power
        events = seen.recurrences + kappa * seen.died
        slope = sigma * (events - rate - kappa * hazard) - w * (1 + z * phi)
        return cls(events * z - rate - hazard - w**2 * phi, slope, rate, hazard, (phi, *others))


def _rule(seen: Seen, sigma: Array, kappa: Array) -> tuple[Array, Array]:
    """(n, NODES) Place each subject's nodes, and give the width that each stands for."""

    def at(w: Array) -> _Integrand:
        return _Integrand.at(w, seen, sigma, kappa)

    limits = jnp.array([[-_REACH, _REACH]])
    mode = _last_point(lambda w: at(w).slope > 0, jnp.full_like(seen.rate, -_REACH), limits[:, 1:])
    floor = at(_sinh(mode)).log - _DROP
    ends = _sinh(_last_point(lambda w: at(w).log > floor, jnp.tile(mode, 2), limits))
    # The nodes are densest most of the way from the mode to the steeper end.
    left, right = ends[:, :1], ends[:, 1:]
    steepness = at(ends).slope ** 2
    cliff = left + (right - left) * steepness[:, 1:] / (steepness[:, :1] + steepness[:, 1:])
    centre = 0.25 * _sinh(mode) + 0.75 * cliff
    # They are about even within four widths of a cliff, and spread exponentially beyond.
    scale = 4 / jnp.maximum(jnp.maximum(jnp.abs(sigma), jnp.abs(sigma * kappa)), 0.1)
    first, last = jnp.split(jnp.arcsinh((ends - centre) / scale), 2, axis=1)
    step = (last - first) / (NODES - 1)
    grown = jnp.exp(first + step * np.arange(NODES)[None, :])
    return centre + scale * (grown - 1 / grown) / 2, scale * step * (grown + 1 / grown) / 2


def _last_point(holds: Callable[[Array], Array], start: Array, end: Array) -> Array:
    """Find the t between `start` and `end` at which a condition on w = sinh(t) stops holding.

    `solvers.bisect` searches without a bracket, and so would take many more steps.
    """

    def halve(k: Array, inside: Array) -> Array:
        trial = inside + (end - start) / (1 << k)
        return jnp.where(holds(_sinh(trial)), trial, inside)

    return lax.fori_loop(1, 19, halve, start)


def _sinh(t: Array) -> Array:
    """XLA's own is exact near 0, which no node needs, and several times slower."""
    grown = jnp.exp(t)
    return (grown - 1 / grown) / 2
