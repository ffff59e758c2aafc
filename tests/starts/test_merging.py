from itertools import combinations

import numpy as np
import pytest

from dnmf._starts.merging import merge


@pytest.mark.parametrize("seed", range(10))
def test_each_merge_is_the_svds_best_of_all_pairs(seed):
    rng = np.random.default_rng(seed)
    W, H = rng.random((30, 6)) ** 3, rng.random((20, 6)) ** 3
    to_w, to_h = merge(W.T @ W, H.T @ H, 3)
    merged = W @ to_w, H @ to_h
    while W.shape[1] > 3:
        pairs = map(list, combinations(range(W.shape[1]), 2))
        pair = min(pairs, key=lambda p: np.linalg.svd(W[:, p] @ H[:, p].T)[1][1])
        u, s, v = np.linalg.svd(W[:, pair] @ H[:, pair].T)
        W = np.column_stack([np.delete(W, pair, 1), abs(u[:, 0]) * s[0]])
        H = np.column_stack([np.delete(H, pair, 1), abs(v[0])])
    np.testing.assert_allclose(merged[0] @ merged[1].T, W @ H.T, atol=1e-12)
    assert min(to_w.min(), to_h.min()) >= 0


def test_dead_and_equal_components_go_first():
    W, H = np.eye(4)[:, [0, 1, 1, 2, 3]], np.eye(4)[:, [0, 1, 1, 2, 3]] * [1, 1, 1, 0, 1]
    to_w, to_h = merge(W.T @ W, H.T @ H, 3)
    np.testing.assert_allclose(W @ to_w @ (H @ to_h).T, W @ H.T, atol=1e-12)
