"""What `prepare` does to a matrix.

`stacking.py` makes one matrix of several. `selection.py` finds the rows and columns that the caller
names, and `filters.py` the rows that pass some conditions. `steps.py` chooses and weighs columns by
the `statistics.py` of one pass, and does the same to new rows.
"""
