"""Additive hazards models for data frames."""
