"""What `prepare` does: stacking matrices, choosing their rows and columns, and weighing them."""
