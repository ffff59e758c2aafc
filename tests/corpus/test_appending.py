"""A corpus that grows equals one `vectorize` of all its text, whatever happens on the way."""

import json
import logging
import os
import shutil
import time

import anndata
import numpy as np
import pandas as pd
import pytest
import s3fs
from sklearn.feature_extraction.text import TfidfVectorizer

import dnmf
from dnmf._store import corpus as corpus_store
from tests.support.matrices import assert_same_product, dense
from tests.support.stores import snapshot
from tests.support.text import documents, json_lines

pytestmark = pytest.mark.filterwarnings("ignore:.*documents have no terms")


def as_frame(V, tmp_path, **options):
    path = dnmf.convert(V, tmp_path / "plain.zarr", overwrite=True, **options)
    found = anndata.read_zarr(path)
    return pd.DataFrame(dense(found.X), found.obs_names, found.var_names)


def assert_equals_one_call(corpus, folder, tmp_path, **settings):
    once = dnmf.vectorize(folder, tmp_path / "once.zarr", overwrite=True, **settings)
    options = {"storage_options": settings.get("storage_options")}
    found, wanted = as_frame(corpus, tmp_path, **options), as_frame(once, tmp_path)
    pd.testing.assert_frame_equal(found.sort_index(), wanted.sort_index(), rtol=1e-5)


@pytest.fixture
def folder(tmp_path):
    (tmp_path / "text").mkdir()
    return tmp_path / "text"


@pytest.mark.parametrize(
    "settings",
    [
        {},
        {"min_df": 0.1, "max_df": 0.5, "sublinear_tf": True, "dtype": "float64"},
        pytest.param(
            {"weighting": "counts", "max_features": 12, "ngram_range": (1, 2)},
            marks=pytest.mark.slow,
        ),
    ],
)
def test_nights_that_add_and_change_files_equal_one_call(folder, tmp_path, settings):
    rng = np.random.default_rng(0)
    corpus = tmp_path / "corpus.zarr"
    for night in range(11):
        (folder / f"{night}.jsonl").write_text(json_lines(documents(6, night)))
        if night % 3 == 2:
            changed = documents(int(rng.integers(1, 9)), 100 + night)
            (folder / f"{rng.integers(night)}.jsonl").write_text(json_lines(changed))
        dnmf.vectorize(folder, corpus, append=True, **settings)
        if night in (2, 8, 10):
            assert_equals_one_call(corpus, folder, tmp_path, **settings)
    store = corpus_store.CorpusStore.for_writing(corpus_store.Location.of(corpus))
    assert len(store.latest().segments) < 8


def test_iterables_are_added_and_match_scikit_learn(tmp_path):
    texts = documents(60, 0)
    for first in range(0, 60, 6):
        dnmf.vectorize(iter(texts[first : first + 6]), tmp_path / "corpus.zarr", append=True)
    oracle = TfidfVectorizer(min_df=2, max_df=0.8)
    found = as_frame(tmp_path / "corpus.zarr", tmp_path)
    np.testing.assert_allclose(found, dense(oracle.fit_transform(texts)), rtol=1e-5)
    assert list(found.columns) == list(oracle.get_feature_names_out())
    assert dnmf.fit(tmp_path / "corpus.zarr", 2).row_names is None


def test_only_new_files_are_read_and_nothing_is_rewritten(folder, tmp_path, caplog):
    corpus = tmp_path / "corpus.zarr"
    old = folder / "a.jsonl"
    old.write_text(json_lines(documents(9, 0)))
    dnmf.vectorize(folder, corpus, append=True)
    before = snapshot(corpus)
    with caplog.at_level(logging.INFO, "dnmf"):
        dnmf.vectorize(folder, corpus, append=True)
    assert "nothing new" in caplog.text and snapshot(corpus) == before

    status = old.stat()
    old.write_bytes(b"{" * status.st_size)  # which would be refused if it were read
    os.utime(old, ns=(status.st_atime_ns, status.st_mtime_ns))
    (folder / "b.jsonl").write_text(json_lines(documents(5, 1)))
    dnmf.vectorize(folder, corpus, append=True)
    assert dnmf.prepare(corpus).shape[0] == 14 and before.items() <= snapshot(corpus).items()


def test_a_file_that_is_gone_keeps_its_rows_and_an_emptied_one_loses_them(folder, tmp_path):
    corpus = tmp_path / "corpus.zarr"
    for name in "abc":
        (folder / f"{name}.jsonl").write_text(json_lines(documents(6, ord(name))))
    dnmf.vectorize(folder, corpus, append=True)
    (folder / "a.jsonl").unlink()
    (folder / "b.jsonl").write_text("")
    with pytest.warns(UserWarning, match="empty file"):
        dnmf.vectorize(folder, corpus, append=True)
    assert {name[0] for name in dnmf.prepare(corpus).row_names} == {"a", "c"}

    moved = folder.rename(tmp_path / "moved")
    (moved / "b.jsonl").unlink()
    dnmf.vectorize(moved, corpus, append=True)
    assert dnmf.prepare(corpus).shape[0] == 12
    for count in range(1, 9):  # through a merge
        (moved / "c.jsonl").write_text(json_lines(documents(count, 0)))
        dnmf.vectorize(moved, corpus, append=True)
        assert dnmf.prepare(corpus).shape[0] == 6 + count
    (moved / "c.jsonl").unlink()
    dnmf.vectorize(moved, corpus, append=True)
    assert dnmf.prepare(corpus).shape[0] == 14


