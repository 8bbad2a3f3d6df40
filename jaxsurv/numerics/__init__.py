"""Numerical tools that know no statistics. Not public."""
