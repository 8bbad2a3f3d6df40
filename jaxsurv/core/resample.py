from jaxsurv.core.resampling import Progress as Progress  # moved
from jaxsurv.core.resampling import Refit as Refit  # moved
from jaxsurv.core.resampling import SolveAgain as SolveAgain  # moved
from jaxsurv.core.resampling import covariance_of as covariance_of  # moved
from jaxsurv.options import REFITTING as REFITTING  # moved
from jaxsurv.options import RESAMPLING as RESAMPLING  # moved
