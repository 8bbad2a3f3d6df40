from jaxsurv.core.cox import _score_paths as score_paths  # noqa: F401  # to be deleted
