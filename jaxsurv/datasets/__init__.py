"""Small public data sets: ``cgd``, ``bladder``, ``retinopathy`` and ``kidney``."""

from jaxsurv.datasets.catalogue import describe, load

__all__ = ["describe", "load"]
