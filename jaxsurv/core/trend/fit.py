from jaxsurv.core.trend import fit_gap_trend as fit_gap_trend  # noqa: F401  # moved
from jaxsurv.core.trend import _problem_and_basis as pose  # noqa: F401  # moved
from jaxsurv.options import COMPARABILITY, METHODS, TREND_VARIANCES, check_choice


def check_options(comparability: str, method: str, variance: str) -> None:  # moved
    """Refuse a choice that is unknown."""
    check_choice("comparability", comparability, COMPARABILITY)
    check_choice("method", method, METHODS)
    check_choice("variance", variance, TREND_VARIANCES)
