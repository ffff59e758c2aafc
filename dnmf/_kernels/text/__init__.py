"""Compiled loops over UTF-8 buffers. A *span* is a start and a stop in such a buffer."""
