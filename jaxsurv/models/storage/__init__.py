"""Saving a result as versioned JSON, and loading it without running code from the file."""

from jaxsurv.models.storage.files import load, save

__all__ = ["load", "save"]
