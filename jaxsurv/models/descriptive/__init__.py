"""Curves and tests by group, without a regression. They need NumPy alone, so never compile."""
