"""The built-in designs, one for each paper. `config.DESIGNS` gives their names in a config."""
