"""The accelerated failure time family."""
