"""The readers of matrix files, each of which fills a store."""
