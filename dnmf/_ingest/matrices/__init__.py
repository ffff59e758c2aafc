"""Matrix files to a store."""
