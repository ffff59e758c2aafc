"""Fits on a real scheduler and worker processes."""

import gc
import logging
import signal
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor

import dask.array as da
import numpy as np
import psutil
import pytest
import scipy.sparse as sp
import trustme
import zarr
from distributed import Client, LocalCluster, get_task_stream
from sklearn.feature_extraction.text import TfidfVectorizer

import dnmf
from dnmf._solvers import SOLVERS
from tests.support.matrices import assert_same_bits, assert_same_product, counts, planted
from tests.support.processes import DASK, DNMF, LOOPBACK, cache_count, free_port, run, wait_until
from tests.support.stores import logged, write

V = planted(600, 40, 4, noise=0.5)
PLACEMENTS = pytest.mark.parametrize("placement", ["client", "workers"])


def fit(matrix=V, **options):
    return dnmf.fit(matrix, 4, **{"solver": "hals", "max_iter": 3, "tol": 0, **options})


def task_count(client):
    return client.run_on_scheduler(lambda dask_scheduler: len(dask_scheduler.tasks))


def assert_nothing_is_left(client):
    wait_until(lambda: task_count(client) == 0 and not any(client.run(cache_count).values()), 20)


@pytest.mark.parametrize("placement", [pytest.param("client", marks=pytest.mark.slow), "workers"])
@pytest.mark.parametrize("solver", SOLVERS)
def test_every_solver_agrees_with_threads(client, solver, placement):
    # Each block searches for its own step in PG, so those runs meet only near their end.
    options = {"solver": solver, "max_iter": 30 if solver in ("pg", "a-pg") else 3}
    options["init"] = "random" if solver in ("bpp", "active-set", "newton", "additive") else None
    remote = fit(client=client, inner_solves=placement, **options)
    assert remote.objective == pytest.approx(fit(**options).objective, rel=1e-3)


SOURCES = {
    "dense store": lambda path, client: write(path, V),
    "wide store": lambda path, client: write(path, V.T.copy(), 40),
    "CSR store": lambda path, client: write(path, sp.csr_array(V)),
    "CSC store": lambda path, client: write(path, sp.csc_array(V)),
    "SciPy": lambda path, client: sp.csr_array(V),
    "Dask": lambda path, client: da.from_array(V, (100, 20)) * 1,
    "persisted": lambda path, client: client.persist(da.from_array(V, (100, 20)) * 1),
}


@PLACEMENTS
@pytest.mark.parametrize("name", SOURCES)
def test_every_source_agrees_with_threads(client, name, placement, tmp_path):
    remote = fit(SOURCES[name](tmp_path / "V", client), client=client, inner_solves=placement)
    assert_same_product(remote, fit(V.T if name == "wide store" else V))


def test_an_address_and_the_current_client_both_work_and_repeat_their_bits(cluster, caplog):
    caplog.set_level(logging.INFO, "dnmf")
    with Client(cluster.address):
        current = fit()
        assert "on 2 worker(s)" in caplog.text
        W = current.transform(V)
    assert_same_bits(fit(client=cluster.address), current)
    np.testing.assert_allclose(W, current.transform(V), atol=1e-9)


@pytest.mark.parametrize(("placement", "expected"), [("workers", 1), ("client", 2)])
def test_reads_in_an_iteration(client, placement, expected, tmp_path):
    root, reads = logged(write(tmp_path / "V", planted(8000, 500), 250))
    options = {"client": client, "inner_solves": placement, "memory_limit": "30MB"}
    counted = []
    for iterations in (1, 3):
        fit(root, solver="e-hals", init="random", max_iter=iterations, **options)
        counted.append(reads())
    assert max(counted[1][key] - counted[0][key] for key in counted[0]) == 2 * expected


def test_tasks_and_traffic_do_not_grow_with_the_blocks(client):
    def one_iteration(n):
        matrix, streams = counts(n, 200, 4), []
        for iterations in (1, 2):
            with get_task_stream(client) as stream:
                fit(matrix, client=client, inner_solves="workers", max_iter=iterations)
            streams.append([task["nbytes"] for task in stream.data])
        return len(streams[1]) - len(streams[0]), sum(streams[1]) - sum(streams[0])

    tasks, traffic = one_iteration(60_000)
    assert (tasks, traffic) == one_iteration(1000)
    assert traffic <= 1.1 * 2 * 200 * 4 * 8  # workers × m × r


