"""Running work on threads, processes or a Dask cluster. Nothing here knows V.

`maps.py` has the ordered map and the reduce, with the one rule for a stop and for a lost worker.
`cluster.py` serves them on Dask's workers, through `connection.py`. `pinned.py` is for work that
must run on a certain worker, as a pass over cached blocks does.
"""
