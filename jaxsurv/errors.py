"""What jaxsurv raises and warns."""


class DataError(ValueError):
    """The data cannot give a right answer. The message names the cause and the remedy."""


class ConvergenceWarning(UserWarning):
    """A fit, or some of its resamples, did not converge."""


class DataWarning(UserWarning):
    """The fit converged, but something in the data bears on how far to trust it."""
