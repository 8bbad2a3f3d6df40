"""Trend in recurrent gap times, from the comparable pairs of each subject's gaps."""
