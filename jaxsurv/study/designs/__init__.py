"""The built-in designs. A file `some_name.py` that sets `PART` is the design "some-name"."""
