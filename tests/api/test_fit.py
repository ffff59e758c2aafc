"""Starts, stops and awkward matrices."""

import threading

import numpy as np
import pytest
import scipy.sparse as sp
from sklearn.decomposition._nmf import _initialize_nmf
from threadpoolctl import threadpool_info

import dnmf
from tests.support.matrices import assert_same_bits, counts, planted, product, start, true_error
from tests.support.stores import write_dense

V = planted()


def test_the_result_describes_itself():
    seen = []
    result = dnmf.fit(V, 5, callback=seen.append)
    assert (result.W.shape, result.H.shape) == ((200, 5), (5, 60))
    assert result.converged and result.stop_reason == "converged"
    assert result.relative_error == pytest.approx(true_error(V, result)) and result.n_iter < 100
    assert result.relative_error < 0.02
    assert result.objective == pytest.approx(np.sum((V - product(result)) ** 2) / 2)
    weights = np.linalg.norm(result.W, axis=0) * np.linalg.norm(result.H, axis=1)
    np.testing.assert_allclose(result.weights, sorted(weights, reverse=True))
    assert seen == result.history
    assert [record["iteration"] for record in seen] == list(range(1, result.n_iter + 1))


@pytest.mark.parametrize(("limit", "value"), [("max_iter", 2), ("max_time", 1e-9)])
def test_stopping_at_a_limit_warns(limit, value):
    with pytest.warns(dnmf.ConvergenceWarning, match=limit):
        result = dnmf.fit(V, 5, **{limit: value})
    assert (result.converged, result.stop_reason) == (False, limit) and result.n_iter <= 2


def test_the_same_call_gives_the_same_bits_on_several_threads():
    matrix = counts(20_000, 300, 12, dtype=np.float32)
    assert_same_bits(*(dnmf.fit(matrix, 12, max_iter=8) for _ in range(2)))


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("scale", [1e-12, 1e12])
@pytest.mark.parametrize("solver", ["e-hals", "a-mu", "bpp"])
def test_scale_changes_neither_the_error_nor_the_stop(solver, scale, dtype):
    matrix = planted(noise=1)
    plain, scaled = (dnmf.fit((matrix * s).astype(dtype), 5, solver=solver) for s in (1, scale))
    assert scaled.relative_error == pytest.approx(plain.relative_error, rel=1e-3)
    assert abs(scaled.n_iter - plain.n_iter) <= 3


def test_the_random_start_is_scaled_best_and_ignores_chunking(tmp_path):
    options = {"init": "random", "max_iter": 0, "seed": 3}
    first = dnmf.fit(V, 5, **options)
    assert np.vdot(V, product(first)) == pytest.approx(np.sum(product(first) ** 2))
    for other in (sp.csc_array(V), write_dense(tmp_path / "V", V, (7, 11))):
        np.testing.assert_allclose(dnmf.fit(other, 5, **options).W, first.W, rtol=1e-12)
    assert not np.allclose(dnmf.fit(V, 5, init="random", max_iter=0, seed=4).W, first.W)


def test_nndsvd_equals_scikit_learns_and_nndsvda_fills_its_zeros():
    W, H = _initialize_nmf(V, 5, "nndsvd", random_state=0)
    plain, filled = (dnmf.fit(V, 5, init=init, max_iter=0) for init in ("nndsvd", "nndsvda"))
    np.testing.assert_allclose(product(plain), W @ H, atol=1e-4)
    assert plain.W.min() == 0 < filled.W.min()


def test_an_earlier_result_starts_a_fit_on_new_rows_and_keeps_its_order():
    matrix = planted(600, noise=0.5)
    earlier = dnmf.fit(matrix[:300], 5)
    rows = matrix[300:][np.argsort(-earlier.transform(matrix[300:])[:, 4])[:120]]
    later = dnmf.fit(rows, 5, init=earlier)
    assert (np.corrcoef(earlier.H, later.H)[:5, 5:].argmax(axis=1) == np.arange(5)).all()
    assert later.weights[4] > later.weights[2]


def test_several_starts_keep_the_best():
    matrix = counts(300, 100, 12)
    errors = [dnmf.fit(matrix, 6, init="random", n_init=k).relative_error for k in (1, 3, 8)]
    assert errors[2] <= errors[1] + 1e-9 <= errors[0] + 2e-9 and errors[2] < errors[0]


