"""Workers do all that grows with the rows, and end where threads do."""

import json
import logging
import pickle
import re
import sys
from contextlib import contextmanager

import anndata
import numpy as np
import pandas as pd
import pytest
import zarr

import dnmf
from tests.scaling.conftest import ROWS, TEXT, write_shards

FILTERS = [("date", ">=", "2011-01-01"), ("kind", "!=", "bird")]
_OPENED = []
_OF_ROWS = re.compile(r"/(obs/.+|W|row|rows)/c/|/_shelf/[0-9a-f]{32}")


def _note_opening(event, arguments):
    is_for_content = event == "open" and arguments[1] is not None  # a flush gives no mode
    if _OPENED and is_for_content and _OF_ROWS.search(str(arguments[0])):
        _OPENED[0].append(arguments[0])


sys.addaudithook(_note_opening)


@contextmanager
def rows_stay_away():
    """Fails if this process opens a chunk of names, of metadata or of W, or a working file."""
    _OPENED.append([])
    try:
        yield
    finally:
        opened = _OPENED.pop()
    assert not opened


def arrays_in(path, options=None):
    group = zarr.open_group(str(path), mode="r", storage_options=options)
    arrays = ((key, x) for key, x in group.members(max_depth=None) if isinstance(x, zarr.Array))
    return {key: (x.dtype, x.chunks, repr(x[...].tolist())) for key, x in arrays}


def test_the_watch_notices_a_reading(large):
    with pytest.raises(AssertionError), rows_stay_away():
        dnmf.load(large / "topics")


def test_workers_write_the_store_that_threads_do(large, client, tmp_path, caplog):
    with rows_stay_away():
        dnmf.vectorize(large / "text", tmp_path / "V", client=client, **TEXT)
    assert arrays_in(tmp_path / "V") == arrays_in(large / "V")
    assert "do not see" not in caplog.text
    assert sorted(each.name for each in tmp_path.rglob("*") if "shelf" in each.name) == []


@pytest.mark.slow
def test_workers_write_to_an_object_store(client, s3, tmp_path):
    bucket, options = s3
    text = write_shards(tmp_path / "text")
    dnmf.vectorize(text, f"{bucket}/V", client=client, storage_options=options, **TEXT)
    dnmf.vectorize(text, tmp_path / "V", **TEXT)
    assert arrays_in(f"{bucket}/V", options) == arrays_in(tmp_path / "V")


def test_nights_on_workers_equal_one_vectorize(client, tmp_path):
    """The nights are enough to be merged, and one of them changes an earlier file."""
    text = tmp_path / "text"
    for night in range(9):
        write_shards(text, 100, 1, first=100 * night)
        if night == 5:
            write_shards(text, 60, 1, first=100)
        with rows_stay_away():
            dnmf.vectorize(text, tmp_path / "C", append=True, client=client, min_df=2, **TEXT)
    commit = json.loads((tmp_path / "C/commits/000000009/zarr.json").read_text())
    assert len(commit["attributes"]["dnmf"]["commit"]["segments"]) < 9
    grown = anndata.read_zarr(dnmf.convert(tmp_path / "C", tmp_path / "grown"))
    plain = anndata.read_zarr(dnmf.vectorize(text, tmp_path / "V", min_df=2, **TEXT))
    assert sorted(grown.obs_names) == sorted(plain.obs_names) and grown.n_obs == 860
    grown = grown[plain.obs_names]
    assert list(grown.var_names) == list(plain.var_names)
    np.testing.assert_allclose(grown.X.toarray(), plain.X.toarray(), 1e-6)
    pd.testing.assert_frame_equal(grown.obs.astype(str), plain.obs.astype(str))


def test_files_that_workers_cannot_see_cost_one_log_line(client, tmp_path, monkeypatch, caplog):
    write_shards(tmp_path / "text")
    monkeypatch.chdir(tmp_path)
    dnmf.vectorize("/proc/self/cwd/text", tmp_path / "there", client=client, **TEXT)
    assert caplog.text.count("do not see the files") == 1
    assert arrays_in(tmp_path / "there") == arrays_in(dnmf.vectorize("text", "here", **TEXT))


