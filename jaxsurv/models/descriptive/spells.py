from typing import Any

from jaxsurv.data import spells
from jaxsurv.data.follow_up import read_follow_up
from jaxsurv.data.spells import Spells as Spells  # moved


def time_spells(formula: str, data: Any, *, one_event: bool = False, **by: Any) -> Spells:  # moved
    return spells.time_spells(read_follow_up(formula, data, **by), one_event=one_event)


def history_spells(formula: str, data: Any, **options: Any) -> Spells:  # moved
    return spells.history_spells(read_follow_up(formula, data, **options))


def gap_spells(formula: str, data: Any, **options: Any) -> Spells:  # moved
    return spells.gap_spells(read_follow_up(formula, data, **options))
