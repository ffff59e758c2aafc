"""Seeded matrices, and errors computed the slow way."""

import numpy as np
import scipy.sparse as sp


def planted(n=200, m=60, r=5, noise=0.05, seed=0, dtype=np.float64):
    """Sparse, well separated factors, and a little noise."""
    rng = np.random.default_rng(seed)
    W = rng.gamma(1, 1, (n, r)) * (rng.random((n, r)) < 0.5)
    H = rng.gamma(1, 1, (r, m)) * (rng.random((r, m)) < 0.5)
    return (W @ H + noise * rng.random((n, m))).astype(dtype)


def counts(n=400, m=120, r=5, length=30, seed=0, dtype=np.float64):
    """Word counts of documents that mix a few topics."""
    rng = np.random.default_rng(seed)
    rates = rng.dirichlet(np.full(r, 0.15), n) @ rng.dirichlet(np.full(m, 0.08), r)
    return sp.csr_array(rng.poisson(length * rates).astype(dtype))


def text(n=6000, m=3000, topics=150, length=12, seed=0, dtype=np.float32):
    """Short documents of unit length. Each has words of one topic, and two at random."""
    rng = np.random.default_rng(seed)
    popularity = 1 / (np.arange(topics) + 20.0)
    topic = rng.choice(topics, n, p=popularity / popularity.sum())
    words = rng.integers(m, size=(topics, 8))[topic[:, None], rng.integers(8, size=(n, length))]
    words[:, :2] = rng.integers(m, size=(n, 2))
    V = sp.csr_array(
        (np.ones(words.size), (np.repeat(np.arange(n), length), words.ravel())), (n, m)
    )
    return sp.csr_array(V / sp.linalg.norm(V, axis=1)[:, None], dtype=dtype)


def start(shape, r, seed=1):
    rng = np.random.default_rng(seed)
    return rng.random((shape[0], r)) + 0.01, rng.random((r, shape[1])) + 0.01


def dense(V):
    return np.asarray(V.toarray() if sp.issparse(V) else V, np.float64)


def product(result):
    return dense(result.W) @ dense(result.H)


def true_error(V, result):
    return np.linalg.norm(dense(V) - product(result)) / np.linalg.norm(dense(V))


def assert_same_bits(one, other):
    np.testing.assert_array_equal(np.asarray(one.W), np.asarray(other.W))
    np.testing.assert_array_equal(np.asarray(one.H), np.asarray(other.H))
    assert [x.objective for x in one.history] == [x.objective for x in other.history]


def assert_same_product(one, other, tolerance=1e-7):
    one, other = product(one), product(other)
    assert np.linalg.norm(one - other) <= tolerance * np.linalg.norm(other)