def test_the_job_after_ingest(large, client, tmp_path, command):
    obs = anndata.read_zarr(large / "V").obs
    wanted = obs[(obs["date"].astype(str) >= "2011") & (obs["kind"] != "bird")]
    output = tmp_path / "topics"
    with rows_stay_away():
        V = dnmf.prepare(large / "V", filters=FILTERS, client=client)
        result = dnmf.fit(V, 8, output=output, client=client, inner_solves="workers", max_iter=3)
        by_kind = result.prevalence("kind", client=client)
        result.report(tmp_path / "report.html", client=client)
        flags = "--what", "W", "-o", f"{tmp_path}/parts/", "--client", client.scheduler.address
        assert command("export", output, *flags)[0] == 0
    assert list(result.row_names) == list(wanted.index)
    shares = result.W * np.linalg.norm(result.H, axis=1)
    shares = pd.DataFrame(shares / shares.sum(axis=1, keepdims=True), wanted.index)
    expected = shares.groupby(wanted["kind"].astype(str)).mean()
    np.testing.assert_allclose(by_kind.loc[expected.index].iloc[:, -8:], expected, atol=1e-4)
    exported = pd.read_parquet(tmp_path / "parts")
    assert list(exported.pop("row")) == list(wanted.index)
    np.testing.assert_array_equal(exported, result.W)


def test_leading_documents_agree_with_threads(large, client):
    result = dnmf.load(large / "topics")
    options = {"metadata": "all", "excerpts": True}
    assert repr(result.top_documents(3, client=client, **options)) == repr(
        result.top_documents(3, **options)
    )


@pytest.mark.parametrize("given", ["V", "text"])
def test_transform_runs_beside_its_blocks(large, client, tmp_path, given):
    fitted = dnmf.load(large / "topics")
    reading = {"id_column": "id"} if given == "text" else {}
    with rows_stay_away():
        fitted.transform(large / given, output=tmp_path / "new", client=client, **reading)
    new = dnmf.load(tmp_path / "new")
    assert list(new.row_names) == [f"doc-{k}" for k in range(ROWS)]
    np.testing.assert_allclose(new.W, fitted.transform(large / "V"), atol=1e-5)
    assert [each.name for each in (tmp_path / "new/runs").iterdir()] == ["zarr.json"]


@pytest.mark.slow
def test_a_consensus_ends_beside_its_blocks(large, client, tmp_path):
    options = {"n_init": 3, "client": client, "inner_solves": "workers", "progress": False}
    with rows_stay_away():
        result = dnmf.consensus(large / "V", 4, output=tmp_path / "out", **options)
    np.testing.assert_allclose(result.W, result.transform(large / "V"), atol=1e-3)


def test_a_result_keeps_the_rows_that_it_has_left_in_its_output(large, client, tmp_path):
    options = {"output": tmp_path / "out", "client": client, "inner_solves": "workers"}
    first = dnmf.fit(large / "V", 4, max_iter=2, **options)
    W = zarr.open_array(tmp_path / "out/W")[:]
    pickled = pickle.dumps(dnmf.fit(large / "V", 4, max_iter=2, **options))
    dnmf.fit(large / "V", 5, max_iter=2, overwrite=True, **options)
    for result in (first, pickle.loads(pickled)):
        assert isinstance(result.W, np.ndarray) and len(result.row_names) == ROWS
        np.testing.assert_array_equal(result.W, W)


def test_phases_are_logged_summed_up_and_in_spans(cluster, client, tmp_path, command, caplog):
    text = write_shards(tmp_path / "text")
    flags = ["--text", text, "-r", 3, "-o", tmp_path / "out", "--client", cluster.address]
    flags += ["--report", tmp_path / "r.html", "--summary", tmp_path / "summary.json"]
    with caplog.at_level(logging.INFO, "dnmf"):
        code, _, errors = command("fit", tmp_path / "C", *flags)
    phases = json.loads((tmp_path / "summary.json").read_text())["phases"]
    names = [each["phase"] for each in phases]
    assert code == 0 and {"count", "write segment", "survey", "fit", "report"} <= set(names)
    assert all(f"The phase {name!r} took" in errors for name in names)
    count = phases[names.index("count")]
    assert count["bytes"] == sum(path.stat().st_size for path in text.iterdir())
    assert count["slowest_worker"] in client.nthreads()
    assert 0 < count["slowest_worker_seconds"] <= count["seconds"]
    spans = client.run_on_scheduler(
        lambda dask_scheduler: list(dask_scheduler.extensions["spans"].spans_search_by_name)
    )
    assert ("dnmf count",) in spans
    assert any(name[0] == "dnmf fit" and "pass" in name[-1] for name in spans)
