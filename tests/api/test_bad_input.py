import threading

import anndata
import dask.array as da
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
import zarr

import dnmf
from tests.support.matrices import counts, planted
from tests.support.stores import write, write_dense, write_sparse

V, S = planted(), counts()


def refused(match, V=V, r=3, **options):
    def never(record):
        raise AssertionError("An iteration ran.")

    with pytest.raises(dnmf.InputError, match=match) as caught:
        dnmf.fit(V, r, callback=never, **options)
    assert isinstance(caught.value, ValueError)


@pytest.mark.parametrize(
    ("value", "word"), [(-2, "negative entry, -2,"), (np.nan, "NaN"), (np.inf, "infinite entry")]
)
@pytest.mark.parametrize("wide", [False, True])
def test_a_bad_entry_is_named_with_its_place(value, word, wide, tmp_path):
    bad = V.copy()
    bad[137, 41] = value
    bad, place = (bad.T, "row 41, column 137") if wide else (bad, "row 137, column 41")
    sources = [bad, sp.csr_array(bad), sp.csc_array(bad), da.from_array(bad, (30, 30))]
    sources += [write(tmp_path / str(i), each) for i, each in enumerate(sources[:3])]
    for source in sources:
        refused(f"{word} at {place}", source)


def test_a_missing_path_is_not_created(tmp_path):
    refused("does not exist", tmp_path / "V.zarr", output=tmp_path / "out.zarr")
    assert not list(tmp_path.iterdir())


def test_a_group_without_a_matrix_lists_its_arrays(tmp_path):
    zarr.create_group(tmp_path / "g").create_array("deep/counts", data=V)
    refused("deep/counts", tmp_path / "g")


@pytest.mark.parametrize(
    ("matrix", "match"),
    [
        (np.ones(5), "2-D"),
        (np.ones((5, 5, 5, 5)), "2-D"),
        (np.ones((0, 5)), "empty"),
        (np.zeros((5, 5)), "all zero"),
        (sp.csr_array((5, 5)), "all zero"),
        (np.ones((5, 5), complex), "real numbers"),
        ([["a"] * 5] * 5, "real numbers"),
        ([[1, 2], [3]], "not a matrix"),
        (None, "NoneType"),
        (pd.DataFrame({"a": [1] * 4, "b": ["x"] * 4}), "columns b are not numeric"),
        (np.ma.masked_greater(V, 1), "masked"),
        (np.full((5, 5), 1e30, np.float32), "float64"),
    ],
)
def test_what_is_no_matrix(matrix, match):
    refused(match, matrix)


@pytest.mark.parametrize(
    ("options", "match"),
    [
        *(({"r": r}, "positive integer") for r in (0, -1, 2.5, "3", True, None)),
        ({"r": 61}, "above min"),
        ({"solver": "cd"}, "Unknown solver 'cd'.*e-hals"),
        ({"init": "svd"}, "Unknown init"),
        ({"init": (np.ones((200, 4)), np.ones((3, 60)))}, r"W has the shape \(200, 4\)"),
        ({"init": (np.ones((200, 3)), -np.ones((3, 60)))}, "H has -1.0 at row 0"),
        ({"stop": "never"}, "Unknown stop"),
        ({"tol": -1}, "tol"),
        ({"max_iter": 1.5}, "max_iter"),
        ({"penalty": 0.1}, "dnmf.Penalty"),
        ({"balance": 1, "solver": "direct-pg"}, "alternating"),
        ({"memory_limit": "plenty"}, "memory_limit"),
        ({"inner_solves": "there"}, "inner_solves"),
        ({"dtype": "int8"}, "float32 or float64"),
        ({"client": 3}, "client"),
    ],
)
def test_bad_arguments(options, match):
    refused(match, **options)


@pytest.mark.parametrize(
    ("part", "at", "value"),
    [
        ("indices", 500, 120), ("indices", 500, -1), ("indices", 0, 2**40),
        ("indptr", 100, 10**9), ("indptr", 100, -5), ("indptr", 0, 3), ("indptr", -1, 10**9),
    ],
)  # fmt: skip
@pytest.mark.parametrize("memory_limit", [None, "9MB"])
def test_sparse_structure_out_of_range(part, at, value, memory_limit, tmp_path):
    broken = getattr(S, part).astype(np.int64)
    broken[at] = value
    in_memory = S.copy()
    setattr(in_memory, part, broken)
    for source in (write_sparse(tmp_path / "V", S, **{part: broken}), in_memory):
        refused("out of range", source, memory_limit=memory_limit)


def test_a_chunk_that_does_not_decode(tmp_path):
    path = write_dense(tmp_path / "V", V, (50, 60))
    (tmp_path / "V/c/2/0").write_bytes(b"rubbish")
    refused("damaged", path)


def test_a_negative_x_names_the_layers_that_would_work(tmp_path):
    data = anndata.AnnData(V - 1, layers={"counts": V, "scaled": V - 2})
    data.write_zarr(tmp_path / "cells.zarr")
    data.write_h5ad(tmp_path / "cells.h5ad")
    for source in (data, tmp_path / "cells.zarr", tmp_path / "cells.h5ad"):
        refused("would work(?!.*scaled).*counts", source)


def test_a_warning_points_at_the_callers_line():
    with pytest.warns(dnmf.ConvergenceWarning) as caught:
        dnmf.consensus(np.eye(6) + 1, 2, n_init=2, max_iter=1)
    assert caught[0].filename == __file__


def test_a_refused_matrix_leaves_no_reading_thread():
    bad = V.copy()
    bad[0, 0] = -1
    with pytest.raises(dnmf.InputError) as held:
        dnmf.fit(bad, 3)
    assert held.value and not any("dnmf-read" in each.name for each in threading.enumerate())
