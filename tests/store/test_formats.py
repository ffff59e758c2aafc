"""Stores that each format version wrote still open, whole. See docs/formats.md.

An archive is written once, when its format is new, and never again:
`python -m tests.store.test_formats`.
"""

import shutil
import tempfile
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import anndata
import fsspec
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from sklearn.feature_extraction.text import TfidfVectorizer

import dnmf
from dnmf._api.result import factorization_of, result_of
from dnmf._cli.main import main
from dnmf._store.arrays import FORMAT
from tests.support.files import read_back
from tests.support.matrices import assert_same_product, true_error
from tests.support.prose import FOOTER, area_words, nested_prose, prose, with_footers

FIXTURES = Path(__file__).parents[1] / "fixtures"
V = np.fromfunction(lambda i, j: (3 * i + 5 * j + i * j) % 7, (12, 8))
TEXTS = {"a": "café noir", "b": "café crème crème", "c": "noir crème", "d": ""}
SETTINGS = {"r": 3, "init": "random", "tol": 0, "checkpoint_every": 0}
LOSSES = {"kl": {"loss": "kl", **SETTINGS}, "missing": {"missing": "nan", **SETTINGS}}
HOLES = np.where(np.add.outer(range(12), range(8)) % 5, V, np.nan)
FRAME = pd.DataFrame(
    V, pd.MultiIndex.from_product([["n", "s"], range(6)]), pd.date_range("2020", periods=8)
)

SHORT_TEXTS = ["pear plum", "plum pear fig", "oak elm", "elm oak ash"]
RATINGS = pd.DataFrame(np.where(np.add.outer(range(12), range(8)) % 3, np.nan, V + 1))
SHARES = np.full((1, 8), 1 / 8)
REPEATED = sp.coo_array(([1.0, 2, 3], ([0, 0, 1], [0, 0, 1])))


class PowerCut(BaseException):
    pass


SEEDS = {"seeded": area_words(0)[:2]}
MESSY_TEXTS = [f"{x} machine learning" if k % 2 else x for k, x in enumerate(prose(60, 2)[0])]
MESSY_TEXTS = with_footers(MESSY_TEXTS) + MESSY_TEXTS[1:2] * 8


def cut_power(record):
    if record.iteration == 5:
        raise PowerCut


def write_stores(folder):
    dnmf.convert(V, folder / "dense")
    dnmf.vectorize(TEXTS, folder / "text")
    dnmf.fit(folder / "text", 2, output=folder / "topics")
    dnmf.fit(V, output=folder / "at-limit", max_iter=4, **SETTINGS)
    with suppress(PowerCut):
        dnmf.fit(V, output=folder / "unfinished", callback=cut_power, **SETTINGS)
    for night in ("monday", "tuesday"):
        main(["fit", f"{folder}/dense", "-r", "3", "-o", f"{folder}/series", "--run", night])
    dnmf.convert(FRAME, folder / "labelled")
    dnmf.consensus(folder / "labelled", 2, n_init=8, output=folder / "consensus")
    with suppress(PowerCut):
        dnmf.consensus(V, 2, n_init=8, output=folder / "some-starts", callback=cut_power)
    for name, options in LOSSES.items():
        dnmf.fit(HOLES if name == "missing" else V, output=folder / name, max_iter=4, **options)
    dnmf.fit(RATINGS, 2, missing="nan", fixed=SHARES, output=folder / "known")
    dnmf.convert(REPEATED, folder / "repeats")


@pytest.fixture(params=range(1, FORMAT + 1))
def stores(request, tmp_path):
    shutil.unpack_archive(FIXTURES / f"format-{request.param}.zip", tmp_path)
    return tmp_path


