"""What anndata, SciPy and scanpy need of a store."""

import anndata
import numpy as np
import pytest
import scanpy as sc
import zarr

import dnmf
from dnmf._store import appending, matrices
from tests.support.matrices import counts, dense
from tests.support.text import documents, json_lines


def test_scanpy_computes_its_metrics_on_a_sparse_store(tmp_path):
    V = counts()
    cells = anndata.read_zarr(dnmf.convert(V, tmp_path / "V"))
    np.testing.assert_array_equal(dense(cells.X[::2]), dense(V)[::2])
    metrics, _ = sc.pp.calculate_qc_metrics(cells, percent_top=None)
    np.testing.assert_allclose(metrics["total_counts"], V.sum(axis=1))


@pytest.mark.parametrize("on_workers", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_both_index_arrays_widen_once_the_entries_need_it(
    tmp_path, monkeypatch, request, on_workers
):
    (tmp_path / "a.jsonl").write_text(json_lines(documents(2000, 0)) * 30)
    narrow = anndata.read_zarr(dnmf.vectorize(tmp_path / "a.jsonl", tmp_path / "narrow")).X
    monkeypatch.setattr(matrices, "_MOST_NARROW_ENTRIES", narrow.nnz * 9 // 10)
    monkeypatch.setattr(appending, "CHUNK_BYTES", 1 << 16)  # so that some are written before
    client = request.getfixturevalue("client") if on_workers else None
    path = dnmf.vectorize(tmp_path / "a.jsonl", tmp_path / "wide", client=client)
    X = zarr.open_group(path)["X"]
    assert narrow.indptr.dtype == narrow.indices.dtype == np.int32
    assert X["indptr"].dtype == X["indices"].dtype == np.int64
    assert (anndata.read_zarr(path).X != narrow).nnz == 0
    assert dnmf.fit(path, 2, max_iter=1).W.shape[0] == narrow.shape[0]
