"""Reading a result's topics: their `coherence.py`, `prevalence.py` and leading `documents.py`.

Each needs the matrix again, which `fitted_matrix.py` finds. `shares.py` makes W's columns
comparable. `values.py` tells what a column of metadata holds, and `groups.py` divides rows by it.
"""
