"""Trend in recurrent gap times, from a data frame."""
