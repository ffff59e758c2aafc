"""Prepared matrices in fits, transforms and scores: on threads, on a cluster and as commands."""

import warnings

import numpy as np
import pytest
import scipy.sparse as sp
import xarray
from sklearn.feature_extraction.text import TfidfTransformer, TfidfVectorizer

import dnmf
from tests.support.matrices import assert_same_bits, assert_same_product, counts, dense, start
from tests.support.stores import write_sparse

pytestmark = pytest.mark.filterwarnings("ignore:.*rows of the prepared matrix are empty")
WEIGHTINGS = ["counts", "tfidf", "log-normalize", "unit-variance"]
TEXTS = ["pear plum pear", "plum pear fig", "oak elm", "elm oak ash oak", "fig plum yew", "ash elm"]


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"loss": "kl"},
        {"missing": "absent", "penalty": dnmf.Penalty(l2_w=0.01)},
        {"entry_weights": np.linspace(1, 2, 200)[:, None]},
        {"memory_limit": "30MB"},
    ],
)
def test_a_fit_is_that_of_the_same_values(options, tmp_path, written):
    V = write_sparse(tmp_path / "V.zarr", counts())
    prepared = dnmf.prepare(V, weighting="tfidf", min_df=5, rows=slice(None, None, 2))
    options = {"init": start(prepared.shape, 3), "max_iter": 5, "tol": 0, **options}
    plain = written(prepared).X
    assert_same_product(dnmf.fit(prepared, 3, **options), dnmf.fit(plain, 3, **options))


def test_every_call_takes_it(cells):
    prepared = dnmf.prepare(cells, weighting="log-normalize", max_features=20)
    assert dnmf.consensus(prepared, 3, n_init=4).settings["prepare"]["max_features"] == 20
    assert dnmf.select_rank(prepared, [2, 3]).best in (2, 3)
    assert list(dnmf.NMF(3).fit(prepared).feature_names_in_) == list(prepared.column_names)


@pytest.mark.parametrize("kind", ["tocsr", "tocsc"])
def test_a_cluster_gives_what_threads_give(client, tmp_path, kind):
    V = counts(900, 80)
    parts = [dnmf.convert(V[:300], tmp_path / "upper.zarr"), dense(V[300:])]
    raw = parts if kind == "tocsr" else write_sparse(tmp_path / "V.zarr", V.tocsc())
    settings = {
        "weighting": "tfidf",
        "select": "variable",
        "max_features": 30,
        "rows": range(90, 800),
    }
    options = {"init": start((710, 30), 3), "max_iter": 4, "tol": 0, "solver": "hals"}
    here = dnmf.fit(dnmf.prepare(raw, **settings), 3, **options)
    there = dnmf.fit(dnmf.prepare(raw, **settings), 3, client=client, **options)
    assert_same_product(here, there)
    np.testing.assert_allclose(there.scores(raw, client=client), here.scores(V), atol=1e-7)


def test_the_client_of_a_cluster_decodes_no_chunk(client, tmp_path, monkeypatch):
    from dnmf._matrix.stored import SparseStored

    path = dnmf.convert(counts(), tmp_path / "V.zarr")
    monkeypatch.setattr(SparseStored, "blocks", None)  # in this process only
    prepared = dnmf.prepare(path, weighting="unit-variance", select="variable", max_features=30)
    result = dnmf.consensus(prepared, 3, n_init=4, client=client)
    assert result.scores(prepared, client=client).shape == (3, 120)


@pytest.mark.parametrize("weighting", WEIGHTINGS[1:])
def test_a_fit_resumes_under_other_blocks_and_knows_its_recipe(tmp_path, weighting):
    path = write_sparse(tmp_path / "V.zarr", counts(3000, 200, length=100).tocsc())
    options = {"tol": 0, "init": "random", "output": tmp_path / "out"}
    dnmf.fit(dnmf.prepare(path, weighting=weighting), 3, max_iter=2, **options)
    again = dnmf.prepare(path, weighting=weighting, memory_limit="20MB")
    seen = []
    dnmf.fit(again, 3, max_iter=4, callback=seen.append, **options)
    assert [record.iteration for record in seen] == [3, 4]
    with pytest.raises(dnmf.InputError, match="overwrite"):
        dnmf.fit(dnmf.prepare(path), 3, max_iter=4, **options)


def test_transform_applies_the_fitted_idf(form):
    V = counts(150, 40)
    old, new = V[:120], V[120:]
    kept = np.flatnonzero((old > 0).sum(axis=0) >= 8)
    oracle = TfidfTransformer().fit(old[:, kept])
    result = dnmf.fit(dnmf.prepare(old, weighting="tfidf", min_df=8), 3)
    plain = dnmf.fit(oracle.transform(old[:, kept]), 3, fixed=result.H)
    wanted = plain.transform(oracle.transform(new[:, kept]))
    np.testing.assert_allclose(result.transform(form(new)), wanted, atol=1e-9)


