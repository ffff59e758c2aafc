"""Zarr stores: where they are, and the results, checkpoints and matrices in them."""