@pytest.mark.slow
@PLACEMENTS
def test_the_scheduler_stays_flat_over_500_iterations(cluster, client, placement):
    samples = []

    def sample(record):
        if record.iteration % 100 == 0:
            samples.append(
                (task_count(client), psutil.Process(cluster.scheduler.pid).memory_info())
            )

    # Were the scheduler to keep each H, 500 of them would come to 130 MB.
    matrix = sp.random_array((12_000, 10_000), density=1e-4, format="csr", rng=0)
    fit(matrix, client=client, inner_solves=placement, max_iter=500, callback=sample)
    assert max(tasks for tasks, _ in samples) <= 12
    assert samples[-1][1].rss - samples[0][1].rss < 30e6


def test_two_fits_share_a_client(client):
    def work(seed):
        return fit(client=client, inner_solves="workers", init="random", seed=seed, max_iter=10)

    with ThreadPoolExecutor(2) as pool:
        for seed, result in enumerate(pool.map(work, range(2))):
            assert_same_product(result, fit(init="random", seed=seed, max_iter=10))


@PLACEMENTS
def test_no_ending_leaves_anything_behind(client, placement):
    options = {"client": client, "inner_solves": placement}
    fit(**options)
    assert_nothing_is_left(client)
    gc.disable()  # the tracebacks that are kept here must not keep futures alive
    try:
        with pytest.raises(dnmf.InputError, match="row 599") as failed:
            fit(np.vstack([V[:-1], -V[-1:]]), **options)
        with pytest.raises(KeyboardInterrupt) as interrupted:
            fit(callback=lambda record: signal.raise_signal(signal.SIGINT), **options)
        assert_nothing_is_left(client)
    finally:
        gc.enable()
    assert failed.tb and interrupted.value.result.W.shape == (600, 4)


@pytest.mark.parametrize("limit", ["50MB", "24MB"], ids=["on the workers", "in the store"])
def test_a_w_too_large_for_the_client_is_written_by_the_workers(client, limit, tmp_path):
    matrix = planted(150_000, 6, 3)
    path = write(tmp_path / "V", matrix, 4096)
    options = {"init": "random", "max_iter": 1}
    with pytest.raises(dnmf.InputError, match="Pass `output`"):
        fit(path, client=client, memory_limit=limit, **options)
    result = fit(path, client=client, memory_limit=limit, output=tmp_path / "out", **options)
    assert isinstance(result.W, da.Array)
    np.testing.assert_allclose(zarr.open(tmp_path / "out")["W"][:], fit(matrix, **options).W)


@PLACEMENTS
def test_a_checkpoint_moves_between_executors(client, placement, tmp_path):
    options = {"client": client, "inner_solves": placement}
    fit(output=tmp_path / "out", max_iter=2, **options)
    assert_same_bits(
        fit(output=tmp_path / "out", max_iter=4, **options), fit(max_iter=4, **options)
    )
    fit(output=tmp_path / "out", max_iter=6)
    assert_same_product(fit(output=tmp_path / "out", max_iter=8, **options), fit(max_iter=8))


def test_a_worker_that_cannot_see_the_store_is_an_error(client, tmp_path, monkeypatch):
    # /proc/self/cwd leads somewhere else in each process, like a missing mount.
    write(tmp_path / "V", V)
    monkeypatch.chdir(tmp_path)
    with pytest.raises(dnmf.InputError, match=r"worker .* cannot see the store"):
        fit("/proc/self/cwd/V", client=client)
    with pytest.raises(dnmf.InputError, match=r"worker .* cannot see the store"):
        fit(client=client, inner_solves="workers", output="/proc/self/cwd/out")


def test_a_worker_without_dnmf_is_an_error(cluster, client, tmp_path):
    (tmp_path / "dnmf.py").write_text("raise ModuleNotFoundError('dnmf')")
    cluster.add_worker(cwd=tmp_path, PYTHONPATH=str(tmp_path))
    with pytest.raises(dnmf.InputError, match="lacks dnmf"):
        fit(client=client, wait_for_workers=3)


