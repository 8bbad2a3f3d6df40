"""What `jaxsurv.core` exports from `numerics`, for a user's own estimator."""

from jaxsurv.numerics.pair_tiles import pair_sum
from jaxsurv.numerics.solvers import Newton, Optax

__all__ = ["Newton", "Optax", "pair_sum"]