@pytest.mark.parametrize("weighting", WEIGHTINGS)
@pytest.mark.parametrize("is_named", [False, True])
def test_nothing_is_weighted_twice_also_after_loading(cells, tmp_path, weighting, is_named):
    raw = cells if is_named else cells.X
    prepared = dnmf.prepare(raw, weighting=weighting, max_features=25)
    copy = dnmf.convert(prepared, tmp_path / "copy.zarr")
    dnmf.fit(prepared, 2, output=tmp_path / "fit.zarr")
    dnmf.fit(copy, 3, tol=1e-12).save(tmp_path / "fit.zarr", overwrite=True)
    result = dnmf.load(tmp_path / "fit.zarr")
    assert xarray.open_zarr(tmp_path / "fit.zarr", consolidated=False)["H"].shape == (3, 25)
    with warnings.catch_warnings():
        warnings.filterwarnings("error", "V has another")
        for V in (raw, prepared, copy, dnmf.prepare(raw), *[cells[:, ::-1].copy()] * is_named):
            np.testing.assert_allclose(result.transform(V), result.W, atol=1e-3)


def test_another_weighting_gets_a_warning(cells, written):
    prepared = dnmf.prepare(cells, weighting="tfidf")
    result = dnmf.fit(prepared, 3)
    for V in (
        dnmf.prepare(cells, weighting="log-normalize"),
        dnmf.prepare(cells[:30].copy(), weighting="tfidf"),
    ):
        with pytest.warns(UserWarning, match="another weighting"):
            result.transform(V)
    with pytest.warns(UserWarning, match="another weighting"):
        as_it_is = result.transform(written(prepared))
    np.testing.assert_allclose(as_it_is, result.transform(cells), atol=1e-9)
    with pytest.warns(UserWarning, match="another weighting"):
        dnmf.fit(cells, 3).transform(prepared)
    with pytest.raises(dnmf.InputError, match="V has 7 columns, and the matrix that was prepared"):
        result.transform(np.ones((3, 7)))


def test_nested_calls_are_all_applied_to_new_rows(cells):
    inner = dnmf.prepare(cells, weighting="tfidf", min_df=3)
    result = dnmf.fit(dnmf.prepare(inner, rows=range(40), max_features=12), 2, tol=1e-12)
    for V in (cells, inner):
        np.testing.assert_allclose(result.transform(V)[:40], result.W, atol=1e-4)


@pytest.mark.parametrize("weighting", WEIGHTINGS)
def test_raw_text_goes_through_the_vectorizer_and_the_recipe(tmp_path, weighting):
    parts = [
        dnmf.vectorize(texts, tmp_path / f"{k}.zarr", weighting="counts", min_df=1, max_df=1.0)
        for k, texts in enumerate((TEXTS[:3], TEXTS[3:]))
    ]
    prepared = dnmf.prepare(parts, weighting=weighting, min_df=2)
    assert set(prepared.column_names) == set(TfidfVectorizer(min_df=2).fit(TEXTS).vocabulary_)
    dnmf.fit(prepared, 2, tol=1e-12, dtype="float64", output=tmp_path / "fit.zarr")
    result = dnmf.load(tmp_path / "fit.zarr")
    like = dnmf.vectorize(TEXTS, tmp_path / "like.zarr", like=tmp_path / "fit.zarr")
    for V in (TEXTS, like):
        np.testing.assert_allclose(result.transform(V), result.W, atol=1e-4)


def test_a_result_that_replaces_another_brings_its_own_idf(tmp_path):
    for k, texts in enumerate((TEXTS, TEXTS[:4])):
        matrix = dnmf.vectorize(texts, tmp_path / f"{k}.zarr", min_df=1)
        result = dnmf.fit(matrix, 2, output=tmp_path / "fit.zarr", overwrite=True)
    loaded = dnmf.load(tmp_path / "fit.zarr")
    np.testing.assert_array_equal(loaded.transform(TEXTS), result.transform(TEXTS))


def z_scored_coefficients(W, V):
    T = 1e6 * V / V.sum(axis=1, keepdims=True)
    deviations = T.std(axis=0)
    Z = (T - T.mean(axis=0)) / np.where(deviations > 0, deviations, 1)
    return np.linalg.lstsq(W, Z, rcond=None)[0]


def test_scores_cover_the_columns_that_were_left_out(form):
    V = counts(90, 40)
    rows = np.arange(89, 9, -1)
    prepared = dnmf.prepare(form(V), weighting="unit-variance", max_features=15, rows=rows)
    result = dnmf.fit(prepared, 3)
    wanted = z_scored_coefficients(result.W, dense(V)[rows])
    for given in (form(V), prepared, dense(V)[rows]):
        np.testing.assert_allclose(result.scores(given), wanted, atol=1e-9)


