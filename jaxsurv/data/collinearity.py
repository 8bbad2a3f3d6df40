"""Refuse covariates whose effects the data cannot tell apart."""

import numpy as np
from numpy.typing import NDArray

from jaxsurv.data.messages import count, listing
from jaxsurv.errors import DataError

# The share of a column's spread that the columns before it must leave unexplained, as in R's lm.
TOLERANCE = 1e-7
ROUNDING = 16 * np.finfo(np.float64).eps
_BLOCK = 2**13  # rows


def constant_error(name: str) -> DataError:
    """The error for a term that does not vary."""
    return DataError(
        f"{name!r} is constant in the rows used, so its effect cannot be estimated. "
        "Remove it from the formula; if it is part of an interaction, merge the empty levels."
    )


def check_rank(x: NDArray[np.float64], names: tuple[str, ...]) -> None:
    """Refuse a constant column, or one that is a combination of others and a constant."""
    n, p = x.shape
    if n <= p:
        raise DataError(
            f"{count(n, 'row')} cannot determine {count(p, 'coefficient')}. Use fewer terms."
        )
    z = np.array(x.T, order="C")
    low, high = z.min(axis=1), z.max(axis=1)
    size, spread = np.maximum(-low, high), high - low
    for j in np.flatnonzero(spread <= ROUNDING * size):
        raise constant_error(names[j])
    # In standard units, so that neither the scale nor the origin of a covariate matters.
    z /= size[:, None]
    z -= z.mean(axis=1, keepdims=True)
    norm = np.sqrt(np.vecdot(z, z))
    z /= norm[:, None]
    # A column far from 0 has lost digits, which can hide that it is a combination.
    tolerance = TOLERANCE + np.cumsum(ROUNDING * np.sqrt(n) / norm)
    r = np.empty((0, p))
    for first in range(0, n, _BLOCK):  # QR copies what it is given
        r = np.asarray(np.linalg.qr(np.vstack([r, z.T[first : first + _BLOCK]]), mode="r"))
    for j in np.flatnonzero(np.abs(np.diag(r)) <= tolerance):
        share = np.abs(np.linalg.solve(r[:j, :j], r[:j, j]))
        others = [names[k] for k in np.flatnonzero(share > 1e-4 * share.max(initial=0))]
        if not others:
            raise constant_error(names[j])
        raise DataError(
            f"{names[j]!r} is a linear combination of {listing(others, 20)} in the rows used, so "
            "their effects cannot be told apart. Remove one of them from the formula."
        )
