"""Clustered times with an additive random effect, as simulated by Pan, Liu and Wu."""

from dataclasses import dataclass, field
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, random
from numpy.typing import NDArray
from pydantic import Field
from scipy.optimize import brentq

from jaxsurv.core.additive_integrals import AdditiveSample
from jaxsurv.study.parts import Design

_BETA, _ALPHA = 1.0, 2.0
_END = 0.4  # τ as a share of c


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class KnownFrailty:
    """A sample with the law of its random effect, so that one method can follow every cell."""

    sample: AdditiveSample
    family: str = field(metadata={"static": True})
    mean: Any
    variance: Any


class Pan(Design):
    r"""`n` clusters of `K` times with the hazard :math:`1 + Z + \xi X`.

    :math:`Z` and :math:`X` are uniform on (0, 1). A cluster shares its :math:`\xi`, from the family
    `frailty` with mean 2 and the given `variance`. Censoring at :math:`\min\{U(0, c), \tau\}` takes
    a share `censored` of the times. The data are a `KnownFrailty`.

    References
    ----------
    Pan, Liu and Wu (2015), Acta Mathematica Sinica, English Series 31, 511-525, section 5. They
    give neither :math:`c` nor :math:`\tau`; here :math:`\tau = 0.4 c`.
    """

    n: int = Field(ge=3, le=1_000_000)
    K: int = Field(ge=1, le=1000)
    frailty: Literal["gamma", "inverse-gaussian"] = "gamma"
    variance: float = Field(1, ge=1e-3, le=1e3)
    censored: float = Field(ge=0.01, le=0.99)

    def truth(self) -> dict[str, float]:
        """Return the fixed effect, and the mean of the random one."""
        return {"beta": _BETA, "alpha": _ALPHA}

    def follow_up_limit(self) -> float:
        """Solve for `c`. The share censored is the mean survival probability at censoring."""
        points, weights = np.polynomial.legendre.leggauss(48)
        points, weights = (points + 1) / 2, weights / 2

        def excess(limit: float) -> float:
            time = _END * limit * np.append(points, 1)
            exposure = np.outer(time, points)
            survival = np.exp(-time) * (np.exp(-_BETA * exposure) @ weights)
            survival *= self._laplace(exposure) @ weights
            return survival @ np.append(_END * weights, 1 - _END) - self.censored

        # Rounding makes machines that differ in the last bits simulate the same data.
        return float(f"{brentq(excess, 1e-4, 200):.5g}")

    def simulate(self, key: Array) -> KnownFrailty:
        """Draw each cluster's effect, and then its times, which are exponential given that."""
        for_effect, for_rows = random.split(key)
        size, limit = self.n * self.K, self.follow_up_limit()
        z, x, uniform, end = random.uniform(for_rows, (4, size), minval=2.0**-53)
        cluster = jnp.arange(size) // self.K
        time = -jnp.log(uniform) / (1 + _BETA * z + self._effects(for_effect)[cluster] * x)
        end = limit * jnp.minimum(end, _END)
        observed, event = jnp.minimum(time, end), (time <= end).astype(float)
        sample = AdditiveSample(observed, event, z[:, None], x[:, None], cluster=cluster)
        return KnownFrailty(sample, self.frailty, jnp.array(_ALPHA), jnp.array(self.variance))

    def describe(self, data: KnownFrailty) -> dict[str, Any]:
        """Compute the share of censored times."""
        return {"censored": 1 - data.sample.event.mean()}

    def _effects(self, key: Array) -> Array:
        if self.frailty == "gamma":
            shape = _ALPHA**2 / self.variance
            return random.gamma(key, shape, (self.n,)) * _ALPHA / shape
        shape = _ALPHA**3 / self.variance
        return shape * random.wald(key, _ALPHA / shape, (self.n,))

    def _laplace(self, u: NDArray) -> NDArray:
        shape, spread = _ALPHA**2 / self.variance, self.variance * u / _ALPHA
        if self.frailty == "gamma":
            return (1 + spread) ** -shape
        return np.exp(shape * (1 - np.sqrt(1 + 2 * spread)))
