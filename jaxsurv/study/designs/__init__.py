"""The built-in designs, one for each paper. `catalogue` gives their names in a config."""
