from jaxsurv.core.additive_integrals import Quadrature as Quadrature  # noqa: F401  # moved
