"""A long start runs on the workers, and finds what it finds on the client."""

import numpy as np
import pytest
import scipy.sparse as sp
from distributed import get_task_stream

import dnmf
from dnmf._starts.sample.lines import KeptLines
from tests.support.matrices import counts, planted, text


def fit_on(client, V, r, **options):
    """The result, and the names of the tasks that it took."""
    with get_task_stream(client) as stream:
        result = dnmf.fit(V, r, client=client, **{"inner_solves": "workers"} | options)
    return result, {task["key"].rpartition("-")[0] for task in stream.data}


@pytest.fixture
def corpus(tmp_path):
    V = text(9000, 6000, topics=70)
    dnmf.convert(V, tmp_path / "V")
    return tmp_path / "V"


def test_a_sample_of_text_never_reaches_the_client(client, corpus, sliced, long_start, monkeypatch):
    monkeypatch.setattr(KeptLines, "whole", property(lambda _: pytest.fail("It was fetched.")))
    result, tasks = fit_on(client, corpus, 50, init="sample")
    assert {"dnmf-draw-the-sample", "dnmf-pick-terms"} <= tasks
    expected = dnmf.fit(corpus, 50, init="sample")
    assert result.relative_error == pytest.approx(expected.relative_error, rel=1e-4)


@pytest.mark.parametrize("solves", ["workers", "auto"])
def test_a_short_start_and_the_clients_solves_keep_it_there(client, corpus, request, solves):
    if solves == "auto":
        request.getfixturevalue("long_start")
    _, tasks = fit_on(client, corpus, 50, init="sample", inner_solves=solves, max_iter=1)
    assert "dnmf-draw-the-sample" not in tasks


@pytest.mark.slow
@pytest.mark.parametrize(
    ("make", "r", "options"),
    [
        (lambda: counts(400_000, 300, 3, length=40, dtype="f4"), 3, {"loss": "kl"}),
        (lambda: text(9000, 6000, topics=70), 50, {"n_init": 2}),
        (lambda: sp.csr_array(text(9000, 6000, topics=70).T), 50, {}),
        (lambda: sp.csc_array(text(9000, 6000, topics=70)), 50, {}),
        (lambda: planted(9000, 200, 5), 5, {}),
        (lambda: counts(3000, 300, 4), 4, {"missing": "absent"}),
    ],
    ids=["counts", "several starts", "terms as rows", "by columns", "race", "ratings"],
)
def test_every_kind_of_sample(client, sliced, long_start, tmp_path, make, r, options):
    V = make()
    dnmf.convert(V, tmp_path / "V")
    result, _ = fit_on(client, tmp_path / "V", r, init="sample", **options)
    expected = dnmf.fit(tmp_path / "V", r, init="sample", **options)
    assert result.objective == pytest.approx(expected.objective, rel=1e-2)


def test_a_warm_start_finds_a_new_topic(client, sliced, long_start):
    V = text(9000, 6000, topics=12)
    earlier = dnmf.fit(V, 8)
    result, _ = fit_on(client, V, 10, init=earlier)
    expected = dnmf.fit(V, 10, init=earlier)
    np.testing.assert_array_equal(result.ids, expected.ids)
    assert result.relative_error == pytest.approx(expected.relative_error, rel=1e-3)
