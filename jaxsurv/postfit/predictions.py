"""What all predictions share: their times, their table, and the warnings about their reach."""

from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray

from jaxsurv.data.messages import warn
from jaxsurv.data.times import TOLERANCE
from jaxsurv.errors import DataWarning

_DEFAULT_TIMES = 100


def time_grid(times: ArrayLike | None, event_times: NDArray[np.float64]) -> NDArray[np.float64]:
    """Check the times that a user asks for. By default, take up to 100 of the event times."""
    if times is None:
        return np.unique(
            np.quantile(event_times, np.linspace(0, 1, _DEFAULT_TIMES), method="lower")
        )
    return check_vector("times", times, np.inf)


def check_vector(name: str, values: Any, most: float) -> NDArray[np.float64]:
    """Refuse anything but one or more numbers from 0 to `most`."""
    array = np.atleast_1d(values)
    numbers = array.ndim == 1 and array.size and array.dtype.kind in "iuf"
    if not numbers or not all((array >= 0) & (array <= most)):
        raise ValueError(f"{name} must be one or more numbers from 0 to {most}, not {values!r}")
    return array.astype(float)


def prediction_table(
    values: NDArray, newdata: pd.DataFrame, times: NDArray, quantity: str
) -> pd.DataFrame:
    """Label predictions by new row and time. The `quantity`, "survival" or "mean", is for plots."""
    table = pd.DataFrame(values, newdata.index, pd.Index(times, name="time"))
    table.attrs["quantity"] = quantity
    return table


def warn_of_recurrences(remedy: str) -> None:
    """Warn that a model of the rate of recurrent events gives no survival curve."""
    message = (
        "The events recur, so this is exp(−mean number of events). It is the chance of staying "
        "free of events only if a subject's events are independent, and is usually too low. For "
        "that chance, fit the time to the first event."
    )
    warn(DataWarning(f"{message} {remedy}"))


def warn_of_unknown(values: NDArray, times: NDArray | None = None, end: float = np.inf) -> NDArray:
    """Return predictions, with a warning if some are NaN or are for `times` after the `end`."""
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
    """Word a warning about predictions for times at which nobody was observed any more."""
    if not (later := times > end * (1 + TOLERANCE)).any():
        return []
    return [
        f"{later.sum():,} of the predictions lie beyond the longest follow-up, {end:.4g}, as far "
        f"as {times[later].max():.4g}. No data support them: they rest on the model alone."
    ]