def test_a_night_may_lack_a_field_and_other_fields_get_a_warning(folder, tmp_path):
    corpus = tmp_path / "corpus.zarr"
    for night, fields in enumerate([{"year": 1}, {}]):
        (folder / f"{night}.jsonl").write_text(json_lines(documents(5, night), **fields))
        dnmf.vectorize(folder, corpus, append=True, metadata=["year"])
    assert dnmf.prepare(corpus, filters=[("year", "not in", [1])]).shape[0] == 5
    with pytest.warns(UserWarning, match="other metadata"):
        dnmf.vectorize(folder, corpus, append=True)


def test_metadata_and_raw_text_go_through_merges_and_copies(folder, tmp_path):
    corpus = tmp_path / "corpus.zarr"
    for night in range(9):
        (folder / f"{night}.jsonl").write_text(json_lines(documents(5, night), year=2000 + night))
        dnmf.vectorize(folder, corpus, append=True, metadata=["year"], excerpts=5)
    assert dnmf.prepare(corpus, filters=[("year", ">", 2006)]).shape[0] == 10
    copy = dnmf.convert(corpus, tmp_path / "copy.zarr")
    assert list(anndata.read_zarr(copy).obs["year"]) == list(np.repeat(range(2000, 2009), 5))
    like = dnmf.vectorize(documents(5, 0), tmp_path / "like.zarr", like=corpus)
    for V in (corpus, copy):
        result = dnmf.fit(V, 3, tol=1e-10)
        for new in (documents(5, 0), like):
            np.testing.assert_allclose(result.transform(new), result.W[:5], atol=1e-3)


def test_a_first_night_without_terms_is_kept_and_limits_may_change(tmp_path):
    corpus = tmp_path / "corpus.zarr"
    with pytest.warns(UserWarning, match="No term passes"):
        dnmf.vectorize(["pear plum"], corpus, append=True)
    with pytest.raises(dnmf.InputError, match="No term of"):
        dnmf.fit(corpus, 1)
    dnmf.vectorize(["pear fig", "oak"], corpus, append=True)
    assert list(dnmf.prepare(corpus).column_names) == ["pear"]
    with pytest.warns(UserWarning, match="min_df from 2 to 1"):
        dnmf.vectorize([], corpus, append=True, min_df=1)
    assert dnmf.prepare(corpus).shape == (3, 4)


def test_what_does_not_go_with_a_corpus_is_refused_by_name(tmp_path):
    texts = documents(9, 0)
    corpus = dnmf.vectorize(texts, tmp_path / "corpus.zarr", append=True)
    plain = dnmf.vectorize(texts, tmp_path / "plain.zarr")
    before = snapshot(tmp_path)
    for name, value in {
        "stop_words": None,
        "ngram_range": (1, 2),
        "lowercase": False,
        "token_pattern": r"\w+",
        "tokenizer": str.split,
        "like": plain,
        "overwrite": True,
    }.items():
        with pytest.raises(dnmf.InputError, match=name):
            dnmf.vectorize(texts, corpus, append=True, **{name: value})
    with pytest.raises(dnmf.InputError, match="plain matrix"):
        dnmf.vectorize(texts, plain, append=True)
    with pytest.raises(dnmf.InputError, match="corpus that grows"):
        dnmf.vectorize(texts, corpus, overwrite=True)
    with pytest.raises(dnmf.InputError, match="not a dnmf corpus"):
        dnmf.vectorize(texts, tmp_path, append=True)
    with pytest.raises(dnmf.InputError, match="lies in the folder of text"):
        dnmf.vectorize(tmp_path, tmp_path / "inside.zarr", append=True)
    with pytest.raises(dnmf.InputError, match="does not exist"):
        dnmf.vectorize(tmp_path / "nowhere", corpus, append=True)
    assert snapshot(tmp_path) == before


def test_a_bucket_grows_as_a_folder_does(s3, tmp_path):
    bucket, options = s3
    system = s3fs.S3FileSystem(**options)
    for name, seed in (("a", 0), ("b", 1), ("a", 2), ("a", 2)):
        system.pipe_file(f"{bucket}/text/{name}.jsonl", json_lines(documents(7, seed)).encode())
        dnmf.vectorize(f"{bucket}/text", f"{bucket}/corpus", append=True, storage_options=options)
    assert_equals_one_call(f"{bucket}/corpus", f"{bucket}/text", tmp_path, storage_options=options)
    assert len(system.glob(f"{bucket}/corpus/commits/*/zarr.json")) == 3


