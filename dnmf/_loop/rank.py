"""From held-out errors and rival starts to a choice of rank."""

import numpy as np
from numpy.typing import NDArray

_NEGLIGIBLE = 0.002  # of the held-out share that is explained, or of what is left if that is less
_PLATEAU = 0.1


def match(cosines: NDArray) -> NDArray:
    """A column of its own for each row, with the largest sum."""
    from scipy.optimize import linear_sum_assignment

    return linear_sum_assignment(cosines, maximize=True)[1]


def agreement(X: NDArray, Y: NDArray) -> float:
    """The mean cosine between matched components."""
    norms = np.outer(np.linalg.norm(X, axis=0), np.linalg.norm(Y, axis=0))
    cosines = np.minimum(X.T @ Y / np.where(norms > 0, norms, 1), 1)
    return float(cosines[np.arange(len(cosines)), match(cosines)].mean())


def choose(ranks: list[int], errors: NDArray) -> tuple[int, str]:
    """The lowest rank that is as good as the best, and any reason to doubt it.

    Non-negativity restrains overfitting, so past the true rank the curve often only levels
    off. A rank is then as good as the best if little is left beside what its last component gave.
    """
    left = errors**2
    rounding = _NEGLIGIBLE * min(left.min(), abs(1 - left.min())) + 1e-6
    last_gain = np.concatenate([[0], -np.diff(left) / np.diff(ranks)])
    plateau = np.minimum(_PLATEAU * last_gain, left.min() / 2)
    index = int(np.argmax(left <= left.min() + np.maximum(rounding, plateau)))
    best = ranks[index]
    if len(ranks) == 1:
        return best, "there is only one rank. Give several."
    if left.min() >= 1:
        return best, "no rank predicts the held-out entries better than zeros do."
    if index == len(ranks) - 1:
        return best, f"it is still falling at rank {best}. Try higher ranks."
    if index == 0 and best > 1:
        return best, f"no rank does better than the lowest, {best}. Try lower ranks."
    if best == 1:
        return best, "nothing predicts better than rank 1, so V may have no further structure."
    return best, ""
