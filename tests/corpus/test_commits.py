"""A commit counts once it is made, lasts its week, and is told from another of its number."""

import errno
import os
import re
import shutil
import threading
import time
from contextlib import suppress

import pandas as pd
import pytest
import s3fs
from moto.server import DomainDispatcherApplication, create_backend_app
from werkzeug import Response
from werkzeug.serving import make_server

import dnmf
from dnmf._store.corpus import KEPT_SECONDS, CorpusStore
from tests.support.text import documents


@pytest.fixture(autouse=True)
def in_a_new_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def append(count, seed=0, target="corpus", **settings):
    frame = pd.DataFrame({"text": documents(count, seed), "night": seed})
    return dnmf.vectorize(
        frame, target, append=True, metadata="all", weighting="counts", **settings
    )


def test_a_commit_whose_answer_was_lost_counts_on_a_server_like_minio():
    """Its 412 names no Condition, by which s3fs would know it."""
    store = DomainDispatcherApplication(create_backend_app)
    lost = []

    def application(environ, start_response):
        if "HTTP_IF_NONE_MATCH" not in environ or "/commits/" not in environ["PATH_INFO"]:
            return store(environ, start_response)
        answer = Response.from_app(store, environ, buffered=True)
        answer.set_data(re.sub(rb"<Condition>.*?</Condition>", b"", answer.get_data()))
        lost.append(answer.status_code)
        return (Response(status=502) if lost == [200] else answer)(environ, start_response)

    server = make_server("127.0.0.1", 0, application, threaded=True)
    threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
    try:
        address = f"http://127.0.0.1:{server.server_port}"
        options = {"endpoint_url": address, "key": "analytics", "secret": "testing-secret"}
        s3fs.S3FileSystem(**options).mkdir("analytics-text")  # which is named like its user
        corpus = append(20, target="s3://analytics-text/corpus", storage_options=options)
        result = dnmf.fit(corpus, 2, storage_options=options)
        assert lost[0] == 200 and len(result.W) == 20 and len(result.coherence()) == 2
    finally:
        server.shutdown()


def test_a_link_that_nfs_made_and_then_denied_counts(monkeypatch):
    link = os.link

    def link_and_fail(source, target):
        link(source, target)
        raise FileExistsError(errno.EEXIST, "File exists")

    monkeypatch.setattr(os, "link", link_and_fail)
    append(20)
    assert dnmf.prepare(append(5, 1)).shape[0] == 25


def test_a_failure_after_the_commit_does_not_fail_the_call(monkeypatch, caplog):
    def fail(store, commit):
        raise OSError("Stale file handle")

    monkeypatch.setattr(CorpusStore, "tidy", fail)
    assert dnmf.prepare(append(20)).shape[0] == 20 and "Stale file handle" in caplog.text


@pytest.mark.parametrize("is_remote", [False, True])
def test_a_writer_whose_clock_is_behind_lets_no_commit_expire(request, monkeypatch, is_remote):
    folder, options = request.getfixturevalue("s3") if is_remote else (".", None)
    where = {"target": f"{folder}/corpus", "storage_options": options}
    with monkeypatch.context() as patch:
        then = time.time() - 2 * KEPT_SECONDS
        patch.setattr(
            "dnmf._text.growing.appending.time", type("Clock", (), {"time": lambda: then})
        )
        append(20, 0, **where)
        append(5, 1, **where)
    append(5, 2, **where)
    first = dnmf.prepare(f"{folder}/corpus/commits/000000001", storage_options=options)
    assert first.shape[0] == 20


@pytest.mark.parametrize(
    "other", [{"init": "nndsvd"}, {"tol": 1e-3}, {"dtype": "float64"}, {"n_init": 2}]
)
def test_only_the_call_that_resumes_reads_an_earlier_commit(other):
    def interrupt(record):
        raise KeyboardInterrupt

    settings = {"init": "random", "output": "topics", "max_iter": 3}
    with suppress(KeyboardInterrupt):
        dnmf.fit(append(20), 2, callback=interrupt, **settings)
    shutil.copytree("topics", "again")
    append(20, 1)
    with pytest.raises(dnmf.InputError, match="overwrite"):
        dnmf.fit("corpus", 2, **settings | other)
    assert len(dnmf.fit("corpus", 2, overwrite=True, **settings | other).W) == 40
    assert len(dnmf.fit("corpus", 2, overwrite=True, **settings | {"output": "again"}).W) == 20


@pytest.mark.parametrize("count", [20, 10])
def test_a_corpus_that_was_restored_and_grew_otherwise_is_not_the_fitted_one(count):
    shutil.copytree(append(20), "backup")
    result = dnmf.fit(append(20, 1), 2)
    shutil.rmtree("corpus")
    os.rename("backup", "corpus")
    append(count, 2)
    with pytest.raises(dnmf.InputError, match="has changed"):
        result.prevalence("night")


def test_a_corpus_and_its_copy_are_each_read_at_their_own_commit():
    shutil.copytree(append(20), "copy")
    result = dnmf.fit(dnmf.prepare([append(20, 1), "copy"]), 2)
    append(5, 2)
    append(5, 3, "copy")
    assert list(result.prevalence("night").index) == [0, 1]
