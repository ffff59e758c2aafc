"""Clusters that grow, shrink and limp, on loopback."""

import gc
import logging
import pickle
import random
import signal
import threading
import time
import tracemalloc
from contextlib import closing, contextmanager

import joblib
import pandas as pd
import pytest
from distributed import Client, LocalCluster, get_task_stream
from sklearn.base import clone
from sklearn.linear_model import Ridge
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline

import dnmf
from tests.support.files import read_back
from tests.support.matrices import assert_same_product, counts, planted, true_error
from tests.support.processes import Cluster, wait_until
from tests.support.stores import logged, write

LOCAL = {
    "host": "127.0.0.1",
    "dashboard_address": "127.0.0.1:0",
    "protocol": "tcp",
    "processes": False,
}
PLACEMENTS = pytest.mark.parametrize("placement", ["client", "workers"])
V = counts(30_000, 300, 12, length=80, dtype="f4")


def fit(matrix=V, **options):
    return dnmf.fit(matrix, 10, **{"init": "random", "tol": 0, "max_iter": 12, **options})


def blocks_held(client):
    def count():
        from dnmf._engine.cluster.worker import CACHES

        return sum(len(each.spans) for cache in CACHES.values() for each in cache.partitions)

    return client.run(count)


def test_a_worker_frees_its_arrays_without_the_garbage_collector():
    def held():
        return tracemalloc.get_traced_memory()[0]

    tall = planted(200_000, 20, 4)
    with LocalCluster(n_workers=1, **LOCAL) as cluster, Client(cluster) as client:
        fit(tall[:1000], client=client, inner_solves="workers", max_iter=1)
        gc.disable()
        tracemalloc.start()
        try:
            one_w = fit(tall, client=client, inner_solves="workers", max_iter=1).W.nbytes
            wait_until(lambda: held() < one_w / 2, 10)
        finally:
            tracemalloc.stop()
            gc.enable()


def through_the_scheduler(client):
    def count(dask_scheduler):
        events = dask_scheduler.get_events("all")
        return sum(event["action"] in ("scatter", "gather") for _, event in events)

    return client.run_on_scheduler(count)


@PLACEMENTS
def test_arrays_go_straight_to_the_workers(cluster, client, placement):
    before = through_the_scheduler(client)
    fit(client=cluster.address, inner_solves=placement, max_iter=2)
    assert through_the_scheduler(client) == before


@PLACEMENTS
def test_arrays_go_through_the_scheduler_if_they_must(cluster, placement, caplog):
    with Client(cluster.address, direct_to_workers=False, set_as_default=False) as client:
        before = through_the_scheduler(client)
        results = [fit(client=client, inner_solves=placement, max_iter=2) for _ in range(2)]
        assert through_the_scheduler(client) > before
    assert caplog.text.count("through the scheduler") == 1
    assert_same_product(results[1], fit(max_iter=2), 1e-3)


@pytest.mark.slow
def test_a_worker_has_two_tasks_an_iteration_at_most_whatever_its_threads():
    with LocalCluster(n_workers=7, threads_per_worker=4, **LOCAL) as many, Client(many) as client:
        tasks, wide = [], counts(30_000, 2000, 3, length=80, dtype="f4")
        for iterations in (1, 4):
            with get_task_stream(client) as stream:
                result = fit(wide, inner_solves="workers", max_iter=iterations)
            tasks.append([task["key"] for task in stream.data])
    assert (len(tasks[1]) - len(tasks[0])) / 3 <= 2 * 7
    few, many = (sum("dnmf-pass" in key for key in keys) for keys in tasks)
    assert 0 < (many - few) / 3 < 7  # the first workers call the others
    assert_same_product(result, fit(wide, max_iter=4), 1e-3)


@pytest.mark.slow
def test_an_adaptive_cluster_grows_for_a_fit_and_shrinks_after_it():
    with (
        LocalCluster(n_workers=0, threads_per_worker=1, **LOCAL) as cluster,
        Client(cluster) as client,
    ):
        cluster.adapt(minimum=0, maximum=2, interval="100ms", wait_count=2)
        sizes = []

        def watch(record):
            time.sleep(0.3)  # long enough to be taken for idle
            sizes.append(len(client.nthreads()))

        fit(callback=watch, max_iter=8, cluster_timeout=20)
        assert sizes[-4:] == [2] * 4
        wait_until(lambda: not client.nthreads(), 20)


def test_fits_inside_tasks_use_their_own_thread():
    X = planted(60, 12)
    with (
        Client(n_workers=2, threads_per_worker=1, **LOCAL) as client,
        joblib.parallel_config("dask"),
    ):
        for given in (None, client, client.scheduler.address):
            pipeline = make_pipeline(dnmf.NMF(max_iter=5, client=given), Ridge())
            search = GridSearchCV(pipeline, {"nmf__n_components": [1, 5]}, cv=2, refit=False)
            assert search.fit(X, X[:, 0]).best_params_ == {"nmf__n_components": 5}


def test_an_estimator_with_a_client_is_cloned_and_pickled(client):
    model = dnmf.NMF(3, max_iter=5, client=client).fit(planted())
    assert clone(model).client is client
    restored = pickle.loads(pickle.dumps(model))
    assert restored.client is None and restored.transform(planted()).shape == (200, 3)


