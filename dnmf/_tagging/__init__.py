"""Tagging new text from one small file, in a process that imports neither Dask nor Zarr.

`model_file.py` has the file, `tagger.py` its public face, and `solving.py` the way from texts to
shares. `_topics/model.py` makes the file's content from a result.
"""
