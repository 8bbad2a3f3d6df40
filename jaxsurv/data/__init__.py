"""From the user's files and frames to checked arrays. Nothing here is public or imports JAX.

A fit reads its data in this order:

1. `formula` parses the formula, and `expressions` checks and evaluates the Python code in it.
2. `selection` drops the rows with a missing value, and `columns` converts what is left.
3. `follow_up` checks the times and events, and holds them in one table.
4. `views` turns that table into a regression's `rows`, whose covariates `design` codes, and
   `spells` does the same for the descriptive curves.

Before any fit, `files` and `text_tables` read a file into a frame, and `reshape` turns dates and
visits into intervals.
"""
