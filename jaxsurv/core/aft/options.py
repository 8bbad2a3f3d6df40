"""The options of the rank AFT family, and which of them go together."""

import math
from numbers import Real
from typing import Any

from jaxsurv.core.inference import check_choice
from jaxsurv.core.resample import REFITTING

RHO = {"gehan": None, "logrank": 0.0, "prentice-wilcoxon": 1.0}
_RANK_METHOD = {
    "rank_weight": (*RHO, "g-rho"),
    "smoothing": ("adaptive", "identity", "heller", "matrix"),
    "working_correlation": ("independence",),
    "variance": ("sandwich", "martingale", *REFITTING),
}
# The values that each method takes, the default first.
ALLOWED = {
    "smooth": _RANK_METHOD,
    "exact": _RANK_METHOD,
    "least-squares": {
        "rank_weight": ("gehan",),
        "smoothing": ("adaptive",),
        "working_correlation": ("independence", "exchangeable"),
        "variance": ("multiplier", "bootstrap", "sandwich", "jackknife"),
    },
}


def check_options(
    method: str,
    rank_weight: str,
    smoothing: str,
    working_correlation: str,
    variance: str | None,
    algorithm: str,
) -> str:
    """Refuse options that make no sense together, and return the variance to use."""
    check_choice("method", method, list(ALLOWED))
    check_choice("algorithm", algorithm, ["pairs", "sorted"])
    variance = ALLOWED[method]["variance"][0] if variance is None else variance
    chosen = {
        "rank_weight": rank_weight,
        "smoothing": smoothing,
        "working_correlation": working_correlation,
        "variance": variance,
    }
    for option, value in chosen.items():
        takers = [repr(name) for name in ALLOWED if value in ALLOWED[name][option]]
        if value not in ALLOWED[method][option]:
            values = ", ".join(map(repr, ALLOWED[method][option])).replace("'matrix'", "a matrix")
            elsewhere = f"; {value!r} goes with method={' or '.join(takers)}" if takers else ""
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


def kind_of(smoothing: Any) -> str:
    """The name of a smoothing: its own, "adaptive" for None, or "matrix"."""
    if isinstance(smoothing, str):
        if smoothing == "matrix":
            raise ValueError("pass the matrix itself as smoothing")
        return smoothing
    return "adaptive" if smoothing is None else "matrix"


def rho_of(rank_weight: str, rho: Any) -> float | None:
    """The power of the survival function in the rank weight; None for Gehan's."""
    if rank_weight != "g-rho":
        if rho is not None:
            raise ValueError(f"rho goes with rank_weight='g-rho', not with {rank_weight!r}")
        return RHO[rank_weight]
    if not isinstance(rho, Real) or not 0 <= float(rho) < math.inf:
        raise ValueError(
            f"rank_weight='g-rho' needs rho, a number from 0 (log-rank) up, not {rho!r}; "
            "rho=1 is Prentice-Wilcoxon"
        )
    return float(rho)