def holes():
    matrix = V.copy()
    matrix[::3], matrix[:, ::4] = 0, 0
    return matrix


def repeated_and_unsorted():
    csr = counts()
    indices, data = np.repeat(csr.indices, 2), np.repeat(csr.data / 2, 2)
    for first, stop in zip(2 * csr.indptr, 2 * csr.indptr[1:], strict=False):
        indices[first:stop], data[first:stop] = indices[first:stop][::-1], data[first:stop][::-1]
    return sp.csr_array((data, indices, 2 * csr.indptr), csr.shape)


RANK_ONE = np.outer(np.arange(300) % 7, np.arange(80) % 5) / np.float32(3)
AWKWARD = {
    "zero rows and columns": (holes(), 5, 0.02),
    "sparse with zero rows": (sp.csr_array(holes()), 5, 0.02),
    "constant": (np.full((30, 20), 3.0), 4, 1e-6),
    "rank-deficient": (planted(r=2, noise=0), 8, 1e-3),
    "one row": (V[:1], 1, 1e-7),
    "one column": (V[:, :1], 1, 1e-7),
    "one entry": (np.array([[2]]), 1, 1e-6),
    "full rank": (V[:8], 8, 1e-2),
    "exact float32 CSR": (sp.csr_array(RANK_ONE.astype(np.float32)), 1, 1e-6),
    "nearly exact float32": (planted(noise=1e-4, dtype=np.float32), 5, 1e-3),
    "duplicates": (repeated_and_unsorted(), 5, 0.5),
    "uint8": (np.minimum(40 * V, 255).astype(np.uint8), 5, 0.2),
    "boolean": (V > 1, 5, 0.6),
    "float16": (V.astype(np.float16), 5, 0.02),
    "big-endian": (V.astype(">f8"), 5, 0.02),
    "Fortran": (np.asfortranarray(V), 5, 0.02),
    "strided": (V[::-2, ::2], 5, 0.02),
}


@pytest.mark.parametrize("name", AWKWARD)
def test_awkward_matrices_just_work(name):
    matrix, r, bound = AWKWARD[name]
    before = matrix.copy()
    result = dnmf.fit(matrix, r)
    error = true_error(before, result)
    assert error <= bound and result.relative_error == pytest.approx(error, rel=1e-3, abs=5e-8)
    assert result.W.dtype == (np.float64 if matrix.dtype.str[1:] == "f8" else np.float32)
    for part in ("data", "indices") if sp.issparse(matrix) else ("real",):
        np.testing.assert_array_equal(getattr(matrix, part), getattr(before, part))


def test_a_float64_start_serves_float32_and_is_left_unchanged():
    given = start(V.shape, 5)
    for matrix in (V.astype(np.float32), V):
        assert dnmf.fit(matrix, 5, init=given).H.dtype == matrix.dtype
    np.testing.assert_array_equal(given[0], start(V.shape, 5)[0])
    np.testing.assert_array_equal(given[1], start(V.shape, 5)[1])


def test_more_cells_than_an_int32_counts():
    side = 70_000
    matrix = sp.lil_array((side, side), dtype=np.float32)
    matrix[:20, :20], matrix[-20:, -20:] = 1, 2
    result = dnmf.fit(matrix.tocsr(), 2)
    assert result.relative_error < 1e-4
    assert result.W[-1] @ result.H[:, -1] == pytest.approx(2, rel=1e-4)


def test_blas_is_serial_during_a_fit_and_restored_after():
    def threads():
        pools = [each for each in threadpool_info() if "numpy" in each["filepath"]]
        return [each["num_threads"] for each in pools]

    before, during = threads(), []
    dnmf.fit(V, 5, max_iter=1, callback=lambda record: during.extend(threads()))
    assert during == [1] * len(before) and threads() == before


def test_a_fit_runs_off_the_main_thread():
    results = []
    thread = threading.Thread(target=lambda: results.append(dnmf.fit(V, 5)))
    thread.start()
    thread.join()
    assert_same_bits(results[0], dnmf.fit(V, 5))
