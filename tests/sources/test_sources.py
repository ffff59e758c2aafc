"""Every kind of V gives the fit that the plain array gives."""

import json
import shutil

import anndata
import dask.array as da
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
import sparse
import xarray
import zarr

import dnmf
from tests.support.matrices import assert_same_product, counts, dense
from tests.support.stores import logged, write, write_dense, write_sparse

S = counts(150, 70)
D = dense(S)
ROWS, COLUMNS = [f"cell{i}" for i in range(150)], [f"géne{j}" for j in range(70)]


def fit(V, **options):
    return dnmf.fit(V, 4, solver="hals", max_iter=6, tol=0, dtype="float64", **options)


def zipped(path):
    return shutil.make_archive(str(path), "zip", write_dense(path, D, (40, 30)))


def annotated(X):
    tables = pd.DataFrame(index=ROWS), pd.DataFrame(index=COLUMNS)
    return anndata.AnnData(X, *tables)


SOURCES = {
    "zarr 3": lambda path: write_dense(path, D, (33, 19)),
    "zarr 2": lambda path: write_dense(path, D, (33, 70), zarr_format=2),
    "zarr 2, Fortran": lambda path: write_dense(path, D, (33, 9), zarr_format=2, order="F"),
    "big-endian": lambda path: write_dense(path, D.astype(">i2"), zarr_format=2),
    "by columns": lambda path: write_dense(path, D.astype(np.uint8), (150, 1)),
    "sharded": lambda path: write_dense(path, D, (10, 35), shards=(50, 70)),
    "zipped": zipped,
    "file URL": lambda path: f"file://{write_dense(path, D)}",
    "zarr.Array": lambda path: zarr.open_array(write_dense(path, D, (64, 64))),
    "zarr.Array in memory": lambda path: zarr.array(D, chunks=(64, 64)),
    "CSR group": lambda path: write_sparse(path, S, 100),
    "CSC group": lambda path: write_sparse(path, S.tocsc(), 100),
    "narrow indices": lambda path: write_sparse(path, S, indices=S.indices.astype(np.uint8)),
    "Dask": lambda path: da.from_array(D, (40, 25)),
    "Dask, uneven": lambda path: da.from_array(D, ((1, 0, 100, 49), (70,))),
    "Dask, derived": lambda path: (lambda X: X / X.max() * D.max())(da.from_array(D, (20, 70))),
    "Dask of SciPy": lambda path: da.from_array(D, (40, 25)).map_blocks(sp.csr_matrix),
    "Dask of COO": lambda path: da.from_array(D, (40, 25)).map_blocks(sparse.COO),
    "Dask of GCXS": lambda path: da.from_array(D, (75, 70)).map_blocks(sparse.GCXS),
    "open_matrix": lambda path: dnmf.open_matrix(write_sparse(path, S.tocsc())),
    "SciPy COO": lambda path: sp.coo_matrix(S),
    "SciPy DOK": lambda path: S.todok(),
    "sparse.COO": lambda path: sparse.COO(D),
    "lists": lambda path: D.tolist(),
    "np.matrix": lambda path: sp.csr_matrix(S).todense(),
    "sparse DataFrame": lambda path: pd.DataFrame(D).astype(pd.SparseDtype(float, 0)),
}


@pytest.mark.parametrize("memory_limit", [None, "9MB"], ids=["whole", "in blocks"])
@pytest.mark.parametrize("name", SOURCES)
def test_every_source_gives_the_same_fit(name, memory_limit, tmp_path):
    assert_same_product(fit(SOURCES[name](tmp_path / "V"), memory_limit=memory_limit), fit(D))


@pytest.mark.parametrize("X", [D, sp.csr_matrix(S), sp.csc_matrix(S)], ids=["dense", "csr", "csc"])
def test_anndatas_stores_bring_their_names(X, tmp_path):
    data = annotated(X * 0)
    data.layers["counts"] = X
    data.write_zarr(tmp_path / "layered.zarr")
    annotated(X).write_zarr(tmp_path / "plain.zarr")
    for source in (tmp_path / "plain.zarr", tmp_path / "layered.zarr/layers/counts", annotated(X)):
        result = fit(source)
        assert_same_product(result, fit(D))
        assert (list(result.row_names), list(result.column_names)) == (ROWS, COLUMNS)


def test_an_element_that_zarr_cannot_read_is_no_obstacle(tmp_path):
    zarr.create_group(tmp_path / "V").create_array("X", data=D)
    metadata = json.loads((tmp_path / "V/zarr.json").read_text())
    novel = {**json.loads((tmp_path / "V/X/zarr.json").read_text()), "data_type": "novel"}
    metadata["consolidated_metadata"] = {"kind": "inline", "metadata": {"uns": novel}}
    (tmp_path / "V/zarr.json").write_text(json.dumps(metadata))
    assert_same_product(fit(tmp_path / "V"), fit(D))


def test_tables_bring_their_names():
    for source in (pd.DataFrame(D, ROWS, COLUMNS), xarray.DataArray(D, [ROWS, COLUMNS])):
        result = fit(source)
        assert (list(result.row_names), list(result.column_names)) == (ROWS, COLUMNS)
    assert fit(pd.DataFrame(D)).row_names is None


def test_open_matrix_keeps_sparse_blocks_sparse(tmp_path):
    lazy = dnmf.open_matrix(write_sparse(tmp_path / "S", S))
    assert isinstance(lazy.compute(), sparse.COO)
    np.testing.assert_array_equal((2 * lazy[10:20]).compute().todense(), 2 * D[10:20])
    np.testing.assert_array_equal(dnmf.open_matrix(write_dense(tmp_path / "D", D.T, (9, 9))), D.T)


@pytest.mark.parametrize("V", [D, S], ids=["dense", "sparse"])
def test_a_matrix_that_fits_is_decoded_once(V, tmp_path):
    root, reads = logged(write(tmp_path / "V", V, chunk=4))
    fit(root)
    assert set(reads().values()) == {1}
