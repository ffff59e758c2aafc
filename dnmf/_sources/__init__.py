"""From whatever the user passed as V to a matrix with its names."""
