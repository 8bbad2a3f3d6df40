"""The values that options may take, and the checks of those values.

The models, the core, the command line and the studies all read them from here. This module imports
neither JAX nor pandas.
"""

import math
from collections.abc import Sequence
from numbers import Integral, Real
from typing import Any

# The variances that draw random numbers, and all those that take `n_resamples`.
RESAMPLING = ("bootstrap", "multiplier", "perturbation", "score-bootstrap", "binomial")
REFITTING = (*RESAMPLING, "jackknife")
MAX_RESAMPLES = 1_000_000

VARIANCES = ("sandwich", *REFITTING)  # of any estimating equation
LIKELIHOOD_VARIANCES = ("model", *VARIANCES)
RANK_VARIANCES = ("sandwich", "martingale", *REFITTING)
TREND_VARIANCES = ("sandwich", "jackknife", "bootstrap", "multiplier", "binomial")
RECURRENT_VARIANCES = ("sandwich", "jackknife", "perturbation", "bootstrap", "multiplier")
HUANG_WANG_VARIANCES = ("bootstrap", "multiplier", "sandwich", "jackknife")

METHODS = ("smooth", "exact")
TIES = ("efron", "breslow")
FRAILTIES = ("gamma", "inverse-gaussian")
COMPARABILITY = ("weak", "strong")
EVENT_MODELS = ("aft", "shift")
TERMINAL_MODELS = ("aft", "shift", "ph", "po")
TERMINAL_RANK_WEIGHTS = ("logrank", "gehan")
KERNELS = ("logrank-gehan", "gehan", "logrank")
ASSUMPTIONS = ("frailty", "independence")

AFT_METHODS = (*METHODS, "least-squares")
RANK_WEIGHTS = ("gehan", "logrank", "prentice-wilcoxon", "g-rho")
SMOOTHINGS = ("adaptive", "identity", "heller")
WORKING_CORRELATIONS = ("independence", "exchangeable")

_RANK_METHOD = {
    "rank_weight": RANK_WEIGHTS,
    "smoothing": (*SMOOTHINGS, "matrix"),
    "working_correlation": ("independence",),
    "variance": RANK_VARIANCES,
}
# The values that go with each method of the AFT models, the default first.
_TAKEN_BY = {
    "smooth": _RANK_METHOD,
    "exact": _RANK_METHOD,
    "least-squares": {
        "rank_weight": ("gehan",),
        "smoothing": ("adaptive",),
        "working_correlation": WORKING_CORRELATIONS,
        "variance": ("multiplier", "bootstrap", "sandwich", "jackknife"),
    },
}


def check_choice(name: str, value: Any, allowed: Sequence[str], otherwise: str = "") -> None:
    """Refuse a value that an option does not take. Name those that it does, and any `otherwise`."""
    if not isinstance(value, str) or value not in allowed:
        listed = ", ".join(filter(None, [*map(repr, allowed), otherwise]))
        raise ValueError(f"{name} must be one of {listed}, not {value!r}")


def check_count(name: str, value: Any, least: int, most: int = MAX_RESAMPLES) -> None:
    """Refuse a count that is not a whole number from `least` to `most`."""
    if not isinstance(value, Integral) or not least <= int(value) <= most:
        raise ValueError(f"{name} must be a whole number from {least} to {most:,}, not {value!r}")


def check_level(level: Any) -> float:
    """Return the level of confidence limits, if it lies between 0 and 1."""
    if not isinstance(level, Real) or not 0 < float(level) < 1:
        raise ValueError(f"level must lie between 0 and 1, such as 0.95, not {level!r}")
    return float(level)


def check_aft_options(
    method: str,
    rank_weight: str,
    smoothing: str,
    working_correlation: str,
    variance: str | None,
    algorithm: str,
) -> str:
    """Refuse options of an AFT model that do not go together, and return the variance to use."""
    check_choice("method", method, AFT_METHODS)
    check_choice("algorithm", algorithm, ["pairs", "sorted"])
    allowed = _TAKEN_BY[method]
    variance = allowed["variance"][0] if variance is None else variance
    chosen = {
        "rank_weight": rank_weight,
        "smoothing": smoothing,
        "working_correlation": working_correlation,
        "variance": variance,
    }
    for option, value in chosen.items():
        if value not in allowed[option]:
            others = [repr(other) for other in AFT_METHODS if value in _TAKEN_BY[other][option]]
            values = ", ".join(map(repr, allowed[option])).replace("'matrix'", "a matrix")
            elsewhere = f"; {value!r} goes with method={' or '.join(others)}" if others else ""
            raise ValueError(
                f"with method={method!r}, {option} must be one of {values}, "
                f"not {value!r}{elsewhere}"
            )
    if smoothing == "heller" and algorithm == "sorted":
        raise ValueError(
            "smoothing='heller' needs algorithm='pairs'; algorithm='sorted' goes with 'adaptive', "
            "'identity' or a matrix"
        )
    return variance


def check_gap_correlation(working_correlation: str) -> None:
    """Refuse the working correlation that gap times do not allow."""
    if working_correlation == "exchangeable":
        raise ValueError(
            "for gap times, working_correlation must be 'independence': the number of a subject's "
            "gaps depends on their lengths, which biases an exchangeable fit"
        )


def smoothing_name(smoothing: Any) -> str:
    """Name a smoothing: None is "adaptive", and an array is "matrix"."""
    if isinstance(smoothing, str):
        if smoothing == "matrix":
            raise ValueError("pass the matrix itself as smoothing")
        return smoothing
    return "adaptive" if smoothing is None else "matrix"


def rho_of(rank_weight: str, rho: Any) -> float | None:
    """Return the power of the survival function in a rank weight, or None for Gehan's weight."""
    if rank_weight != "g-rho":
        if rho is not None:
            raise ValueError(f"rho goes with rank_weight='g-rho', not with {rank_weight!r}")
        return {"gehan": None, "logrank": 0.0, "prentice-wilcoxon": 1.0}[rank_weight]
    if not isinstance(rho, Real) or not 0 <= float(rho) < math.inf:
        raise ValueError(
            f"rank_weight='g-rho' needs rho, a number from 0 (log-rank) up, not {rho!r}; "
            "rho=1 is Prentice-Wilcoxon"
        )
    return float(rho)
