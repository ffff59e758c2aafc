"""From a higher rank to a lower, by merging pairs of components (Guo and Holy 2024).

It needs only the two Gram matrices, and gives a small matrix to multiply each factor by.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from dnmf._loop.problem import Pair
from dnmf._requests import Mix, Routine, UpdateRows


def _leading(c: NDArray, a: NDArray, b: NDArray, d: NDArray) -> tuple[NDArray, NDArray]:
    """Both squared singular values of p₁s₁ + p₂s₂, from c = p₁·p₂ and the s's Gram matrix."""
    trace = a + 2 * c * b + d
    determinant = np.maximum((1 - c * c) * (a * d - b * b), 0)
    larger = trace / 2 + np.sqrt(np.maximum(trace**2 / 4 - determinant, 0))
    return larger, determinant / np.where(larger > 0, larger, 1)


def merge(w_gram: NDArray, h_gram: NDArray, r: int) -> tuple[NDArray, NDArray]:
    """Merge the pair that changes WH least, until r components are left."""
    to_w, to_h, _ = merge_favouring(w_gram, h_gram, r, None)
    return to_w, to_h


def merge_favouring(
    w_gram: NDArray, h_gram: NDArray, r: int, favour: NDArray | None
) -> tuple[NDArray, NDArray, NDArray]:
    """Merge as `merge` does, and also give the numbers of the components that are left.

    Each component counts as `favour` times its worth. Of a merged pair, the worthier keeps its
    number.
    """
    norms = np.sqrt(w_gram.diagonal())
    alive = norms * h_gram.diagonal() > 0
    ratio = np.median(norms[alive] / np.sqrt(h_gram.diagonal()[alive])) if alive.any() else 1.0
    to_w = np.diag(alive / np.where(alive, norms, 1))
    to_h = np.diag(alive * norms)
    # Both Gram matrices, once W's columns have unit length.
    C = to_w @ w_gram @ to_w
    S = to_h @ h_gram @ to_h
    penalties = _leading(C, S.diagonal()[:, None], S, S.diagonal())[1]
    penalties *= _favour_of_the_weaker(favour, S.diagonal(), np.arange(len(C))[:, None])
    np.fill_diagonal(penalties, np.inf)
    kept = np.ones(len(C), bool)
    while kept.sum() > r:
        pair = list(np.unravel_index(penalties.argmin(), penalties.shape))
        if favour is not None:
            pair.sort(key=lambda k: -favour[k] * S[k, k])
        i, j = pair
        u, v = _merged_pair(C[np.ix_(pair, pair)], S[np.ix_(pair, pair)])
        for gram, to_factor, weights in ((C, to_w, u), (S, to_h, v)):
            to_factor[:, i] = to_factor[:, pair] @ weights
            gram[:, i] = gram[:, pair] @ weights
            gram[i] = weights @ gram[pair]
        kept[j] = False
        anew = np.where(kept, _leading(C[i], S[i, i], S[i], S.diagonal())[1], np.inf)
        penalties[i] = penalties[:, i] = anew * _favour_of_the_weaker(favour, S.diagonal(), i)
        penalties[i, i] = penalties[j] = penalties[:, j] = np.inf
    # Back to the ratio of ‖w‖ to ‖h‖ that the fit had, which a penalty may have set.
    scale = np.sqrt(ratio * np.sqrt(S.diagonal()[kept]))
    return (
        to_w[:, kept] * scale,
        to_h[:, kept] / np.where(scale > 0, scale, 1),
        np.flatnonzero(kept),
    )


def _favour_of_the_weaker(favour: NDArray | None, squares: NDArray, own: Any) -> Any:
    """For each pair of a component in `own` with any other: the favour of the one that would go."""
    if favour is None:
        return 1.0
    worth = favour * squares
    return np.where(worth[own] < worth, favour[own], favour)


def merged(pair: Pair, r: int) -> Routine[Pair]:
    """Both factors with at most r components."""
    W, H = pair
    if W.width <= r:
        return pair
    to_w, to_h = merge(W.gram, H.gram, r)
    (W, _), (H, _) = yield [UpdateRows("W", Mix(to_w), W), UpdateRows("H", Mix(to_h), H)]
    return W, H


def _merged_pair(C: NDArray, S: NDArray) -> tuple[NDArray, NDArray]:
    """The weights of the two columns of W, and of the two rows of H."""
    c = C[0, 1]
    a = S[0, 0]
    b = S[0, 1]
    d = S[1, 1]
    larger = _leading(c, a, b, d)[0]
    ways = np.maximum([[larger - d - c * b, b + c * d], [b + c * a, larger - a - c * b]], 0)
    u = ways[ways.sum(axis=1).argmax()]
    u = u / u.max() if u.any() else np.array([1.0, 0.0])
    u /= np.sqrt(u @ C @ u) or 1
    return u, C @ u
