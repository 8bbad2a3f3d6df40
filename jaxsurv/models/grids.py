"""The times or levels at which a user asks for predictions."""

from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from jaxsurv.errors import DataWarning
from jaxsurv.models.fitting import warn

_DEFAULT_TIMES = 100


def time_grid(times: ArrayLike | None, event_times: NDArray[np.float64]) -> NDArray[np.float64]:
    """The checked `times`; by default, up to 100 of the event times."""
    if times is None:
        return np.unique(
            np.quantile(event_times, np.linspace(0, 1, _DEFAULT_TIMES), method="lower")
        )
    return check_vector("times", times, np.inf)


def check_vector(name: str, values: Any, most: float) -> NDArray[np.float64]:
    """One or more numbers from 0 to `most`."""
    array = np.atleast_1d(values)
    numbers = array.ndim == 1 and array.size and array.dtype.kind in "iuf"
    if not numbers or not all((array >= 0) & (array <= most)):
        raise ValueError(f"{name} must be one or more numbers from 0 to {most}, not {values!r}")
    return array.astype(float)


def check_level(level: Any) -> float:
    """The level of confidence limits."""
    if not isinstance(level, Real) or not 0 < float(level) < 1:
        raise ValueError(f"level must lie between 0 and 1, such as 0.95, not {level!r}")
    return float(level)


def warn_of_unknown(values: NDArray) -> NDArray:
    """Hand on predictions, with a warning if some are NaN."""
    if unknown := np.isnan(values).sum():
        warn(DataWarning(f"{unknown:,} of the values lie beyond the end of follow-up, so are NaN."))
    return values
