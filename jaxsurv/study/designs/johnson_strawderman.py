"""Pairs of failure times as simulated by Johnson and Strawderman."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, random
from pydantic import Field

from jaxsurv.core import Sample
from jaxsurv.study.parts import Design, uniform_limit

_BETA1, _BETA2 = 1.0, 0.5


class JohnsonStrawderman(Design):
    r"""`n` pairs of times :math:`T = E \exp(X_1 + 0.5 X_2)`, a share `censored` of them censored.

    The two :math:`E` of a pair are unit exponential, with the copula
    :math:`uv\{1 + \theta(1 - u)(1 - v)\}`. :math:`X_1` is Bernoulli(0.5), :math:`X_2` is standard
    normal truncated at ±2, and censoring is uniform. The data are a `Sample` with pairs as
    clusters. It holds :math:`X_2` divided by `x2_unit`, which changes nothing else.

    References
    ----------
    Johnson and Strawderman (2009), Biometrika 96, 577-590, section 4. The hazard printed there
    would give coefficients of the opposite sign to those it states.
    """

    n: int = Field(ge=2, le=1_000_000)
    theta: float = Field(ge=-1, le=1)
    censored: float = Field(ge=0, le=0.99)
    x2_unit: float = Field(1, gt=0)

    def truth(self) -> dict[str, float]:
        """Return the coefficients, in the units of the data."""
        return {"beta1": _BETA1, "beta2": _BETA2 * self.x2_unit}

    def follow_up_limit(self) -> float:
        """Find the upper limit of the censoring times that censors the wanted share."""
        if self.censored == 0:
            return np.inf
        x1 = np.array([0, _BETA1]), np.ones(2)
        points, weights = np.polynomial.legendre.leggauss(24)
        x2 = _BETA2 * 2 * points, weights * np.exp(-((2 * points) ** 2) / 2)
        grid = np.linspace(-20, 4, 1201)
        return uniform_limit(self.censored, x1, x2, (grid, np.exp(grid - np.exp(grid))))

    def simulate(self, key: Array) -> Sample:
        """Draw the second time of each pair by inverting its distribution given the first."""
        for_uniform, for_normal = random.split(key)
        u, x1, end = random.uniform(for_uniform, (3, self.n, 2), minval=2.0**-53)
        x2 = random.truncated_normal(for_normal, -2, 2, (self.n, 2))
        # Given u, the distribution function of v is v + a v (1 − v).
        a, quantile = self.theta * (1 - 2 * u[:, 0]), u[:, 1]
        v = 2 * quantile / (1 + a + jnp.sqrt((1 + a) ** 2 - 4 * a * quantile))
        x1 = x1 < 0.5
        time = -jnp.log1p(-u.at[:, 1].set(v)) * jnp.exp(_BETA1 * x1 + _BETA2 * x2)
        end *= self.follow_up_limit()
        return Sample(
            log_time=jnp.log(jnp.minimum(time, end)).ravel(),
            event=(time <= end).astype(float).ravel(),
            x=jnp.column_stack([x1.ravel(), x2.ravel() / self.x2_unit]),
            weight=jnp.ones(2 * self.n),
            cluster=jnp.arange(2 * self.n) // 2,
        )

    def describe(self, data: Sample) -> dict[str, Any]:
        """Compute the share of censored times."""
        return {"censored": 1 - data.event.mean()}
