"""Passes on a Dask cluster: the client's side, the workers', and the connection."""
