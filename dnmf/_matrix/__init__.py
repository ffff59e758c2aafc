"""V, from wherever it lives, as blocks of rows."""
