"""The estimators as pure JAX functions. The names below are public; the modules are not."""

from jaxsurv.core.aft.fit import fit_aft, fit_gehan
from jaxsurv.core.aft.gehan import gehan_loss
from jaxsurv.core.inference import Estimate, Fit, estimate
from jaxsurv.core.sample import Sample
from jaxsurv.numerics.pair_tiles import pair_sum
from jaxsurv.numerics.solvers import Newton, Optax

__all__ = [
    "Estimate",
    "Fit",
    "Newton",
    "Optax",
    "Sample",
    "estimate",
    "fit_aft",
    "fit_gehan",
    "gehan_loss",
    "pair_sum",
]
