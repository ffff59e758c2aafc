"""Metadata as typed Arrow columns, which know neither files nor Dask.

`columns.py` makes a `Column` of what any source holds. `column_types.py` decides the type of a
whole column from its parts. A `Table` of `tables.py` is read by name and by range of rows.
`profiles.py` tells what a column's values mean, with the spellings of `numbers.py` and `dates.py`,
and `date_reading.py` decides what those leave open.

Only `names.py` and `date_settings.py` can be imported without pyarrow, which a fit does not need.
"""
