from jaxsurv.core.additive_integrals import AdditiveSample as AdditiveSample  # noqa: F401  # moved
