"""The times or levels at which a user asks for predictions."""

from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from jaxsurv.data.ties import TOLERANCE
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


def warn_of_recurrences(remedy: str) -> None:
    """Warn that a model of the rate of recurrent events gives no survival curve."""
    message = (
        "The events recur, so this is exp(−mean number of events). It is the chance of staying "
        "free of events only if a subject's events are independent, and is usually too low. For "
        "that chance, fit the time to the first event."
    )
    warn(DataWarning(f"{message} {remedy}"))


def warn_of_unknown(values: NDArray, times: NDArray | None = None, end: float = np.inf) -> NDArray:
    """Hand on predictions, with a warning if some are NaN, or are for `times` after the `end`."""
    unknown = np.isnan(values)
    doubts = [] if times is None else beyond_follow_up(np.where(unknown, np.nan, times), end)
    if unknown.any():
        doubts.insert(
            0, f"{unknown.sum():,} of the values lie beyond the end of follow-up, so are NaN."
        )
    if doubts:
        warn(DataWarning(" ".join(doubts)))
    return values


def beyond_follow_up(times: NDArray, end: float) -> list[str]:
    """What to say of predictions that a model has moved to times at which nobody was observed."""
    if not (later := times > end * (1 + TOLERANCE)).any():
        return []
    return [
        f"{later.sum():,} of the predictions lie beyond the longest follow-up, {end:.4g}, as far "
        f"as {times[later].max():.4g}. No data support them: they rest on the model alone."
    ]
