"""Choosing rows and columns, and stacking."""

import datetime
import pickle

import anndata
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import scipy.sparse as sp
from sklearn.feature_extraction.text import TfidfTransformer

import dnmf
from tests.support.matrices import counts, dense
from tests.support.stores import logged, write_dense, write_sparse

pytestmark = pytest.mark.filterwarnings("ignore:.*rows of the prepared matrix are empty")


def test_lines_come_in_the_order_given(form, written):
    V = counts(70, 30)
    given = form(V)
    rng = np.random.default_rng(0)
    for order in (np.sort, np.array):
        rows, columns = (order(rng.permutation(size)[: size // 2]) for size in V.shape)
        found = written(dnmf.prepare(given, rows=rows, columns=columns))
        np.testing.assert_array_equal(dense(found.X), dense(V)[rows][:, columns])
        assert list(found.obs_names) == list(map(str, rows))


@pytest.mark.parametrize("is_stored", [False, True])
def test_names_and_metadata_come_along(cells, written, tmp_path, is_stored):
    V = dnmf.convert(cells, tmp_path / "cells.zarr") if is_stored else cells
    rows, columns = ["c7", "c2", "c80"], ["g9", "g1"]
    found = written(dnmf.prepare(V, rows=rows, columns=pd.Index(columns)))
    wanted = cells[rows, columns]
    np.testing.assert_array_equal(dense(found.X), dense(wanted.X))
    assert found.obs["year"].to_dict() == wanted.obs["year"].to_dict()
    assert found.var["length"].to_dict() == {"g9": 90, "g1": 10}


def test_a_labelled_mask_is_matched_by_its_labels(cells):
    mask = (cells.obs["year"] > 2005).iloc[::-1]
    assert list(dnmf.prepare(cells, rows=mask).row_names) == list(mask.index[mask])[::-1]


def test_a_frames_index_keeps_its_type():
    frame = pd.DataFrame(dense(counts(30, 8)), pd.date_range("2020-01-01", periods=30))
    W, H = dnmf.fit(dnmf.prepare(frame, rows=[1, 4, 9, 20], columns=[0, 5, 6]), 1).to_pandas()
    assert W.index.equals(frame.index[[1, 4, 9, 20]]) and list(H.columns) == [0, 5, 6]


@pytest.mark.parametrize(
    "filters",
    [
        [("year", ">=", 2000)],
        [("year", "<", 2000.5), ("kind", "==", "a")],
        [("kind", "!=", "a")],
        [("kind", "not in", ["a"])],
        [[("year", "in", {1991, 1995})], [("kind", "=", "b"), ("day", ">", "2020-03-01")]],
    ],
)
def test_filters_mean_what_they_do_in_pyarrow(cells, tmp_path, filters):
    table = pa.Table.from_pandas(cells.obs.astype({"kind": object}).reset_index())
    wanted = table.filter(pq.filters_to_expression(filters))["index"].to_pylist()
    for V in (cells, dnmf.convert(cells, tmp_path / "cells.zarr")):
        assert list(dnmf.prepare(V, filters=filters).row_names) == wanted


@pytest.mark.parametrize(
    "day",
    [
        "2020-01-03",
        datetime.date(2020, 1, 3),
        np.datetime64("2020-01-03"),
        pd.Timestamp("2020-01-03"),
    ],
)
def test_dates_compare_however_they_are_written(cells, tmp_path, day):
    cells.obs["moment"] = pd.to_datetime(cells.obs["day"])
    for V in (cells, dnmf.convert(cells, tmp_path / "cells.zarr")):
        for column in ("day", "moment"):
            prepared = dnmf.prepare(V, filters=[(column, "<=", day)])
            assert list(prepared.row_names) == ["c0", "c1", "c2"]


def test_a_float32_column_has_the_value_that_it_shows(cells):
    cells.obs["share"] = np.float32([0.1, 0.2, 0.3] * 30)
    assert dnmf.prepare(cells, filters=[("share", "<=", 0.1)]).shape[0] == 30


def test_a_file_lasts_as_long_as_its_prepared_matrix_and_brings_its_metadata(cells, tmp_path):
    cells.write_h5ad(tmp_path / "cells.h5ad")
    inner = dnmf.prepare(tmp_path / "cells.h5ad", weighting="tfidf")
    outer = dnmf.prepare(inner, filters=[("year", "==", 1990)])
    del inner
    assert list(dnmf.fit(outer, 2).row_names) == ["c0", "c20", "c40", "c60", "c80"]


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"rows": [True] * 89}, "89 entries, and V has 90 rows"),
        ({"columns": np.ones(90, bool)}, "90 entries, and V has 40 columns"),
        ({"rows": ["c1", "c900"]}, "no row named 'c900'"),
        ({"columns": ["x", "y"]}, "no column named 'x', nor 1 more"),
        ({"rows": [90]}, "no row 90"),
        ({"rows": []}, "selects no row"),
        ({"rows": np.zeros(90, bool)}, "selects no row"),
        ({"rows": [0, 1, 0, 1]}, "more than once"),
        ({"rows": pd.array([True, None] * 45, "boolean")}, "missing values"),
        ({"rows": 3}, "must be a mask"),
        ({"min_df": 91}, "No column is in at least 91"),
        ({"min_df": 1.5}, "min_df is a count"),
        ({"filters": [("yeer", ">", 1)]}, "'yeer'.*It has: 'year'"),
        ({"filters": [("year", ">", 3000)]}, "No row passes"),
        (
            {"filters": [("year", "!=", "2000")]},
            "compares with text, and that column holds numbers",
        ),
        ({"filters": [("year", "~", 1)]}, "Unknown operator"),
        ({"filters": [("year", "in", 1)]}, "takes a list"),
        ({"filters": "year > 1"}, "must be a list"),
        ({"weighting": "tf-idf"}, "Unknown weighting"),
        ({"weighting": "unit-variance", "sublinear_tf": True}, "sublinear_tf does not go with"),
    ],
)
def test_a_bad_selection_says_which(cells, settings, message):
    with pytest.raises(dnmf.InputError, match=message):
        dnmf.prepare(cells, **settings)


