"""A broadcast factor of which memory holds only three copies."""

import threading
import time
import tracemalloc
from dataclasses import replace

import dask
import numpy as np
import pytest

import dnmf
from dnmf._engine import opening
from dnmf._engine.memory import Capacity
from dnmf._engine.passes import Broadcast
from dnmf._engine.plan import make_plan
from dnmf._engine.threads import SharedSum
from dnmf._matrix.base import Layout
from dnmf._session.model import check_model, check_stop
from tests.support.matrices import assert_same_bits, assert_same_product, planted, text


@pytest.mark.parametrize("threads", [2, 4])
def test_a_million_terms_at_rank_500_fit_in_8_gb(threads):
    model = replace(check_model(), dtype=np.dtype("f4"))
    demand = model.demand_of_a_fit(500, 1, check_stop(model), "auto", has_output=False)
    V = Layout((10**6, 10**6), False, 10**8, sparse=True)
    plan = make_plan(V, demand, Capacity(threads, 8 * 10**9))
    assert plan.demand.is_lean and plan.tasks == threads
    assert not make_plan(V, demand, Capacity(threads, 64 * 10**9)).demand.is_lean


def test_the_arrays_of_a_lean_fit_stay_under_its_limit(tmp_path):
    V = text(20_000, 150_000, topics=60)
    roomy = dnmf.fit(V, 50, init="sample")
    tracemalloc.start()
    try:
        lean = dnmf.fit(V, 50, init="sample", memory_limit="320MB")
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 160e6 < 6 * lean.H.nbytes
    assert lean.relative_error == pytest.approx(roomy.relative_error, rel=1e-2)


@pytest.fixture
def lean(monkeypatch):
    """Makes every plan lean that may be."""
    plan_batches = opening.plan_batches

    def leaner(V, demands, capacity):
        return plan_batches(V, [replace(d, is_lean=d.may_be_lean) for d in demands], capacity)

    return lambda: monkeypatch.setattr(opening, "plan_batches", leaner)


@pytest.mark.parametrize("is_wide", [False, True])
def test_it_takes_the_same_steps_and_resumes(lean, is_wide, tmp_path):
    V = planted(9000, 400, 8)
    V = V.T.copy() if is_wide else V
    options = {"init": "random", "tol": 0}
    with dask.config.set(num_workers=5, chunksize=4):
        usual = dnmf.fit(V, 8, max_iter=6, **options)
        lean()
        whole = dnmf.fit(V, 8, max_iter=6, **options)
        dnmf.fit(V, 8, max_iter=3, output=tmp_path, **options)
        assert_same_bits(dnmf.fit(V, 8, max_iter=6, output=tmp_path, **options), whole)
    assert_same_product(whole, usual)


def test_on_a_cluster(lean, client):
    V = planted(2000, 100, 4)
    options = {"init": "random", "tol": 0, "max_iter": 4}
    usual = dnmf.fit(V, 4, **options)
    lean()
    assert_same_product(dnmf.fit(V, 4, client=client, inner_solves="workers", **options), usual)


def test_tasks_add_in_a_fixed_order_and_one_that_ends_holds_up_none():
    order = []
    shared = SharedSum(np.zeros(1), range(3))

    def task(number, blocks):
        for _ in range(blocks):
            time.sleep(0.003 * (3 - number))
            with shared.turn(number):
                order.append(number)
        shared.leave(number)

    threads = [threading.Thread(target=task, args=each) for each in enumerate([3, 1, 2])]
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join(10)
    assert order == [0, 1, 2, 0, 2, 0]


def test_a_mostly_zero_factor_travels_without_its_zeros():
    H = text(500, 400).toarray()
    sent = Broadcast(H, {2: H[:100]}).to_send(pack=True)
    assert sent.nbytes < H.nbytes / 8
    np.testing.assert_array_equal(sent.opened.stacked, H)
    np.testing.assert_array_equal(sent.opened.others[2], H[:100])
