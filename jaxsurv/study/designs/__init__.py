"""The built-in designs: a trial, and one for each paper. `config.DESIGNS` gives their names."""
