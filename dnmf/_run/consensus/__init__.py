"""Many starts, and the components that recur in them."""