def test_scores_know_the_positions_of_rows_that_were_only_reordered():
    V = dense(counts(60, 20))
    result = dnmf.fit(dnmf.prepare(V, rows=np.arange(60)[::-1]), 3)
    np.testing.assert_allclose(
        result.scores(V), z_scored_coefficients(result.W, V[::-1]), atol=1e-9
    )


def test_the_estimator_and_bare_arrays_get_the_fitted_weighting_too(cells):
    prepared = dnmf.prepare(cells, weighting="log-normalize", max_features=10)
    with warnings.catch_warnings():
        warnings.filterwarnings("error", "V has")
        for model in (dnmf.NMF(3).fit(prepared), dnmf.fit(prepared, 3)):
            for raw in (cells, dense(cells.X)):
                np.testing.assert_allclose(model.transform(raw), model.transform(prepared))
    with pytest.warns(UserWarning, match="total over 40"):
        model.transform(cells[:, prepared.column_names].copy())


def test_scores_match_rows_by_name(cells):
    result = dnmf.fit(dnmf.prepare(cells, filters=[("year", ">", 1995)], min_df=5), 3)
    wanted = z_scored_coefficients(result.W, dense(cells[result.row_names].X))
    np.testing.assert_allclose(result.scores(cells[::-1].copy()), wanted, atol=1e-9)
    with pytest.raises(dnmf.InputError, match=r"V lacks .* row names"):
        result.scores(cells[:50].copy())


def test_scores_stream_a_w_that_stays_in_its_store(tmp_path):
    V = sp.csr_array(counts(3000, 30))
    dnmf.fit(V, 8, max_iter=3, output=tmp_path / "fit.zarr")
    result = dnmf.load(tmp_path / "fit.zarr", memory_limit=100_000)
    assert hasattr(result.W, "compute")
    np.testing.assert_allclose(
        result.scores(V), z_scored_coefficients(dense(result.W), dense(V)), atol=1e-9
    )


def test_the_flag_goes_with_every_command_that_reads_a_matrix(cells, command, tmp_path):
    path = dnmf.convert(cells, tmp_path / "cells.zarr")
    (tmp_path / "genes.txt").write_text("\n".join(cells.var_names[:30]))
    text = "weighting=tfidf,min-df=3,filters=year>=1995,filters=kind in a|b"
    flag = "--prepare", f"{text},columns={tmp_path}/genes.txt"
    filters = [("year", ">=", 1995), ("kind", "in", ["a", "b"])]
    wanted = dnmf.prepare(path, weighting="tfidf", min_df=3, filters=filters, columns=range(30))

    assert command("fit", path, "-r", 2, "-o", tmp_path / "fit", *flag)[0] == 0
    assert_same_bits(dnmf.load(tmp_path / "fit"), dnmf.fit(wanted, 2))
    assert (
        command("consensus", path, "-r", 2, "--n-init", 3, "-o", tmp_path / "many", *flag)[0] == 0
    )
    assert command("select-rank", path, "--ranks", "2,3", *flag)[0] == 0
    shape = f"{wanted.shape[0]} × {wanted.shape[1]}"
    assert shape in command("info", path, "-r", 2, *flag)[1]
    assert shape in command("convert", path, tmp_path / "copy.zarr", *flag)[1]
    code, table, _ = command("transform", tmp_path / "fit", path, "--prepare", "filters=year=1990")
    assert code == 0 and len(table.splitlines()) == 6


def test_a_settings_file_stacks_and_prepares(cells, command, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    dnmf.convert(cells[:50].copy(), "a.zarr")
    dnmf.convert(cells[50:].copy(), "b.zarr")
    (tmp_path / "job.toml").write_text(
        'input = ["a.zarr", "b.zarr"]\nrank = 2\noutput = "out"\n'
        '[prepare]\nweighting = "tfidf"\nfilters = [["day", "<", 2020-03-01]]\n'
    )
    assert command("fit", "--config", "job.toml", "--run", "one")[0] == 0
    assert dnmf.load("out").W.shape == (60, 2)


def test_convert_reads_a_layer_before_it_prepares(cells, command, tmp_path):
    cells.layers["counts"] = cells.X
    cells.X = -cells.X
    cells.write_h5ad(tmp_path / "cells.h5ad")
    flags = "--layer", "counts", "--prepare", '{"max_features": 7}'
    assert "90 × 7" in command("convert", tmp_path / "cells.h5ad", tmp_path / "V.zarr", *flags)[1]


@pytest.mark.parametrize(
    ("text", "message"),
    [("mindf=2", "Did you mean min_df"), ("tfidf", "cannot use"), ("filters=year", "year>=2000")],
)
def test_a_bad_flag_is_bad_input(command, text, message):
    code, _, errors = command("info", "V.zarr", "--prepare", text)
    assert code == 2 and message in errors
