"""A consensus: components that another seed would give too.

`driver.py` has the course of a call. `planning.py` decides what the starts are fitted to,
`batches.py` fits and keeps them, and `agreement.py` finds the components that recur.
"""
