"""A worker or the client is killed in each step that the workers share."""

import os
import signal
from contextlib import contextmanager

import numpy as np
import pandas as pd
import pytest
from distributed import WorkerPlugin

import dnmf
from tests.scaling.conftest import ROWS, TEXT, write_shards
from tests.scaling.test_rows_on_workers import FILTERS, arrays_in

FLAGS = "--id-column", "id", "--metadata", "date,kind", "--excerpts", 20


class Killer(WorkerPlugin):
    """Kills a process once, when a task of some step has done its work and not yet said so."""

    name = "killer"

    def __init__(self, step, folder, victim):
        self.prefix, self.mark, self.victim = f"dnmf-{step}-", folder / "killed", victim

    def transition(self, key, start, finish, **details):
        if (start, finish) == ("executing", "memory") and str(key).startswith(self.prefix):
            try:
                self.mark.touch(exist_ok=False)
            except FileExistsError:
                return
            os.kill(int(self.victim.read_text()) if self.victim else os.getpid(), signal.SIGKILL)


@contextmanager
def killing(client, step, folder, victim=None):
    """The victim is the worker, or else the process whose id is in that file."""
    client.register_plugin(Killer(step.replace(" ", "-"), folder, victim))
    try:
        yield
    finally:
        client.unregister_worker_plugin(Killer.name)
    assert (folder / "killed").exists()


def steps(usual, *others):
    slow = (pytest.param(step, marks=pytest.mark.slow) for step in others)
    return pytest.mark.parametrize("step", [usual, *slow])


WRITING = "join chunks", "measure names", "write names", "measure metadata", "write metadata"


@steps(
    "write entries", "count", "merge terms", "sort terms", "choose terms", "measure rows", *WRITING
)
def test_vectorize_loses_a_worker(client, tmp_path, step):
    text = write_shards(tmp_path / "text")
    with killing(client, step, tmp_path):
        dnmf.vectorize(text, tmp_path / "there", client=client, **TEXT)
    assert len(client.nthreads()) == 1
    here = dnmf.vectorize(text, tmp_path / "here", **TEXT)
    assert arrays_in(tmp_path / "there") == arrays_in(here)


def seven_nights(folder):
    """Two equal corpora. Tonight's text changes a file, and has their segments merged."""
    for night in range(7):
        write_shards(folder / "text", 100, 1, first=100 * night)
        for name in ("there", "here"):
            dnmf.vectorize(folder / "text", folder / name, append=True, **TEXT)
    write_shards(folder / "text", 60, 1, first=100)
    write_shards(folder / "text", 400, 2, first=700)
    dnmf.vectorize(folder / "text", folder / "here", append=True, **TEXT)
    return folder / "text"


def assert_same_corpus(folder):
    there, here = (dnmf.convert(folder / x, folder / f"{x}.zarr") for x in ("there", "here"))
    assert arrays_in(there) == arrays_in(here)


APPENDING = "count", "number terms", "replace rows", "write entries", "measure rows", "choose terms"


@pytest.mark.slow
@steps("write terms", *APPENDING)
def test_append_loses_a_worker(client, tmp_path, step):
    text = seven_nights(tmp_path)
    with killing(client, step, tmp_path):
        dnmf.vectorize(text, tmp_path / "there", append=True, client=client, **TEXT)
    assert_same_corpus(tmp_path)


def killed_client(processes, client, step, folder, *arguments):
    """Run a command until it is killed, while its workers go on with what they have."""
    with killing(client, step, folder, folder / "pid"):
        process = processes.fork("dnmf", *arguments, "--client", client.scheduler.address)
        (folder / "pid").write_text(str(process.pid))
        assert process.wait() == -signal.SIGKILL, process.errors()


@steps("write metadata", *APPENDING)
def test_append_is_killed_and_tried_again(client, processes, tmp_path, step):
    text = seven_nights(tmp_path)
    target = tmp_path / "there"
    killed_client(processes, client, step, tmp_path, "vectorize", text, target, "--append", *FLAGS)
    assert dnmf.prepare(target).shape[0] == 700
    dnmf.vectorize(text, target, append=True, client=client, **TEXT)
    assert_same_corpus(tmp_path)
    assert not list(target.rglob("_shelf"))


@pytest.mark.slow
@steps("write entries", "count", "write names")
def test_vectorize_is_killed_and_tried_again(client, processes, tmp_path, step):
    text = write_shards(tmp_path / "text")
    earlier = arrays_in(
        target := dnmf.vectorize(["pear plum", "fig"], tmp_path / "there", min_df=1)
    )
    arguments = "vectorize", text, target, "--overwrite", *FLAGS
    killed_client(processes, client, step, tmp_path, *arguments)
    assert arrays_in(target) == earlier
    dnmf.vectorize(text, target, overwrite=True, client=client, **TEXT)
    assert arrays_in(target) == arrays_in(dnmf.vectorize(text, tmp_path / "here", **TEXT))


@pytest.mark.slow
@steps("test", "read metadata")
def test_a_filter_loses_a_worker(large, client, tmp_path, step):
    with killing(client, step, tmp_path):
        there = dnmf.prepare(large / "V", filters=FILTERS, client=client)
    assert list(there.row_names) == list(dnmf.prepare(large / "V", filters=FILTERS).row_names)


@pytest.mark.slow
@steps("write names", "measure names")
def test_a_fit_loses_a_worker_while_it_writes(large, client, tmp_path, step):
    options = {"client": client, "inner_solves": "workers", "max_iter": 2}
    with killing(client, step, tmp_path):
        dnmf.fit(large / "V", 4, output=tmp_path / "out", **options)
    result = dnmf.load(tmp_path / "out")
    assert list(result.row_names) == [f"doc-{k}" for k in range(ROWS)]
    assert result.relative_error == pytest.approx(
        dnmf.fit(large / "V", 4, max_iter=2).relative_error, 1e-4
    )


@steps("sum over W", "read metadata", "read names", "read documents")
def test_a_report_loses_a_worker(large, client, tmp_path, step, command):
    address = client.scheduler.address
    command("report", large / "topics", "-o", tmp_path / "calm.html", "--client", address)
    with killing(client, step, tmp_path):
        command("report", large / "topics", "-o", tmp_path / "hit.html", "--client", address)
    assert (tmp_path / "hit.html").read_text() == (tmp_path / "calm.html").read_text()


def assert_holds_w(folder, result):
    np.testing.assert_array_equal(pd.read_parquet(folder).iloc[:, 1:], dnmf.load(result).W)
    assert (folder / "_SUCCESS").exists() and not list(folder.glob(".*"))


@pytest.mark.slow
def test_an_export_loses_a_worker_and_then_its_client(large, client, processes, tmp_path, command):
    arguments = "export", large / "topics", "--what", "W", "-o", f"{tmp_path}/W/", "--overwrite"
    with killing(client, "write parts", tmp_path):
        assert command(*arguments, "--client", client.scheduler.address)[0] == 0
    assert_holds_w(tmp_path / "W", large / "topics")
    (tmp_path / "killed").unlink()
    killed_client(processes, client, "write parts", tmp_path, *arguments)
    assert len(pd.read_parquet(tmp_path / "W")) == ROWS
    assert command(*arguments)[0] == 0
    assert_holds_w(tmp_path / "W", large / "topics")
