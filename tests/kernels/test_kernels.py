import numpy as np
import pytest
import scipy.sparse as sp
from scipy.optimize import nnls as reference_nnls

from dnmf._kernels import nnls
from dnmf._kernels.sweeps import sweep
from dnmf._matrix.block_base import Place
from dnmf._matrix.sparse_block import SparseBlock
from tests.support import papers

WIDTHS = [1, 2, 3, 7, 16, 17, 33, 50, 64, 65, 130]


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("r", WIDTHS)
@pytest.mark.parametrize("by_columns", [False, True])
def test_sparse_products_equal_scipys(by_columns, r, dtype):
    rng = np.random.default_rng(r)
    V = sp.random_array((70, 45), density=0.04, format="csr", dtype=dtype, rng=rng)
    block = SparseBlock.checked(V.indptr, V.indices, V.data, dtype, Place(0, V.shape, False))
    block = block.for_reuse() if by_columns else block
    X, Y = rng.random((70, r)).astype(dtype), rng.random((45, r)).astype(dtype)
    # A row on either side shows a store that strays.
    A, B = np.full((72, r), 7, dtype), np.full((47, r), 7, dtype)
    block.times(Y, A[1:-1])
    block.add_transposed_times(X, B[1:-1])
    np.testing.assert_allclose(A[1:-1], V @ Y, rtol=1e-5)
    np.testing.assert_allclose(B[1:-1], 7 + V.T @ X, rtol=1e-5)
    assert (A[[0, -1]] == 7).all() and (B[[0, -1]] == 7).all()


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize(("n", "r"), [(1, 1), (5, 3), (64, 16), (65, 17), (200, 50), (79, 70)])
@pytest.mark.parametrize("step", [papers.hals, papers.mu])
def test_a_sweep_equals_the_formula(step, n, r, dtype):
    rng = np.random.default_rng(n)
    V, W, H = rng.random((n, 90)), rng.random((n, r)) / r, rng.random((r, 90))
    out = np.empty((n, r), dtype)
    arrays = (each.astype(dtype) for each in (W, V @ H.T, H @ H.T))
    sweep(*arrays, out, 1, 0.0, 1e-16 if step is papers.mu else None)
    np.testing.assert_allclose(out, step(V, W, H), atol=100 * np.finfo(dtype).eps)


@pytest.mark.parametrize("method", [nnls.block_pivoting, nnls.active_set, nnls.projected_newton])
@pytest.mark.parametrize("seed", range(8))
def test_exact_methods_equal_scipys_nnls(method, seed):
    rng = np.random.default_rng(seed)
    r = int(rng.integers(1, 25))
    C = rng.normal(seed % 2, 1, (r + 5, r))
    C /= np.linalg.norm(C, axis=0)
    B, X = rng.normal(size=(30, r + 5)), rng.random((30, r)) * (rng.random((30, r)) < 0.5)
    method(X, B @ C, C.T @ C)
    np.testing.assert_allclose(X, [reference_nnls(C, b)[0] for b in B], atol=1e-8)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_the_poisson_loss_has_numpys_logarithm(dtype):
    from dnmf._kernels.poisson import loss_sums

    for ratio in np.append(np.geomspace(1e-37, 1e37, 301), np.linspace(0.5, 2, 301)).astype(dtype):
        loss, _ = loss_sums(np.ones(40, dtype), np.full(40, ratio))
        assert loss / 40 + 1 == pytest.approx(np.log(float(ratio)), rel=3e-7, abs=1e-14)
