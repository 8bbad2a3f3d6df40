from jaxsurv.core.recurrent.checks import select_models as select_models  # noqa: F401  # moved
