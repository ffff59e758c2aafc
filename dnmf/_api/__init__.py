"""The public names, a file for each."""