def test_no_scheduler_and_no_workers_are_errors_after_the_stated_wait(processes):
    port = free_port()
    began = time.monotonic()
    with pytest.raises(ConnectionError, match="within 1 s"):
        fit(client=f"tcp://127.0.0.1:{port}", cluster_timeout=1)
    assert time.monotonic() - began < 30
    processes.start(*DASK, "scheduler", "--port", port, *LOOPBACK)
    with (
        Client(f"tcp://127.0.0.1:{port}", timeout=90) as client,
        pytest.raises(ConnectionError, match=r"0 of 1 worker.* 1 s"),
    ):
        fit(client=client, cluster_timeout=1)


def test_partial_sums_meet_in_a_tree():
    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "protocol": "tcp"}
    with (
        LocalCluster(n_workers=9, threads_per_worker=1, processes=False, **local) as many,
        Client(many) as client,
    ):
        with get_task_stream(client) as stream:
            result = fit(inner_solves="workers")
        merges = {task["worker"] for task in stream.data if "combine" in task["key"]}
        leaders = {task["worker"] for task in stream.data if "dnmf-pass" in task["key"]}
    assert (len(leaders), len(merges)) == (4, 1)
    assert_same_product(result, fit())


@pytest.mark.slow
def test_tls_through_dasks_own_settings(processes, tmp_path):
    authority, address = trustme.CA(), f"tls://127.0.0.1:{free_port()}"
    authority.cert_pem.write_to_path(tmp_path / "ca.pem")
    authority.issue_cert("dnmf").private_key_and_cert_chain_pem.write_to_path(tmp_path / "own.pem")
    prefix = "DASK_DISTRIBUTED__COMM__"
    env = {f"{prefix}REQUIRE_ENCRYPTION": "True", f"{prefix}TLS__CA_FILE": str(tmp_path / "ca.pem")}
    for role in ("SCHEDULER", "WORKER", "CLIENT"):
        env[f"{prefix}TLS__{role}__CERT"] = str(tmp_path / "own.pem")
    port = address.rpartition(":")[2]
    processes.start(*DASK, "scheduler", "--protocol", "tls", "--port", port, *LOOPBACK, **env)
    processes.start(*DASK, "worker", address, "--no-nanny", "--protocol", "tls", *LOOPBACK, **env)
    flags = ["--rank", 4, "--output", tmp_path / "out", "--client", address]
    done = run(*DNMF, "fit", write(tmp_path / "V", V), *flags, **env)
    assert done.returncode == 0 and "1 worker(s)" in done.stderr, done.stderr
    assert dnmf.load(tmp_path / "out").objective == pytest.approx(dnmf.fit(V, 4).objective, 1e-3)
    with pytest.raises(dnmf.InputError, match="TLS"):
        fit(client=address, cluster_timeout=1)


@PLACEMENTS
def test_select_rank_agrees_with_threads(client, placement):
    options = {"ranks": [2, 4, 6], "max_iter": 8, "solver": "hals"}
    remote = dnmf.select_rank(V, client=client, inner_solves=placement, **options)
    assert remote.errors == pytest.approx(dnmf.select_rank(V, **options).errors, rel=1e-6)


def test_vectorize_on_workers(client, tmp_path):
    import dask.bag as db

    texts = [f"word{i % 7} word{i % 11} thing{i % 3}" for i in range(200)]
    expected = TfidfVectorizer().fit_transform(texts).toarray()
    for number, source in enumerate([texts, db.from_sequence(texts, npartitions=5)]):
        path = dnmf.vectorize(source, tmp_path / str(number), client=client)
        np.testing.assert_allclose(dnmf.open_matrix(path).compute().todense(), expected, 1e-6)


def test_a_converted_file_that_the_workers_cannot_see(client, tmp_path, monkeypatch):
    np.save(tmp_path / "V.npy", V)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(tempfile, "tempdir", "/proc/self/cwd")
    with pytest.raises(dnmf.InputError, match=r"temporary store.*dnmf\.convert"):
        fit(tmp_path / "V.npy", client=client)
