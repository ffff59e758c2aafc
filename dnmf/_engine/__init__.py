"""The memory plan and the passes over V. A fit reaches Dask only through this package."""
