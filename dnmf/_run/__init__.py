"""What a long call needs around its runs: checkpoints, signals, and the delivery of its result."""
