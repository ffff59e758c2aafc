"""Reading a result's topics: their `coherence.py`, `prevalence.py` and leading `documents.py`.

Each needs the matrix again, which `fitted_matrix.py` finds. `shares.py` makes W's columns
comparable, and `groups.py` divides rows by a column of metadata.
"""
