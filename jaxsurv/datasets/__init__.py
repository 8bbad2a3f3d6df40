"""Small public data sets: ``cgd``, ``bladder``, ``retinopathy`` and ``kidney``."""

from jaxsurv.datasets.catalogue import NAMES, describe, load

__all__ = ["NAMES", "describe", "load"]
