"""Every way to get a run's first factors. `choosing.py` has the table from `init` to a start."""