def test_matrices_open_and_lend_their_vocabulary(stores):
    np.testing.assert_array_equal(dnmf.open_matrix(stores / "dense"), V)
    oracle = TfidfVectorizer().fit(TEXTS.values())
    X, *names = read_back(stores / "text")
    assert names == [list(TEXTS), ["café", "crème", "noir"]]
    np.testing.assert_allclose(X, oracle.transform(TEXTS.values()).toarray(), rtol=1e-6)
    new = dnmf.vectorize(["Noir, noir, café"], stores / "new", like=stores / "text")
    expected = oracle.transform(["noir noir café"]).toarray()
    np.testing.assert_allclose(read_back(new)[0], expected, rtol=1e-6)


def test_a_result_loads_and_answers_its_call(stores):
    result, (X, rows, columns) = dnmf.load(stores / "topics"), read_back(stores / "text")
    assert (list(result.row_names), list(result.column_names)) == (rows, columns)
    assert result.relative_error == pytest.approx(true_error(X, result), rel=1e-4)
    assert ("So this page has no coherence" in result.report().html) == (
        factorization_of(result).origin is None
    )
    assert "Coherence" in result.report(V=stores / "text").html
    assert result.converged and len(result.history) == result.n_iter
    assert dnmf.fit(stores / "text", 2, output=stores / "topics").history == result.history


@pytest.mark.parametrize("name", ["at-limit", "unfinished"])
def test_a_checkpoint_resumes(stores, name):
    seen = []
    result = dnmf.fit(V, output=stores / name, max_iter=8, callback=seen.append, **SETTINGS)
    assert [record.iteration for record in seen] == [5, 6, 7, 8]
    assert_same_product(result, dnmf.fit(V, max_iter=8, **SETTINGS))


def test_a_series_goes_on(stores, command):
    series = stores / "series"
    assert dnmf.load(series).history == dnmf.load(series / "tuesday").history
    flags = "-r", 3, "-o", series, "--run", "wednesday", "--init", "latest", "--keep", 2
    code, _, log = command("fit", stores / "dense", *flags)
    assert code == 0 and "Starting from the run tuesday" in log
    assert not (series / "monday").exists()


def test_what_format_2_added(tmp_path):
    shutil.unpack_archive(FIXTURES / "format-2.zip", tmp_path)
    stored = dnmf.load(tmp_path / "consensus")
    for W, H in (stored.to_pandas(), dnmf.fit(tmp_path / "labelled", 2).to_pandas()):
        assert W.index.equals(FRAME.index) and H.columns.equals(FRAME.columns)
    assert stored.stability.shape == (2,) and stored.plot_consensus().images
    seen = []
    dnmf.consensus(V, 2, n_init=8, output=tmp_path / "some-starts", callback=seen.append)
    assert [record.iteration for record in seen] == [7, 8]
    for name, options in LOSSES.items():
        matrix, seen = HOLES if name == "missing" else V, []
        result = dnmf.fit(
            matrix, output=tmp_path / name, max_iter=6, callback=seen.append, **options
        )
        assert len(seen) == 2
        assert_same_product(result, dnmf.fit(matrix, max_iter=6, **options))


def test_what_format_3_added(tmp_path):
    shutil.unpack_archive(FIXTURES / "format-3.zip", tmp_path)
    stored = dnmf.load(tmp_path / "known")
    fresh = dnmf.fit(RATINGS, 2, missing="nan", fixed=SHARES)
    assert stored.settings["ridge_scales"][0] < 0.1
    W = stored.transform(RATINGS)
    np.testing.assert_allclose(stored.transform(RATINGS.iloc[:, ::-1]), W)
    # Other versions of the libraries round otherwise, so a fresh fit stops a little elsewhere.
    np.testing.assert_allclose(W, fresh.transform(RATINGS), atol=1e-3 * W.max())
    with pytest.warns(UserWarning, match="1 repeated"):
        dnmf.fit(tmp_path / "repeats", 1, missing="absent")


def test_text_with_metadata_in_format_3(tmp_path):
    shutil.unpack_archive(FIXTURES / "format-3-text.zip", tmp_path)
    obs = anndata.read_zarr(tmp_path / "with-metadata").obs
    assert obs["year"].isna().tolist() == [False, True, False, False]
    assert obs["excerpt"].iloc[0] == "pear"
    stored = dnmf.load(tmp_path / "with-vectorizer")
    wanted = stored.transform(tmp_path / "with-metadata")[:1]
    np.testing.assert_allclose(stored.transform(["pear plum"]), wanted, atol=1e-6)


