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
from dnmf._engine.passes import Broadcast, Partial, combine_sent
from dnmf._engine.plan import make_plan
from dnmf._engine.shared_sum import SharedSum
from dnmf._matrix.base import Layout
from dnmf._matrix.sparse_block import SparseBlock
from dnmf._session.model import check_model, check_stop
from dnmf._workers.connection import Letter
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
    V = text(3000, 500)
    blocks = [SparseBlock.alone(V[first : first + 500]) for first in range(0, 3000, 500)]
    X = np.random.default_rng(0).random((6, 500, 7), np.float32)
    shared = SharedSum(np.zeros((500, 7), np.float32), tasks=3)

    def task(number, own):
        with shared.turns(number) as add:
            for k in own:
                time.sleep(0.003 * (3 - number))
                add(blocks[k], X[k])

    shares = [[0, 3, 5], [1], [2, 4]]
    threads = [threading.Thread(target=task, args=each) for each in enumerate(shares)]
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join(10)
    in_turn = np.zeros_like(shared.array)
    for block, rows in zip(blocks, X, strict=True):
        block.add_transposed_times(rows, in_turn, reach=lambda stop: None)
    np.testing.assert_array_equal(shared.array, in_turn)
    np.testing.assert_allclose(shared.array, V.T @ X.reshape(-1, 7), rtol=1e-5)


def test_mostly_zero_factors_and_sums_travel_without_their_zeros():
    H = text(500, 400).toarray()
    sent = Broadcast([H], {2: H[:100]}).to_send(pack=True)
    assert Letter.of(sent).nbytes < H.nbytes / 6
    np.testing.assert_array_equal(sent.opened.stacked, H)
    np.testing.assert_array_equal(sent.opened.others[2], H[:100])
    sums = Partial([{"total": H}], H).to_send(pack=True)
    total = combine_sent(True, sums, sums)
    assert Letter.of(total).nbytes < H.nbytes / 3
    np.testing.assert_array_equal(total.opened().product, 2 * H)
    np.testing.assert_array_equal(total.opened().sums[0]["total"], 2 * H)
