"""The estimators as pure JAX functions."""
