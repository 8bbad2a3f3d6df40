"""Right-censored rows, as arrays."""

from typing import NamedTuple

from jax import Array


class Sample(NamedTuple):
    """A pytree of `m` right-censored rows with `p` covariates.

    A row of weight 0 changes nothing, so samples of unequal size can be padded and stacked.

    Attributes
    ----------
    log_time : (m,) array
        Log follow-up time.
    event : (m,) array
        1 for an event and 0 for censoring.
    x : (m, p) array
        Covariates, without an intercept.
    weight : (m,) array, optional
        Sampling weights; 1 by default.
    cluster : (m,) integer array, optional
        Numbers from 0 to at most ``m - 1``. By default each row is its own cluster.
    """

    log_time: Array
    event: Array
    x: Array
    weight: Array | None = None
    cluster: Array | None = None
