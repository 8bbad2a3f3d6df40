"""The only classes of ours that a file can name: the public results, and what they hold."""

from functools import cache

import jaxsurv
from jaxsurv.data.design import Design
from jaxsurv.data.histories import HistoryRows
from jaxsurv.data.names import Names
from jaxsurv.data.risk_rows import RiskRows
from jaxsurv.data.rows import Rows
from jaxsurv.models.recurrent.result import TerminalResult
from jaxsurv.models.report import Reportable

# A tag is part of the format and never changes, even if its class is renamed.
_PARTS = {
    "Design": Design,
    "HistoryRows": HistoryRows,
    "Names": Names,
    "RiskRows": RiskRows,
    "Rows": Rows,
    "TerminalResult": TerminalResult,
}


@cache
def classes() -> dict[str, type]:
    """By tag, which for a result is its public name. No file has a say in what is imported."""
    public = {name: getattr(jaxsurv, name) for name in dir(jaxsurv) if name[0].isupper()}
    return _PARTS | {name: kind for name, kind in public.items() if issubclass(kind, Reportable)}


def tag_of(kind: type) -> str | None:
    """The tag of one of the `classes`."""
    return next((tag for tag, known in classes().items() if known is kind), None)
