"""What is not in memory is read in parts."""

import sys

import anndata
import dask.array as da
import dask.dataframe as dd
import h5py
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import scipy.sparse as sp
import xarray as xr

import dnmf
from tests.support.matrices import assert_same_product, planted
from tests.support.processes import run
from tests.support.stores import write_dense

V = planted(90, 12, 3) * (planted(90, 12, 3, seed=1) > 0.5)
FRAME = pd.DataFrame(V, columns=list("abcdefghijkl"))


def fit(matrix, **options):
    return dnmf.fit(matrix, 3, init="random", max_iter=5, tol=0, **options)


class OnlyRows:
    def __init__(self, values):
        self._values, self.shape, self.dtype, self.most = values, values.shape, values.dtype, 0

    def __getitem__(self, rows):
        self.most = max(self.most, rows.stop - rows.start)
        return self._values[rows]


def backed(path, X):
    anndata.AnnData(X).write_h5ad(path)
    return anndata.read_h5ad(path, backed="r")


def netcdf(path):
    xr.DataArray(V, name="V").to_netcdf(path, engine="h5netcdf")
    return xr.open_dataarray(path, engine="h5netcdf")


LAZY = {
    "h5py": lambda path: backed(path, V).X,
    "backed dense": lambda path: backed(path, V),
    "backed csr": lambda path: backed(path, sp.csr_matrix(V)),
    "backed csc": lambda path: backed(path, sp.csc_matrix(V)),
    "dask frame": lambda path: dd.from_pandas(FRAME.astype("Float64"), 4),
    "polars": lambda path: pl.from_pandas(FRAME).lazy(),
    "xarray": netcdf,
    "own class": lambda path: OnlyRows(V),
}


@pytest.mark.parametrize("kind", LAZY)
def test_it_fits_like_the_array(tmp_path, kind):
    assert_same_product(fit(LAZY[kind](tmp_path / "V.h5ad")), fit(V))


@pytest.mark.parametrize("kind", ["h5py", "backed csr", "dask frame"])
def test_on_a_cluster(tmp_path, client, kind):
    assert_same_product(fit(LAZY[kind](tmp_path / "V.h5ad"), client=client), fit(V))


def test_no_slice_is_large():
    source = OnlyRows(np.broadcast_to(planted(1, 500, 1) + 1, (20_000, 500)))
    assert fit(source, memory_limit="60MB").relative_error < 0.01 and source.most < 1000


PEAK = """
import re, sys, anndata, dask.array as da, dask.dataframe as dd, dnmf, h5py
dnmf.fit({}, 2, init="random", max_iter=1, memory_limit="200MB")
print(int(re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1]) // 1000)
"""


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
@pytest.mark.parametrize(
    "source",
    [
        "h5py.File(sys.argv[1])['X']",
        "anndata.read_h5ad(sys.argv[1], backed='r')",
        "dd.from_dask_array(da.random.random((90_000, 1000), chunks=(1000, -1)))",
    ],
)
def test_the_memory_limit_holds(tmp_path, source):
    anndata.AnnData(shape=(90_000, 1000)).write_h5ad(path := tmp_path / "V.h5ad")
    with h5py.File(path, "a") as file:
        X = file.create_dataset("X", (90_000, 1000), "f8", chunks=(1000, 1000), fillvalue=1)
        X.attrs.update({"encoding-type": "array", "encoding-version": "0.2.0"})
    done = run(sys.executable, "-c", PEAK.format(source), path)
    assert done.returncode == 0 and int(done.stdout) < 650, done.stderr


@pytest.mark.parametrize(
    "make", [pl.from_pandas, pa.table, lambda frame: pl.from_pandas(frame).lazy()]
)
def test_other_frames_keep_their_names(make):
    days = pd.date_range("2020", periods=90)
    with pytest.warns(UserWarning, match="note"):
        result = fit(make(FRAME.assign(day=days, note="x")))
    W, H = result.to_pandas()
    assert list(W.index) == list(days) and list(H.columns) == list(FRAME)
    assert_same_product(result, fit(V))


def test_sparse_frames():
    matrix = sp.csr_array(V)
    assert_same_product(fit(pd.DataFrame.sparse.from_spmatrix(matrix)), fit(V))
    holes = FRAME.where(FRAME > 0).astype(pd.SparseDtype(float, np.nan))
    assert_same_product(fit(holes, missing="nan"), fit(matrix, missing="absent"))


CUBE = V.reshape(9, 10, 12)


@pytest.mark.parametrize(
    "make",
    [
        lambda path: CUBE,
        lambda path: np.asfortranarray(CUBE),
        lambda path: da.from_array(CUBE, (4, 3, 5)),
        lambda path: xr.DataArray(CUBE, {"nm": np.arange(12.0)}, ("y", "x", "nm")),
        lambda path: write_dense(path, CUBE, (4, 3, 5)),
    ],
)
def test_a_cube_is_unfolded_and_w_folded_back(tmp_path, make):
    fit(make(tmp_path / "V"), output=tmp_path / "out")
    result = dnmf.load(tmp_path / "out")
    assert_same_product(result, fit(V))
    first = result.plot_images().images[0].get_array()[:9, :10]
    np.testing.assert_allclose(first, result.W[:, 0].reshape(9, 10) / result.W[:, 0].max())


@pytest.mark.parametrize("make", [np.asarray, np.transpose, sp.csr_array, sp.csc_array])
def test_lines_that_hide_the_rest_are_named(make):
    scaled = (V + 0.1) * np.where(np.arange(12) == 4, 1e6, np.where(np.arange(12) == 7, 1e3, 1))
    kind = "rows" if make is np.transpose else "columns"
    with pytest.warns(UserWarning, match=f"is in {kind} 4, 7 \\("):
        fit(make(scaled))


def test_they_are_named_by_label_unless_weighted(recwarn):
    frame = FRAME.assign(e=1e6 * (FRAME.e + 0.1))
    fit(FRAME + 0.1), fit(frame, entry_weights=1 / (1 + frame.var().to_numpy()))
    assert not [each for each in recwarn if "Nearly all" in str(each.message)]
    with pytest.warns(UserWarning, match="column 'e'"):
        fit(frame)
