from jaxsurv.core.aft.exact import ExactRefit


def Exact(rho):  # type: ignore  # to be deleted
    return ExactRefit()