def test_prepared_stores_in_format_3(tmp_path):
    shutil.unpack_archive(FIXTURES / "format-3-prepared.zip", tmp_path)
    stored = dnmf.load(tmp_path / "of-prepared")
    assert stored.settings["prepare"]["weighting"] == "tfidf"
    assert list(stored.column_names) == ["elm", "oak", "pear", "plum"]
    for V in (tmp_path / "counts", tmp_path / "prepared", SHORT_TEXTS):
        np.testing.assert_allclose(stored.transform(V), stored.W, atol=1e-3)
    assert dnmf.prepare(tmp_path / "counts", min_df=2).shape == (4, 4)


def test_a_corpus_and_ids_in_format_3(tmp_path):
    shutil.unpack_archive(FIXTURES / "format-3-nights.zip", tmp_path)
    stored = dnmf.load(tmp_path / "with-ids")
    assert sorted(stored.ids) == [0, 1] and stored.changes["new"] == [1]
    np.testing.assert_allclose(stored.transform(tmp_path / "corpus"), stored.W, atol=1e-3)
    dnmf.vectorize(["fig ash"], tmp_path / "corpus", append=True)
    names = ["ash", "elm", "fig", "oak", "pear", "plum"]
    assert list(dnmf.fit(tmp_path / "corpus", 2, init=stored).column_names) == names


def test_a_results_origin_in_format_3(tmp_path):
    shutil.unpack_archive(FIXTURES / "format-3-origin.zip", tmp_path)
    stored = dnmf.load(tmp_path / "with-origin")
    assert list(stored.prevalence("year").index) == [2, 3, 4]
    np.testing.assert_allclose(stored.coherence(), stored.coherence(tmp_path / "by-year"))


def test_a_corpus_of_format_3_grows_on_with_its_metadata(tmp_path):
    shutil.unpack_archive(FIXTURES / "format-3-files.zip", tmp_path)
    stored = dnmf.load(tmp_path / "of-files")
    frame = pd.DataFrame({"text": ["fig ash"], "year": [2003], "day": ["13/01/2003"]})
    corpus = dnmf.vectorize(frame, tmp_path / "from-files", append=True, metadata="all")
    obs = anndata.read_zarr(dnmf.convert(corpus, tmp_path / "copy")).obs
    assert obs["year"].fillna(0).tolist() == [1999, 2000, 0, 0, 2003]
    assert dnmf.prepare(corpus, filters=[("day", ">", "2000-02-01")]).shape[0] == 4
    assert list(stored.prevalence("release").index[:1]) == [1.1]


def test_what_format_4_added(tmp_path):
    shutil.unpack_archive(FIXTURES / "format-4.zip", tmp_path)
    assert list(dnmf.load(tmp_path / "of-files").prevalence("release").index[:1]) == [1.1]
    frame = pd.DataFrame({"text": ["fig ash"], "release": ["2.0-rc"]})
    corpus = dnmf.vectorize(frame, tmp_path / "from-files", append=True, metadata="all")
    assert dnmf.prepare(corpus, filters=[("release", "==", "1.10")]).shape[0] == 1


def test_what_discover_stored_in_format_4(tmp_path):
    """Its hashes of passages and of copies must still find them in new text."""
    shutil.unpack_archive(FIXTURES / "format-4-topics.zip", tmp_path)
    result = dnmf.load(tmp_path / "discovered/runs")
    assert "machine learning" in result.column_names and "addressee" not in result.column_names
    np.testing.assert_allclose(result.transform(MESSY_TEXTS), result.W, atol=2e-3)
    new = [*MESSY_TEXTS, *(f"{text} {FOOTER}" for text in prose(3, subjects=2, seed=1)[0])]
    grown = dnmf.discover(new, 2, output=tmp_path / "discovered")
    assert len(grown.W) == len(new) and "addressee" not in grown.column_names


