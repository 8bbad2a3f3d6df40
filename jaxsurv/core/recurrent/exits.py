from jaxsurv.core.recurrent.terminal import Models as Models  # noqa: F401  # moved
