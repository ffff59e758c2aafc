"""The outer iteration and its stop, as routines that know neither Dask nor files."""
