"""The compiled loops that parse, split and count text."""
