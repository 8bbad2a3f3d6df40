from typing import Any

from jaxsurv.data import views
from jaxsurv.data.follow_up import read_follow_up
from jaxsurv.data.rows import HistoryRows as HistoryRows  # moved


def history_rows(formula: str, data: Any, **options: Any) -> HistoryRows:  # moved
    return views.histories(read_follow_up(formula, data, **options))
