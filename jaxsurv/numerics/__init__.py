"""Numerical tools that belong to no model. They are not public."""
