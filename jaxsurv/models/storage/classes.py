"""The only classes of ours that a file can name.

A tag is part of the format and never changes; the class behind it may move or be renamed.
"""

from pkgutil import resolve_name

CLASSES = {
    "AFTResult": "jaxsurv.models.aft.result:AFTResult",
    "AdditiveResult": "jaxsurv.models.additive.result:AdditiveResult",
    "Check": "jaxsurv.models.check:Check",
    "Comparison": "jaxsurv.models.comparison:Comparison",
    "CoxResult": "jaxsurv.models.cox.result:CoxResult",
    "Curves": "jaxsurv.models.descriptive.result:Curves",
    "Design": "jaxsurv.data.design:Design",
    "HistoryRows": "jaxsurv.data.histories:HistoryRows",
    "JointResult": "jaxsurv.models.recurrent.result:JointResult",
    "LogrankTest": "jaxsurv.models.descriptive.result:LogrankTest",
    "ModelSelection": "jaxsurv.models.recurrent.selection:ModelSelection",
    "Names": "jaxsurv.data.names:Names",
    "RecurrentResult": "jaxsurv.models.recurrent.result:RecurrentResult",
    "Result": "jaxsurv.models.result:Result",
    "RiskRows": "jaxsurv.data.risk_rows:RiskRows",
    "Rows": "jaxsurv.data.rows:Rows",
    "TrendResult": "jaxsurv.models.trend.result:TrendResult",
}
_TAGS = {place: tag for tag, place in CLASSES.items()}


def tag_of(kind: type) -> str | None:
    """The tag of a listed class."""
    return _TAGS.get(f"{kind.__module__}:{kind.__qualname__}")


def class_of(tag: str) -> type:
    """The class of a listed tag, imported only now."""
    return resolve_name(CLASSES[tag])