@pytest.mark.parametrize("how", ["kill", pytest.param("retire", marks=pytest.mark.slow)])
def test_a_lost_worker_costs_only_its_own_blocks(cluster, client, how, tmp_path, caplog):
    caplog.set_level(logging.INFO, "dnmf")
    root, reads = logged(write(tmp_path / "V", V, 50))
    cluster.staff(3)
    seen = []

    def leave(record):
        seen.append(record.iteration)
        if record.iteration == 5:
            reads()
            victim = sorted(client.nthreads())[0]
            cluster.kill_worker() if how == "kill" else client.retire_workers(
                [victim], close_workers=True
            )

    options = {"inner_solves": "workers", "output": tmp_path / "out", "checkpoint_every": 1000}
    result = fit(root, client=client, callback=leave, **options)
    assert seen == list(range(1, 13)) and "Resuming" not in caplog.text
    assert 0 < len(reads()) < 0.45 * V.nnz / 8000
    assert result.relative_error == pytest.approx(true_error(V, result), rel=1e-5)
    assert result.relative_error < 1.005 * fit().relative_error
    if how == "retire":
        wait_until(lambda: any(each.poll() is not None for each in cluster.workers))


@pytest.mark.parametrize("placement", [pytest.param("client", marks=pytest.mark.slow), "workers"])
@pytest.mark.slow
def test_a_frozen_worker_is_not_waited_for_and_its_late_answer_does_no_harm(
    cluster, client, placement
):
    frozen, times = cluster.workers[0], []

    def freeze(record):
        times.append(time.monotonic())
        if record.iteration in (5, 8):
            frozen.send_signal(signal.SIGSTOP if record.iteration == 5 else signal.SIGCONT)

    try:
        result = fit(client=client, inner_solves=placement, callback=freeze)
    finally:
        frozen.send_signal(signal.SIGCONT)
    assert len(times) == 12 and times[5] - times[4] < 60
    assert result.relative_error == pytest.approx(true_error(V, result), rel=1e-5)


@contextmanager
def limping(process):
    def limp():
        while not done.is_set():
            process.send_signal(signal.SIGSTOP)
            time.sleep(0.045)
            process.send_signal(signal.SIGCONT)
            time.sleep(0.005)

    done, thread = threading.Event(), threading.Thread(target=limp)
    thread.start()
    try:
        yield
    finally:
        done.set()
        thread.join()


@pytest.mark.slow
def test_a_slow_worker_is_given_fewer_blocks(cluster, client):
    import scipy.sparse as sp

    matrix, held = sp.vstack([V] * 6, "csr"), []
    fit(matrix, client=client, max_iter=1, inner_solves="workers")  # loads the kernels

    def note(record):
        if record.iteration == 10:
            held.extend(blocks_held(client).values())

    with limping(cluster.workers[0]):
        fit(matrix, client=client, inner_solves="workers", callback=note, max_iter=10)
    assert 2 * min(held) < max(held)


@pytest.mark.parametrize(
    "events", [6, pytest.param(100, marks=[pytest.mark.slow, pytest.mark.timeout(900)])]
)
def test_kills_retirements_and_joins_at_random_moments(events, tmp_path, capfd):
    path, rng, calm = write(tmp_path / "V", V, 500), random.Random(0), fit(max_iter=60)

    def disturb():
        for _ in range(events):
            time.sleep(rng.uniform(0.05, 0.6))
            alive = wait_until(client.nthreads)
            if len(alive) < 2 or (len(alive) < 4 and rng.random() < 0.4):
                cluster.add_worker()
                wait_until(lambda alive=alive: client.nthreads().keys() - alive.keys())
            elif rng.random() < 0.5:
                client.retire_workers([rng.choice(sorted(alive))], close_workers=True)
            else:
                rng.choice([each for each in cluster.workers if each.poll() is None]).kill()

    with closing(Cluster(3)) as cluster, cluster.client() as client:
        (thread := threading.Thread(target=disturb)).start()
        while thread.is_alive():
            seen, placement = [], rng.choice(["workers", "workers", "client"])
            result = fit(
                path,
                client=cluster.address,
                inner_solves=placement,
                max_iter=60,
                callback=seen.append,
            )
            assert [record.iteration for record in seen] == list(range(1, 61))
            assert 1 - result.relative_error**2 > 0.998 * (1 - calm.relative_error**2)
            assert result.relative_error == pytest.approx(true_error(V, result), rel=1e-5)
    assert "never retrieved" not in capfd.readouterr().err


@pytest.mark.parametrize("source", ["files", "row groups", "unseen files"])
def test_workers_read_and_write_a_corpus(client, source, tmp_path, monkeypatch, caplog):
    texts = [f"word{i % 7} word{i % 11} thing{i % 3} " * 2000 for i in range(90)]
    monkeypatch.chdir(tmp_path)
    path = tmp_path / "texts.parquet" if source == "row groups" else tmp_path / "texts"
    if source == "row groups":
        pd.DataFrame({"text": texts}).to_parquet(
            path, row_group_size=7, compression=None, use_dictionary=False
        )
    else:
        path.mkdir()
        for number, text in enumerate(texts):
            (path / f"{number:02}.txt").write_text(text)
    with get_task_stream(client) as stream:
        seen = "/proc/self/cwd/texts" if source == "unseen files" else path.name
        found = read_back(dnmf.vectorize(seen, "remote", client=client))
    expected = read_back(dnmf.vectorize(path, "local"))
    assert (found[0] == expected[0]).all() and found[1:] == expected[1:]
    wrote = any("dnmf-write" in task["key"] for task in stream.data)
    assert wrote == (source != "unseen files") == ("client reads" not in caplog.text)