@pytest.mark.parametrize("kind", [sp.csr_array, sp.csc_array, np.array])
def test_empty_rows_stay_and_are_counted(kind, tmp_path):
    V = np.ones((9, 4))
    V[[2, 5], :2] = 0
    prepared = dnmf.prepare(kind(V), columns=[0, 1], weighting="tfidf")
    with pytest.warns(UserWarning, match="2 of the 9 rows"):
        assert list(dnmf.fit(prepared, 1).W[:, 0] == 0) == [k in (2, 5) for k in range(9)]
    with pytest.warns(UserWarning, match="2 of the 9 rows"):
        dnmf.convert(prepared, tmp_path / "V.zarr")


def test_blocks_without_a_chosen_row_are_not_read(tmp_path):
    V = np.random.default_rng(0).poisson(2, (40_000, 8)).astype(float)
    store, reads = logged(write_dense(tmp_path / "V.zarr", V, (1000, 8)))
    prepared = dnmf.prepare(store, rows=[*range(2100, 2900), 35_500], weighting="unit-variance")
    assert "801 × 8" in repr(prepared) and not (tmp_path / "V.zarr.log").exists()
    dnmf.fit(prepared, 2)
    assert reads() == {"c/2/0": 2, "c/35/0": 2}


def test_frequencies_take_one_pass_and_none_in_a_store_of_ours(tmp_path):
    V = counts(3000, 50)
    foreign, reads = logged(write_sparse(tmp_path / "foreign.zarr", V, V.nnz))
    prepared = dnmf.prepare(foreign, weighting="tfidf", min_df=200)
    assert prepared.shape == prepared.shape == (3000, ((V > 0).sum(axis=0) >= 200).sum())
    assert reads() == {"data/c/0": 1}

    own = dnmf.convert(V, tmp_path / "own.zarr")
    (tmp_path / "own.zarr/X/data/c/0").unlink()
    assert dnmf.prepare([own, own], weighting="tfidf", min_df=400).shape[1] == prepared.shape[1]


