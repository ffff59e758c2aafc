"""The memory plan and the passes over V. The only code that submits to Dask."""
