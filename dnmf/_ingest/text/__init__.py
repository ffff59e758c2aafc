"""Documents to counts of terms."""
