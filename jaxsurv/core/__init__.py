"""The estimators as pure JAX functions. The names below are public; the modules are not."""

from jaxsurv.core.additive.fit import additive_loss, fit_additive
from jaxsurv.core.additive.sample import AdditiveSample
from jaxsurv.core.aft.fit import fit_aft, fit_gehan
from jaxsurv.core.aft.gehan import gehan_loss
from jaxsurv.core.cox.fit import CoxSample, fit_cox
from jaxsurv.core.inference import Estimate, Fit, estimate
from jaxsurv.core.recurrent.fit import fit_recurrent_aft
from jaxsurv.core.recurrent.histories import Histories
from jaxsurv.core.recurrent.huang_wang import fit_huang_wang
from jaxsurv.core.sample import Sample
from jaxsurv.core.trend.fit import fit_gap_trend
from jaxsurv.core.trend.pairs import GapPairs
from jaxsurv.numerics.pair_tiles import pair_sum
from jaxsurv.numerics.solvers import Newton, Optax

__all__ = [
    "AdditiveSample",
    "CoxSample",
    "Estimate",
    "Fit",
    "GapPairs",
    "Histories",
    "Newton",
    "Optax",
    "Sample",
    "additive_loss",
    "estimate",
    "fit_additive",
    "fit_aft",
    "fit_cox",
    "fit_gap_trend",
    "fit_gehan",
    "fit_huang_wang",
    "fit_recurrent_aft",
    "gehan_loss",
    "pair_sum",
]
