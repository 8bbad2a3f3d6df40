from typing import Any

from jaxsurv.data import views
from jaxsurv.data.follow_up import read_follow_up
from jaxsurv.data.rows import RiskRows as RiskRows  # moved


def risk_rows(formula: str, data: Any, *, second: Any = None, **options: Any) -> RiskRows:  # moved
    return views.at_risk(read_follow_up(formula, data, random=second, **options))
