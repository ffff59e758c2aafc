"""Passes on a Dask cluster: the client's side and the workers' side.

A lost worker is made up for at the first of these levels that can do it.

- `placement.py` deals the lost blocks anew, and repeats the pass.
- `holders.py` has the slices of the broadcast factor copied again from their twins.
- `rows.py` holds the lineage from which lost rows of a factor are computed again.
- `_session/recovery.py` solves for rows that have no lineage, and goes on from there.
"""
