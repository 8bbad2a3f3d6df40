"""The Cox model for data frames."""
