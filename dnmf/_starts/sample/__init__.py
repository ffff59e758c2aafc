"""The start from a sample of V: its size, its drawing, and the fits of it."""
