"""The losses. Each has a file with its `Loss` record and its steps, and a line in `table.py`."""
