"""The mean number of recurrences by each residual, had follow-up never ended."""

import numpy as np
from numpy.typing import NDArray

ASSUMPTIONS = ("frailty", "independence")


def mean_count(residual: NDArray, subject: NDArray, exit: NDArray, assume: str) -> NDArray:
    r"""The mean by each of the ascending `residual`s, for subjects that leave at `exit`.

    "independence" is the Nelson-Aalen estimate, :math:`\sum_{s \le t} d_s / Y_s`. It is too low if
    those who recur most die first. "frailty" allows for that, if a factor on each subject's rate
    is all that links the two: the mean is :math:`F(t)` times the average of :math:`m_i / F(X_i)`,
    as in `huang_wang.py`. Tied recurrences enter F one after another, so that a coarse grid does
    not flatten it, and subjects that leave before any recurrence is possible tell nothing.

    That F has weights and derivatives. This one is in NumPy, so that a prediction compiles nothing.

    Wang, Qin and Chiang (2001), as used by Huang and Wang (2004).
    """
    order = np.argsort(exit)
    gone = np.searchsorted(exit[order], residual)
    through = np.searchsorted(residual, residual, side="right")
    if assume == "independence":
        return np.cumsum(1 / (len(exit) - gone))[through - 1]
    count = np.bincount(subject, minlength=len(exit))
    so_far = np.arange(1, len(residual) + 1) - np.append(0, np.cumsum(count[order]))[gone]
    log_shape = np.append(0, np.cumsum(1 / so_far))
    seen = np.searchsorted(residual, exit, side="right")
    level = np.mean((count * np.exp(-log_shape[seen]))[seen > 0])
    return level * np.exp(log_shape[through])
