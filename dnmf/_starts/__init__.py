"""Every way to get a run's first factors.

`start.py` has the table of their names, checks `init` and picks the default. `constants.py` has all
the numbers that steer them.
"""
