"""A result finds its matrix again, and takes no other for it."""

import logging
import os
import pickle
import shutil
from pathlib import Path

import anndata
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
import zarr

import dnmf
from tests.support.matrices import counts, dense
from tests.support.subjects import articles, row_shares, vectorized

COUNTS = counts(120, 40, 3)


def touch(store):
    for path in Path(store).rglob("*"):
        os.utime(path, (1e9, 1e9))


def passes(caplog, call):
    caplog.clear()
    with caplog.at_level(logging.INFO, "dnmf"):
        call()
    return caplog.text.count("Reading V on")


def test_from_another_folder_and_after_saving_and_pickling(frame, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    result = dnmf.fit(vectorized(frame, "V"), 3)
    monkeypatch.chdir(tmp_path.parent)
    wanted = result.coherence(tmp_path / "V")
    for _ in range(2):
        result.save(tmp_path / "saved", overwrite=True)
    for each in (result, dnmf.load(tmp_path / "saved"), pickle.loads(pickle.dumps(result))):
        np.testing.assert_array_equal(each.coherence(), wanted)


def test_a_matrix_that_has_moved_with_its_result(frame, tmp_path):
    result = dnmf.fit(vectorized(frame, tmp_path / "a/V"), 3, output=tmp_path / "a/topics")
    wanted = result.prevalence("region")
    (tmp_path / "a").rename(tmp_path / "b")
    pd.testing.assert_frame_equal(dnmf.load(tmp_path / "b/topics").prevalence("region"), wanted)
    with pytest.raises(dnmf.InputError, match=r"a/V does not exist.*Give the matrix as V"):
        result.coherence()


def test_a_copy_of_both_outlasts_the_first_matrix(frame, tmp_path):
    result = dnmf.fit(vectorized(frame, tmp_path / "a/V"), 3, output=tmp_path / "a/topics")
    wanted = result.coherence()
    shutil.copytree(tmp_path / "a", tmp_path / "b")
    vectorized(frame[:300], tmp_path / "a/V", overwrite=True)
    np.testing.assert_array_equal(dnmf.load(tmp_path / "b/topics").coherence(), wanted)


def test_only_a_matrix_that_was_written_again_is_read_to_confirm_it(frame, tmp_path, caplog):
    result = dnmf.fit(vectorized(frame, tmp_path / "V"), 3)
    assert passes(caplog, lambda: result.prevalence("region")) == 0
    vectorized(frame.assign(shelf=7), tmp_path / "V", overwrite=True)
    assert passes(caplog, lambda: result.prevalence("shelf")) == 1
    assert passes(caplog, result.coherence) == passes(caplog, result.report) == 1


@pytest.mark.parametrize(
    "other", [lambda frame: frame[::-1], lambda frame: frame[:-1], lambda frame: articles(seed=5)]
)
def test_another_matrix_at_the_path_is_refused(frame, tmp_path, other):
    result = dnmf.fit(vectorized(frame, tmp_path / "V"), 3)
    vectorized(other(frame), tmp_path / "V", overwrite=True)
    calls = (
        result.coherence,
        lambda: result.prevalence("region"),
        lambda: result.top_documents(excerpts=True, distinct=False),
        lambda: result.report(by="region"),
    )
    for call in calls:
        with pytest.raises(dnmf.InputError, match="no longer the matrix of this result"):
            call()
    assert "The fitted matrix has changed. So this page has no coherence" in result.report().html


@pytest.mark.parametrize("options", [{}, {"missing": "nan"}, {"dtype": "float32"}])
def test_one_changed_entry_is_noticed(tmp_path, options):
    values = dense(COUNTS) / 3
    values[0, 0] = np.nan if "missing" in options else 1
    V = zarr.create_array(tmp_path / "V", data=values, chunks=(16, 16))
    result = dnmf.fit(V, 3, max_iter=3, **options)
    touch(tmp_path / "V")
    np.testing.assert_array_equal(result.coherence(), result.coherence(values))
    V[50, 20] += 1
    with pytest.raises(dnmf.InputError, match="has changed"):
        result.coherence()


def test_a_damaged_matrix_costs_only_what_it_would_add(frame, tmp_path):
    result = dnmf.fit(vectorized(frame, tmp_path / "V"), 3)
    (tmp_path / "V/X/data/c/0").write_bytes(b"torn")
    with pytest.raises(dnmf.InputError, match="is damaged"):
        result.coherence()
    assert result.top_documents() == result.top_documents(distinct=False)
    assert "The fitted matrix cannot be read." in result._repr_html_()


def test_without_a_path_or_a_digest_v_must_be_given(tmp_path):
    with pytest.raises(dnmf.InputError, match=r"was in memory.*Give the matrix as V"):
        dnmf.fit(COUNTS, 3).coherence()
    path = dnmf.convert(COUNTS, tmp_path / "V")
    weighted = dnmf.fit(path, 3, entry_weights=np.arange(40.0) + 1, max_iter=3)
    np.testing.assert_array_equal(weighted.coherence(), weighted.coherence(COUNTS))
    touch(path)
    with pytest.raises(dnmf.InputError, match="no digest"):
        weighted.coherence()


def cells(first, stop):
    """Both parts of a stack have the same names, as barcodes do, and so have two genes."""
    obs = pd.DataFrame({"number": range(first, stop)}, [f"c{k}" for k in range(stop - first)])
    var = pd.DataFrame(index=[f"g{j % 20}" for j in range(40)])
    return anndata.AnnData(sp.csr_matrix(COUNTS[first:stop]), obs, var)


@pytest.mark.filterwarnings("ignore:.*names are not unique")
@pytest.mark.parametrize("weighting", ["tfidf", "log-normalize", "unit-variance"])
def test_a_prepared_stack_is_made_again(tmp_path, weighting):
    cells(0, 60).write_zarr(tmp_path / "a.zarr")
    cells(60, 120).write_h5ad(tmp_path / "b.h5ad")
    inner = dnmf.prepare([tmp_path / "a.zarr", tmp_path / "b.h5ad"], filters=[("number", ">", 30)])
    V = dnmf.prepare(inner, rows=range(80, 10, -2), weighting=weighting, max_features=15)
    for seed in range(2):
        dnmf.fit(V, 3, output=tmp_path / "out", seed=seed, overwrite=True)
    result = dnmf.load(tmp_path / "out")
    np.testing.assert_array_equal(result.coherence(), result.coherence(V))
    found = result.prevalence("number")
    assert list(found.index) == list(range(43, 112, 2))
    np.testing.assert_allclose(found, row_shares(result)[::-1], atol=1e-6)


def test_a_corpus_is_read_as_it_was(frame, tmp_path):
    corpus = vectorized(frame[:400], tmp_path / "corpus", append=True)
    result = dnmf.fit(corpus, 3, output=tmp_path / "out")
    wanted = result.coherence(), result.prevalence("year")
    vectorized(frame[400:], corpus, append=True)
    np.testing.assert_array_equal(dnmf.load(tmp_path / "out").coherence(), wanted[0])
    pd.testing.assert_frame_equal(result.prevalence("year"), wanted[1])
    shutil.rmtree(corpus / "commits" / min(os.listdir(corpus / "commits")))
    with pytest.raises(dnmf.InputError, match="match its rows and columns by name"):
        result.prevalence("year")
    pd.testing.assert_frame_equal(result.prevalence("year", corpus), wanted[1])


def test_a_consensus_and_a_stored_transform_know_their_matrices(folder, result, tmp_path):
    new = vectorized(articles(100, seed=3), tmp_path / "new", like=folder / "V")
    result.transform(new, output=tmp_path / "W")
    stored = dnmf.load(tmp_path / "W")
    pd.testing.assert_frame_equal(stored.prevalence("region"), stored.prevalence("region", new))
    agreed = dnmf.consensus(new, 3, n_init=3)
    touch(new)
    np.testing.assert_array_equal(agreed.coherence(), agreed.coherence(new))


@pytest.mark.slow
def test_credentials_serve_again_but_are_neither_stored_nor_pickled(s3, frame, tmp_path):
    bucket, options = s3
    V = vectorized(frame, f"{bucket}/V", storage_options=options)
    result = dnmf.fit(V, 3, output=f"{bucket}/out", storage_options=options)
    loaded = dnmf.load(f"{bucket}/out", storage_options=options)
    np.testing.assert_array_equal(loaded.coherence(), result.coherence())
    result.save(tmp_path / "out")
    for kept in (pickle.dumps(loaded), (tmp_path / "out/zarr.json").read_bytes()):
        assert bucket.encode() in kept and options["secret"].encode() not in kept
    assert len(dnmf.load(tmp_path / "out").prevalence("region", storage_options=options)) == 3
