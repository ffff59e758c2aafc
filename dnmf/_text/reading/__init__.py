"""Corpora as they are published, read as blocks of documents."""
