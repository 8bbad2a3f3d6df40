"""The times or levels at which a user asks for predictions."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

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
