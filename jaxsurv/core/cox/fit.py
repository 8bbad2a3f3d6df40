from jaxsurv.core.cox import CoxSample as CoxSample  # moved
from jaxsurv.core.cox import fit_cox as fit_cox  # moved
from jaxsurv.options import LIKELIHOOD_VARIANCES as VARIANCES  # noqa: F401  # moved


def solved_cox(sample, ties):  # type: ignore  # to be deleted
    from jaxsurv.core import cox

    found = cox.solve_cox(sample, cox.sorted_times(sample), ties, cox.working_dtype(None))
    return cox.Solved.at(*found[:3])