@pytest.mark.parametrize("is_remote", [False, True])
def test_a_second_writer_is_refused_or_loses_cleanly(request, tmp_path, is_remote):
    bucket, options = request.getfixturevalue("s3") if is_remote else (tmp_path, None)
    corpus = f"{bucket}/corpus.zarr"
    dnmf.vectorize(documents(9, 0), corpus, append=True, storage_options=options)

    def overtaken():
        yield from documents(3, 1)
        dnmf.vectorize(documents(5, 2), corpus, append=True, storage_options=options)

    with pytest.raises(OSError, match="Another"):
        dnmf.vectorize(overtaken(), corpus, append=True, storage_options=options)
    assert len(as_frame(corpus, tmp_path, storage_options=options)) == (14 if is_remote else 9)


def test_a_commit_is_made_once_also_on_s3(s3):
    from dnmf._store.locks import create_once

    place = corpus_store.Location.of(s3[0], s3[1]) / "commit"
    assert [create_once(place, content) for content in (b"a", b"b", b"a")] == [True, False, True]


@pytest.mark.slow
def test_workers_add_to_a_corpus_and_fit_it(client, folder, tmp_path):
    corpus = tmp_path / "corpus.zarr"
    for night in range(2):
        for name in "ab":
            texts = documents(200, night + ord(name)) * 45  # so that a file is divided
            (folder / f"{name}{night}.jsonl").write_text(json_lines(texts))
        (folder / "a0.jsonl").touch()
        dnmf.vectorize(folder, corpus, append=True, client=client)
    assert_equals_one_call(corpus, folder, tmp_path)
    options = {"init": "random", "solver": "hals", "max_iter": 3, "dtype": "float64"}
    there = dnmf.fit(corpus, 3, client=client, **options)
    assert_same_product(there, dnmf.fit(corpus, 3, **options))


@pytest.mark.parametrize("is_prepared", [False, True])
def test_a_fit_keeps_the_state_that_it_began_with(tmp_path, is_prepared):
    corpus = dnmf.vectorize(documents(40, 0), tmp_path / "corpus.zarr", append=True)

    def fit(**more):
        V = dnmf.prepare(corpus, min_df=3) if is_prepared else corpus
        return dnmf.fit(V, 3, tol=0, max_iter=12, output=tmp_path / "fit.zarr", **more)

    def grow_and_stop(record):
        dnmf.vectorize(documents(5, record.iteration), corpus, append=True)
        if record.iteration == 9:  # by now the segments that the fit reads have been merged
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        fit(callback=grow_and_stop)
    seen = []
    assert len(fit(callback=seen.append).W) == 40 and seen[0].iteration == 10
    assert len(fit(overwrite=True).W) == 85
    assert dnmf.prepare(f"{corpus}/commits/000000002").shape[0] == 45


def test_expired_commits_and_leftovers_are_deleted(tmp_path, monkeypatch):
    corpus = tmp_path / "corpus.zarr"
    for night in range(8):
        dnmf.vectorize(documents(5, night), corpus, append=True)
    shutil.copytree(next((corpus / "parts").iterdir()), corpus / "parts/000000009-0123456789ab")
    (corpus / "commits/000000009").mkdir()
    later = time.time() + corpus_store.KEPT_SECONDS + 1
    monkeypatch.setattr(time, "time", lambda: later)
    dnmf.vectorize(documents(5, 8), corpus, append=True)

    commits = sorted((corpus / "commits").glob("*/zarr.json"))
    assert [int(path.parent.name) for path in commits] == [8, 9]
    named = "".join(json.dumps(json.loads(path.read_text())) for path in commits)
    assert all(part.name in named for part in (corpus / "parts").glob("0*"))
    assert len(as_frame(corpus, tmp_path)) == 45
    assert len(as_frame(commits[0].parent, tmp_path)) == 40


@pytest.mark.slow
def test_a_night_that_is_killed_leaves_the_last_state(folder, tmp_path, processes):
    corpus = tmp_path / "corpus.zarr"
    for night in range(7):  # so that the next one merges
        (folder / f"{night}.jsonl").write_text(json_lines(documents(20, night)))
        dnmf.vectorize(folder, corpus, append=True)
    (folder / "7.jsonl").write_text(json_lines(documents(20, 7)))
    for parts in (1, 2, 3):
        known = set((corpus / "parts").iterdir())
        night = processes.fork("dnmf", "vectorize", folder, corpus, "--append")
        while night.poll() is None and len(set((corpus / "parts").iterdir()) - known) < parts:
            time.sleep(0.001)
        night.kill()
        night.wait()
        assert len(as_frame(corpus, tmp_path)) in (140, 160)
    dnmf.vectorize(folder, corpus, append=True)
    assert_equals_one_call(corpus, folder, tmp_path)
