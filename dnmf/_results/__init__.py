"""What a fit leaves: one record, its store, the ids of its components, and series of runs."""
