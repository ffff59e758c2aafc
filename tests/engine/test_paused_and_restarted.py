"""What a healthy cluster does routinely: pause, restart in place, shuffle and recompute."""

import time
from contextlib import closing, contextmanager

import dask.array as da
import dask.dataframe as dd
import distributed.worker
import numpy as np
import pandas as pd
import pytest
from distributed import Client, LocalCluster
from distributed.core import Status

import dnmf
from tests.support.matrices import assert_same_product, planted, true_error
from tests.support.processes import LOOPBACK, Cluster, free_port, wait_until

V = planted(3000, 1200, 4)  # so that H is too large to go inside a task
SHORT = {"max_iter": 5, "tol": 0, "init": "random"}
PLACEMENTS = pytest.mark.parametrize(
    "placement", [pytest.param("client", marks=pytest.mark.slow), "workers"]
)


@contextmanager
def cluster_of(count):
    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "protocol": "tcp"}
    small = {"threads_per_worker": 1, "processes": False, "memory_limit": 0}
    with LocalCluster(n_workers=count, **local, **small) as cluster, Client(cluster) as client:
        yield sorted(cluster.workers.values(), key=lambda worker: worker.address), client


def set_status(worker, status):
    """As Dask's memory monitor does."""
    worker.loop.add_callback(setattr, worker, "status", status)
    time.sleep(0.3)


def at_second_iteration(action):
    return lambda record: record.iteration == 2 and action()


@PLACEMENTS
def test_a_paused_worker_leaves_its_blocks_to_the_others(placement, caplog):
    with cluster_of(2) as (workers, client):
        pause = at_second_iteration(lambda: set_status(workers[0], Status.paused))
        result = dnmf.fit(V, 10, client=client, inner_solves=placement, callback=pause, **SHORT)
    assert result.n_iter == 5 and "is paused" in caplog.text
    assert result.relative_error == pytest.approx(true_error(V, result), rel=1e-6)


def test_a_short_pause_of_the_only_worker_costs_nothing():
    def pause():
        set_status(worker, Status.paused)
        worker.loop.add_callback(
            worker.loop.call_later, 1, setattr, worker, "status", Status.running
        )

    with cluster_of(1) as ((worker,), client):
        result = dnmf.fit(V, 10, client=client, callback=at_second_iteration(pause), **SHORT)
    assert_same_product(result, dnmf.fit(V, 10, **SHORT))


@pytest.mark.parametrize("when", ["before", "during", "before a shuffle"])
def test_the_wait_for_a_paused_cluster_ends(when):
    with cluster_of(1) as ((worker,), client):
        pause = at_second_iteration(lambda: set_status(worker, Status.paused))
        X = (
            da.from_array(V, (-1, 600)).rechunk((1000, -1), method="p2p")
            if "shuffle" in when
            else V
        )
        if when != "during":
            set_status(worker, Status.paused)
        with pytest.raises(ConnectionError, match="stayed paused for 2 s"):
            dnmf.fit(X, 10, client=client, cluster_timeout=2, callback=pause, **SHORT)


@pytest.mark.slow
def test_a_consensus_goes_on_without_a_paused_worker():
    small, options = planted(), {"n_init": 24, "max_iter": 20}
    with cluster_of(2) as (workers, client):
        pause = at_second_iteration(lambda: set_status(workers[0], Status.paused))
        result = dnmf.consensus(small, 3, client=client, callback=pause, **options)
    assert_same_product(result, dnmf.consensus(small, 3, **options))


@PLACEMENTS
def test_the_only_worker_restarts_at_its_old_address(placement):
    def start():
        flags = ["--no-nanny", "--nthreads", 1, "--worker-port", port, *LOOPBACK]
        cluster.workers.append(cluster.processes.fork("dask", "worker", cluster.address, *flags))
        client.wait_for_workers(1, timeout=60)

    def restart():
        cluster.kill_worker()
        wait_until(lambda: not client.scheduler_info(-1)["workers"])
        start()
        wait_until(lambda: any(client.has_what().values()))  # Dask has run the lost task again

    port = free_port()
    with closing(Cluster(workers=0)) as cluster, cluster.client() as client:
        start()
        callback = at_second_iteration(restart)
        result = dnmf.fit(V, 10, client=client, inner_solves=placement, callback=callback, **SHORT)
    assert result.n_iter == 5
    assert result.relative_error == pytest.approx(true_error(V, result), rel=1e-6)


@pytest.mark.slow
def test_collections_with_a_peer_to_peer_step(client, tmp_path):
    small = planted()
    array = da.from_array(small, chunks=(200, 6)).rechunk((20, 60), method="p2p")
    table = pd.DataFrame(small).add_prefix("c").assign(key=np.arange(200))[::-1]
    frame = dd.from_pandas(table, npartitions=4, sort=False)
    frame = frame.set_index("key", divisions=[0, 90, 199], shuffle_method="p2p")
    for lazy in (array, frame):
        assert_same_product(dnmf.fit(lazy, 3, client=client, **SHORT), dnmf.fit(small, 3, **SHORT))
    with pytest.raises(dnmf.InputError, match="peer-to-peer"):
        dnmf.fit(array, 3)


def test_a_persisted_array_outlives_a_worker():
    def slowly(block):
        time.sleep(0.3)
        return block

    with cluster_of(2) as (workers, client):
        lazy = da.from_array(V, chunks=(500, -1)).map_blocks(slowly, meta=np.empty((0, 0)))
        lose = at_second_iteration(lambda: client.sync(workers[0].close))
        result = dnmf.fit(lazy.persist(), 3, client=client, callback=lose, **SHORT)
    assert result.relative_error == pytest.approx(true_error(V, result), rel=1e-6)


def test_a_dask_without_a_private_part_is_named_with_the_tested_versions(client, monkeypatch):
    monkeypatch.delattr(distributed.worker, "get_data_from_worker")
    with pytest.raises(ImportError, match=r"tested with distributed 2025\.9 to "):
        dnmf.fit(planted(), 3, client=client)
