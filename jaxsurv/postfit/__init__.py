"""What is asked of a result after the fit, written once for every model."""
