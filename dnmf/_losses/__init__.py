"""A file for each loss that has no Gram form: what it does with a block's entries."""
