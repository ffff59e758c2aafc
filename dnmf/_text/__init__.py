"""From text to a document-term matrix. `pipeline.py` takes a corpus through every stage."""
