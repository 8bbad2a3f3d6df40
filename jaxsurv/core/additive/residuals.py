from jaxsurv.core.additive import Fitted as Fitted  # noqa: F401  # moved
from jaxsurv.core.additive import baseline_curve as baseline_curve  # noqa: F401  # moved
from jaxsurv.core.additive import baseline_se as baseline_se  # noqa: F401  # moved
from jaxsurv.core.additive import cumulative_residuals as cumulative_residuals  # noqa: F401  # moved
from jaxsurv.core.additive import martingale_residuals as martingale_residuals  # noqa: F401  # moved
