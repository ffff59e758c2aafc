"""Starts, the outer iteration and its end, as routines that know neither Dask nor files."""
