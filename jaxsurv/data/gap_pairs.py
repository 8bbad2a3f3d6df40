from typing import Any

from jaxsurv.data import views
from jaxsurv.data.follow_up import EPISODE as EPISODE  # moved
from jaxsurv.data.follow_up import read_follow_up
from jaxsurv.data.views import PairedGaps as PairedGaps  # moved


def pair_gaps(formula: str, data: Any, *, timed: bool, **options: Any) -> PairedGaps:  # moved
    return views.gap_pairs(read_follow_up(formula, data, episodes=True, **options), timed=timed)
