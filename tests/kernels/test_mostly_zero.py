"""The kernels for mostly zero factors, against NumPy and SciPy."""

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.optimize import nnls

from dnmf._kernels import mostly_zero
from dnmf._kernels.greedy_descent import descend, descend_by_rows
from dnmf._kernels.packing import Packed, packed, unpacked
from dnmf._kernels.sweeps import sweep
from dnmf._matrix.sparse_block import SparseBlock

WIDTHS = [96, 101, 127]


def factor(rows, width, density=0.08, seed=0):
    """Mostly zero, with an empty row and a full one."""
    rng = np.random.default_rng(seed)
    X = rng.random((rows, width), np.float32) * (rng.random((rows, width)) < density)
    X[1] = 0
    X[2] = rng.random(width)
    return X


@pytest.mark.parametrize("width", WIDTHS)
def test_nonzeros_are_scipys(width):
    X = factor(70, width) * np.float32(-1) ** np.arange(width, dtype=np.float32)
    expected = sp.csr_array(X)
    for found, wanted in zip(
        mostly_zero.nonzeros(X), (expected.indptr, expected.indices, expected.data), strict=True
    ):
        np.testing.assert_array_equal(found, wanted)


def test_a_dense_or_narrow_factor_is_left_to_the_other_kernels():
    assert mostly_zero.nonzeros_if_few(factor(200, 100))
    assert not mostly_zero.nonzeros_if_few(factor(200, 100, density=0.6))
    assert not mostly_zero.nonzeros_if_few(factor(200, 20))


@pytest.mark.parametrize("width", WIDTHS)
@pytest.mark.parametrize("by_columns", [False, True])
def test_both_products_with_a_block(width, by_columns):
    V = sp.random_array((150, 90), density=0.1, format="csr", dtype=np.float32, rng=1)
    block = SparseBlock.alone(V).for_reuse() if by_columns else SparseBlock.alone(V)
    X = factor(150, width)
    Y = factor(90, width, seed=1)
    out = np.full_like(X, np.nan)
    block.times(Y, out, mostly_zero.nonzeros(Y))
    np.testing.assert_allclose(out, V @ Y, rtol=1e-5)
    total = np.ones_like(Y)
    block.add_transposed_times(X, total)
    np.testing.assert_allclose(total, 1 + V.T @ X, rtol=1e-5)


def test_a_gram_matrix_of_dense_and_of_mostly_zero_rows():
    parts = [factor(100, 101), factor(100, 101, density=0.9), factor(30, 101, seed=2)]
    gram = mostly_zero.Gram(101)
    for part in parts:
        gram.add(part)
    X = np.vstack(parts).astype(float)
    np.testing.assert_allclose(gram.total(), X.T @ X, rtol=1e-5)


@pytest.mark.parametrize("density", [0.05, 0.9])
@pytest.mark.parametrize("matrix_density", [0.01, 1])
def test_times_a_small_matrix(density, matrix_density):
    X = factor(80, 110, density)
    M = sp.random_array((110, 97), density=matrix_density, rng=0).toarray()
    np.testing.assert_allclose(mostly_zero.times_small(X, M), X @ M, rtol=1e-5)


def subproblem(width, dtype=np.float32, scale=1.0):
    Y = factor(3000, width, density=0.01).astype(float)
    Y[:, 5] = 0  # a dead component
    V = sp.random_array((40, 3000), density=0.005, rng=2).toarray() * scale
    return V, Y, (V @ Y).astype(dtype), (Y.T @ Y).astype(dtype)


@pytest.mark.parametrize("width", WIDTHS)
@pytest.mark.parametrize("scale", [1e-18, 1, 1e22])
def test_descent_reaches_scipys_answer_from_any_start(width, scale):
    V, Y, A, G = subproblem(width, scale=scale)
    best = np.array([nnls(Y, row / scale)[0] for row in V])
    for X in (np.zeros_like(A), factor(40, width) * np.float32(scale)):
        X[:, 5] = 0
        out = np.full_like(X, np.nan)
        descend_by_rows(X, A, G, out, 200, 1e-7)
        np.testing.assert_allclose(out / scale, best, atol=2e-5)


@pytest.mark.parametrize("seed", range(3))
def test_a_rough_descent_lowers_every_rows_error(seed):
    V, Y, A, G = subproblem(101)
    X = factor(40, 101, seed=seed)
    out = np.empty_like(X)
    descend_by_rows(X, A, G, out, 1, 0.3)
    before, after = (np.linalg.norm(V - each @ Y.T, axis=1) for each in (X, out))
    assert out.min() == 0 and (after <= before).all() and after.sum() < 0.7 * before.sum()


@pytest.mark.parametrize("start", [0, 1], ids=["from zero", "from a dense start"])
def test_a_dense_answer_keeps_the_tiles(start):
    rng = np.random.default_rng(0)
    Y = np.eye(100, dtype=np.float32) + np.float32(0.01)
    A = (1 + rng.random((70, 100), np.float32)) @ Y
    X = np.full_like(A, start)
    found, expected = np.empty_like(X), np.empty_like(X)
    descend(X, A, Y, found, 30, 0.03)
    sweep(X, A, Y, expected, 30, 0.03)
    np.testing.assert_array_equal(found, expected)


def test_packing_keeps_every_bit_and_saves_room():
    X = factor(500, 33)
    assert isinstance(packed(X), Packed) and packed(X).nbytes < X.nbytes / 5
    np.testing.assert_array_equal(unpacked(packed(X)), X)
    dense = X + 1
    assert packed(dense) is dense
