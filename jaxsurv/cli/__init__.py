"""The command line: a thin shell over the models and the study runner."""
