from jaxsurv.core.resampling import Progress as Progress  # moved
from jaxsurv.core.resampling import Refit as Refit  # moved
from jaxsurv.core.resampling import SolveAgain as SolveAgain  # moved
from jaxsurv.core.resampling import covariance_of as covariance_of  # moved
from jaxsurv.options import REFITTING as REFITTING  # moved
from jaxsurv.options import RESAMPLING as RESAMPLING  # moved


def resample(problem, root, refit, variance, *options):  # type: ignore  # to be deleted
    from jaxsurv.core import resampling

    if variance not in RESAMPLING:
        return None
    return resampling.resample(problem, root, refit, resampling.Variance(variance, *options))
