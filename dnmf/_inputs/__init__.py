"""From whatever the user passes as V to a matrix with its names."""
