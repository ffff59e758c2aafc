"""Comparing ranks.

`cross_validation.py` has the course of a call, `folds.py` holds entries out, and `choice.py`
decides.
"""
