"""Reading a result's topics: their coherence, their prevalence and their leading documents.

Each may need the fitted matrix again, which `fitted_matrix.py` finds. `shares.py` reads W.
"""
