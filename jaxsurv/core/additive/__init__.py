"""Additive hazards, with fixed effects and with effects that vary between clusters."""
