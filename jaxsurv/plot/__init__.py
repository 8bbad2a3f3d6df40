"""Figures of results and studies. Each function takes an `Axes`, or makes one, and returns it."""

from jaxsurv.plot.estimates import forest, logrank, study
from jaxsurv.plot.histories import events
from jaxsurv.plot.paths import baseline, check, curves, predicted

__all__ = ["baseline", "check", "curves", "events", "forest", "logrank", "predicted", "study"]
