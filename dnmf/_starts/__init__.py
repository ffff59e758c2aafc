"""Every way to get a run's first factors.

`start.py` has the table of their names. `choosing.py` checks `init` and picks the default.
"""
