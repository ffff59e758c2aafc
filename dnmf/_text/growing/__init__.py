"""A corpus that grows: adding a night's text to it, and reading it as one matrix."""
