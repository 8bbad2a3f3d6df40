"""The built-in estimators. A file `some_name.py` that sets `PART` is the estimator "some-name"."""