def test_a_steered_tree_in_format_4(tmp_path):
    shutil.unpack_archive(FIXTURES / "format-4-steering.zip", tmp_path)
    tree = dnmf.load(tmp_path / "steered")
    assert tree.level(0).names == ["seeded", "named"] and tree.parents.tolist() == [0, 0, 0, 1, 1]
    assert tree.prevalence([0] * len(tree.W)).columns.tolist() == [6, 7, 4]
    later = dnmf.hierarchy(tmp_path / "nested", (2, 4), init=tree, seed_terms=SEEDS)
    assert later.ids.tolist() == tree.ids.tolist() == [6, 7, 3, 4, 5]


def write_steered_stores(folder):
    V = dnmf.vectorize(nested_prose(120, 2, 2)[0], folder / "nested", weighting="topics")
    tree = dnmf.hierarchy(V, (2, 4), seed_terms=SEEDS)
    tree = tree.edit(names={1: "named"}, merge=[[4, 5]], hide=[3], split={2: 2})
    result_of(replace(factorization_of(tree), origin=None)).save(folder / "steered")


def write_topic_stores(folder):
    dnmf.discover(MESSY_TEXTS, 2, output=folder / "discovered", excerpts=0)
    (folder / "discovered/report.html").unlink()


def write_file_stores(folder):
    """A corpus of two files, at a path that any machine has."""
    nights = [
        "text,year,day,release\npear plum,1999,1999-03-01,1.10\nplum pear,2000,2000-03-01,1.1\n",
        "text,year,day,release\noak elm,,2001-03-01,\nelm oak ash,,2002-03-01,\n",
    ]
    for number, content in enumerate(nights):
        fsspec.filesystem("memory").pipe_file(f"/text/{number}.csv", content.encode())
        corpus = dnmf.vectorize("memory://text", folder / "from-files", append=True, metadata="all")
    dnmf.fit(corpus, 2, output=folder / "of-files")


def write_origin_stores(folder):
    frame = pd.DataFrame({"text": SHORT_TEXTS, "year": [1, 2, 3, 4]})
    counts = dnmf.vectorize(frame, folder / "by-year", weighting="counts", metadata="all")
    V = dnmf.prepare(counts, weighting="tfidf", filters=[("year", ">", 1)])
    dnmf.fit(V, 2, output=folder / "with-origin")


def write_night_stores(folder):
    corpus = dnmf.vectorize(SHORT_TEXTS[:3], folder / "corpus", append=True)
    first = dnmf.fit(corpus, 1)
    dnmf.vectorize(SHORT_TEXTS[3:], corpus, append=True)
    dnmf.fit(corpus, 2, init=first, output=folder / "with-ids")


def write_prepared_stores(folder):
    counts = dnmf.vectorize(SHORT_TEXTS, folder / "counts", min_df=1, weighting="counts")
    V = dnmf.prepare(counts, weighting="tfidf", min_df=2)
    dnmf.convert(V, folder / "prepared")
    dnmf.fit(V, 2, output=folder / "of-prepared")


def write_text_stores(folder):
    frame = pd.DataFrame({"text": SHORT_TEXTS, "year": pd.array([1999, None, 2001, 2002], "Int64")})
    matrix = dnmf.vectorize(frame, folder / "with-metadata", min_df=1, metadata="all", excerpts=4)
    dnmf.fit(matrix, 2, output=folder / "with-vectorizer")


if __name__ == "__main__":
    if (archive := FIXTURES / f"format-{FORMAT}.zip").exists():
        raise SystemExit(f"{archive} stands for users' stores, and must not change.")
    with tempfile.TemporaryDirectory() as work:
        write_stores(Path(work))
        write_text_stores(Path(work))
        write_prepared_stores(Path(work))
        write_night_stores(Path(work))
        write_origin_stores(Path(work))
        write_file_stores(Path(work))
        write_topic_stores(Path(work))
        write_steered_stores(Path(work))
        shutil.make_archive(str(archive.with_suffix("")), "zip", work)
