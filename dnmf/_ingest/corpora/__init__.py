"""Corpora as they are published, read as batches of documents."""
