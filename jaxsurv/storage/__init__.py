"""Saving a result as versioned JSON, and loading it without running code from the file."""
