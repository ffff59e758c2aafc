from itertools import count

import anndata
import dask.array as da
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp

import dnmf
from tests.support.matrices import counts, dense
from tests.support.stores import write_dense, write_sparse


@pytest.fixture
def cells():
    """Named counts with metadata."""
    V = counts(n=90, m=40, length=60)
    rows = np.arange(90)
    obs = pd.DataFrame(
        {
            "year": 1990 + rows % 20,
            "kind": pd.Categorical(np.array(["a", "b", None])[rows % 3]),
            "day": pd.date_range("2020-01-01", periods=90).strftime("%Y-%m-%d"),
        },
        index=[f"c{row}" for row in rows],
    )
    var = pd.DataFrame({"length": np.arange(40) * 10}, index=[f"g{k}" for k in range(40)])
    return anndata.AnnData(sp.csr_matrix(V), obs, var)


@pytest.fixture
def written(tmp_path):
    """Gives a prepared matrix as anndata reads its converted copy."""
    numbers = count()

    def write(V, **options):
        return anndata.read_zarr(dnmf.convert(V, tmp_path / f"{next(numbers)}.zarr", **options))

    return write


def _with_repeats(V, path):
    """Each entry in two parts, of which the second comes after the row's others."""
    both = sp.hstack([V * 0.25, V * 0.75], "csr")
    return sp.csr_array((both.data, both.indices % V.shape[1], both.indptr), V.shape)


FORMS = {
    "csr": lambda V, path: V,
    "csc": lambda V, path: V.tocsc(),
    "repeats": _with_repeats,
    "dense": lambda V, path: dense(V),
    "dask": lambda V, path: da.from_array(dense(V), (17, 11)),
    "csr store": lambda V, path: write_sparse(path, V, 200),
    "csc store": lambda V, path: write_sparse(path, V.tocsc(), 200),
    "dense store": lambda V, path: write_dense(path, dense(V), (16, 16)),
    "own store": lambda V, path: dnmf.convert(V, path),
}


@pytest.fixture(params=FORMS)
def form(request, tmp_path):
    """Gives a CSR array as one kind of V."""
    numbers = count()
    return lambda V: FORMS[request.param](V, tmp_path / f"raw-{next(numbers)}.zarr")