def test_frequencies_of_a_replaced_matrix_are_not_used(tmp_path):
    import zarr

    path = dnmf.convert(sp.csr_array(np.ones((6, 4))), tmp_path / "V.zarr")
    other = sp.csr_matrix(np.tril(np.ones((6, 4)), -2))
    anndata.io.write_elem(zarr.open_group(path), "X", other)
    assert dnmf.prepare(path, min_df=3).shape == (6, 2)


def test_a_store_that_was_replaced_since_is_refused(tmp_path):
    prepared = dnmf.prepare(dnmf.convert(counts(), tmp_path / "V.zarr"), weighting="tfidf")
    dnmf.convert(counts(seed=1), tmp_path / "V.zarr", overwrite=True)
    with pytest.raises(dnmf.InputError, match="Call prepare again"):
        dnmf.fit(prepared, 2)


def test_a_stack_matches_columns_by_name(cells, written, tmp_path):
    first, second, third = (
        cells[:30, :25].copy(),
        cells[30:70, ::-1][:, :30].copy(),
        cells[70:, 5:].to_df(),
    )
    del second.obs["kind"]
    second.X = second.X.tocsc()
    parts = [dnmf.convert(first, tmp_path / "first.zarr"), second, third]
    wanted = pd.concat([first.to_df(), second.to_df(), third], sort=False).fillna(0)

    found = written(dnmf.prepare(parts, weighting="tfidf"))
    assert list(found.var_names) == list(wanted.columns)
    assert list(found.obs_names) == list(cells.obs_names)
    np.testing.assert_allclose(dense(found.X), dense(TfidfTransformer().fit_transform(wanted)))
    assert found.obs["year"].isna().tolist() == [False] * 70 + [True] * 20
    assert found.var["length"].to_dict() == cells.var["length"].to_dict()
    recent = dnmf.prepare(parts, filters=[("year", "==", 2009)])
    assert list(recent.row_names) == ["c19", "c39", "c59"]


def test_a_stack_of_any_kind_equals_its_rows(form, written):
    V = counts(90, 40)
    rows = np.random.default_rng(0).permutation(90)[:50]
    stack = dnmf.prepare([form(V[:20]), form(V[20:21]), form(V[21:])], rows=rows)
    np.testing.assert_array_equal(dense(written(stack).X), dense(V)[rows])


def test_stacks_that_cannot_be_matched_are_refused(cells):
    with pytest.raises(dnmf.InputError, match="3, 4 columns"):
        dnmf.prepare([np.ones((5, 3)), np.ones((5, 4))])
    with pytest.raises(dnmf.InputError, match=r"V\[1\] has no column names"):
        dnmf.prepare([cells, cells.X])
    with pytest.raises(dnmf.InputError, match="empty list"):
        dnmf.prepare([])
    with pytest.warns(UserWarning, match="weighted differently"):
        dnmf.prepare([cells, dnmf.prepare(cells, weighting="tfidf")])
    assert dnmf.prepare([[1, 2], [3, 4]]).shape == (2, 2)


def test_it_shows_itself_with_names_as_text_and_pickles(cells):
    cells.var_names = ["<script>", *cells.var_names[1:]]
    prepared = dnmf.prepare(cells, weighting="tfidf", filters=[("kind", "!=", "<b>")])
    card = pickle.loads(pickle.dumps(prepared))._repr_html_()
    assert "60 × 40" in card and "&lt;script&gt;" in card and "&lt;b&gt;" in card
    assert "<script" not in card
