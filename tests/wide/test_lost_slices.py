"""Owners that are killed, frozen or joined by others, during a fit and during its start."""

import os
import random
import signal
import threading

import numpy as np
import pytest

import dnmf
from dnmf._starts.sample.lines import KeptLines
from tests.support.matrices import text, true_error

pytestmark = pytest.mark.usefixtures("sliced")
V = text(4000, 1500, topics=12, dtype=np.float64)
STEPS = {"max_iter": 8, "tol": 0, "init": "random"}


def fit(cluster, workers, **options):
    cluster.staff(workers)
    with cluster.client() as client:
        where = {"client": client, "inner_solves": "workers", "wait_for_workers": workers}
        return dnmf.fit(V, 6, **STEPS | options, **where)


def once_at(iteration, action):
    waiting = [action]
    return lambda record: record.iteration == iteration and waiting and waiting.pop()()


def assert_as_good_as_calm(result, **options):
    assert result.relative_error == pytest.approx(true_error(V, result), rel=1e-6)
    assert result.objective < 1.01 * dnmf.fit(V, 6, **STEPS | options).objective


@pytest.mark.parametrize("loss", ["frobenius", pytest.param("kl", marks=pytest.mark.slow)])
def test_owners_that_are_lost_in_turn_cost_no_iteration(cluster, caplog, loss):
    def kill(record):
        if record.iteration in (2, 5):
            cluster.kill_worker()

    result = fit(cluster, 3, loss=loss, callback=kill)
    assert "goes back" not in caplog.text and caplog.text.count("has gone") >= 2
    assert_as_good_as_calm(result, loss=loss)


@pytest.mark.parametrize("has_output", [True, pytest.param(False, marks=pytest.mark.slow)])
def test_an_owner_that_is_lost_with_its_twin_costs_the_checkpoint(
    cluster, caplog, tmp_path, has_output
):
    def replace_all():
        cluster.staff(0)
        cluster.staff(2)

    options = {"output": tmp_path, "checkpoint_every": 0} if has_output else {}
    result = fit(cluster, 2, callback=once_at(4, replace_all), **options)
    assert "goes back" in caplog.text and ("Resuming from iteration 3" in caplog.text) == has_output
    assert result.n_iter == 8
    assert_as_good_as_calm(result)


@pytest.mark.slow
def test_workers_that_joined_late_take_over_all_slices(cluster, caplog):
    def turn_over(record):
        if record.iteration in (2, 42):
            cluster.staff(3)
        if record.iteration in (40, 80):
            first = cluster.workers.pop(0)
            first.kill()
            first.wait()

    result = fit(cluster, 2, callback=turn_over, max_iter=90)
    assert "goes back" not in caplog.text
    assert_as_good_as_calm(result)


@pytest.mark.slow
def test_a_frozen_owner_is_left_behind(cluster, caplog):
    def freeze():
        os.kill(cluster.workers[-1].pid, signal.SIGSTOP)

    try:
        result = fit(cluster, 3, callback=once_at(4, freeze))
    finally:
        cluster.kill_worker()
    assert "is silent" in caplog.text and "goes back" not in caplog.text
    assert_as_good_as_calm(result)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(5))
def test_a_kill_at_any_moment(cluster, tmp_path, seed):
    timer = threading.Timer(random.Random(seed).uniform(0, 0.3), cluster.kill_worker)
    options = {"output": tmp_path, "checkpoint_every": 0, "callback": once_at(1, timer.start)}
    result = fit(cluster, 3, **options)
    timer.join()
    assert_as_good_as_calm(result)


@pytest.mark.slow
@pytest.mark.parametrize("fault", ["kill", "freeze"])
@pytest.mark.parametrize("step", ["narrowed", "matrix"])
def test_a_lost_part_of_the_sample_is_drawn_again(
    cluster, long_start, monkeypatch, tmp_path, step, fault
):
    original = getattr(KeptLines, step)

    async def give_up_on_the_silent(dask_scheduler):
        """Do as the scheduler does after `worker-ttl`, which is minutes."""
        silent = min(dask_scheduler.workers.values(), key=lambda worker: worker.last_seen)
        await dask_scheduler.remove_worker(silent.address, stimulus_id="worker-ttl")

    def after_a_fault(*arguments):
        if fault == "kill":
            cluster.kill_worker()
        else:
            os.kill(cluster.workers[-1].pid, signal.SIGSTOP)
            threading.Timer(5, client.run_on_scheduler, [give_up_on_the_silent]).start()
        return original(*arguments)

    monkeypatch.setattr(KeptLines, step, after_a_fault)
    wide = text(9000, 6000, topics=70)
    dnmf.convert(wide, tmp_path / "V")
    cluster.staff(3)
    with cluster.client() as client:
        try:
            result = dnmf.fit(
                tmp_path / "V", 50, init="sample", client=client, inner_solves="workers"
            )
            assert len(client.nthreads()) == 2
        finally:
            cluster.staff(2)
    calm = dnmf.fit(wide, 50, init="sample")
    assert result.relative_error == pytest.approx(calm.relative_error, rel=2e-3)
