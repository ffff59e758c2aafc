"""Which components of one fit correspond to which of another."""

import numpy as np
from numpy.typing import NDArray


def match(cosines: NDArray) -> NDArray:
    """For each row, a column of its own, so that the chosen cosines have the largest sum."""
    from scipy.optimize import linear_sum_assignment

    return linear_sum_assignment(cosines, maximize=True)[1]


def cosines_between(X: NDArray, Y: NDArray) -> NDArray:
    """The cosine of each column of X with each column of Y."""
    norms = np.outer(*(np.sqrt(np.einsum("ij,ij->j", Z, Z)) for Z in (X, Y)))  # with no copy
    return np.minimum(X.T @ Y / np.where(norms > 0, norms, 1), 1)
