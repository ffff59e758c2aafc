"""From the files that users have to a Zarr matrix."""
