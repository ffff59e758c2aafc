"""The plan, streaming, and a W that fits nowhere."""

import tracemalloc
from itertools import pairwise

import dask.array as da
import numpy as np
import pytest
import scipy.sparse as sp

import dnmf
from dnmf._engine.memory import Capacity, Demand
from dnmf._engine.plan import make_plan
from dnmf._matrix.base import BlockLimits, Layout
from dnmf._matrix.in_memory import SparseInMemory
from dnmf._workers.resources import INTERPRETER_BYTES, container_limits
from tests.support.matrices import assert_same_product, counts, planted
from tests.support.stores import logged, write, write_dense

DEMAND = Demand(width=60, held=200, dtype=np.dtype("f4"))


def corpus(n, m=100_000):
    return Layout((n, m), False, 100 * n, sparse=True)


def test_w_moves_outward_as_the_matrix_grows():
    cluster = Capacity(2, 4 * 10**9, workers=10, worker_threads=2, worker_budget=4 * 10**9)
    demand = Demand(60, 200, np.dtype("f4"), has_output=True)
    homes = [make_plan(corpus(n), demand, cluster).home for n in (10**6, 10**7, 10**9)]
    assert homes == ["client", "workers", "store"]
    with pytest.raises(dnmf.InputError, match="Pass `output`"):
        make_plan(corpus(10**9), DEMAND, cluster)


@pytest.mark.parametrize("seed", range(20))
def test_a_plan_stays_within_the_limit_or_is_refused(seed):
    rng = np.random.default_rng(seed)
    n, m, budget = (int(10 ** rng.uniform(*span)) for span in ((3, 9), (2, 7), (8.5, 10)))
    try:
        plan = make_plan(corpus(n, m), DEMAND, Capacity(8, budget))
    except dnmf.InputError as error:
        assert "Raise memory_limit" in str(error)
    else:
        assert 0 <= plan.cache_bytes(n) < budget - plan.tasks * plan.limits.nbytes - m * 200 * 4


def test_the_cache_leaves_room_for_a_stored_w_that_is_returned_in_memory():
    V = Layout((10**6, 2000), False, 2 * 10**9, False, (500, 2000), 4 * 10**6)
    plan = make_plan(V, DEMAND, Capacity(2, 10**9))
    assert plan.home == "store" and plan.result_fits
    in_flight, W = 4 * plan.tasks * plan.limits.nbytes, 10**6 * 50 * 4
    assert INTERPRETER_BYTES + plan.cache_bytes(10**6) + in_flight + W < 10**9


def test_a_fit_that_cannot_fit_is_refused_before_any_reading(tmp_path):
    root, reads = logged(write(tmp_path / "V", planted(30_000, 20), 5000))
    (tmp_path / "V.log").touch()
    with pytest.raises(dnmf.InputError, match=r"need .* MB.*limit of 10 MB.*inner_solves"):
        dnmf.fit(root, 20, memory_limit="10MB", inner_solves="client")
    assert not reads()


def test_blocks_are_balanced_by_non_zeros():
    lengths = np.where(np.arange(20_000) < 200, 5000, 10)
    indptr = np.concatenate([[0], np.cumsum(lengths)])
    V = sp.csr_array((np.ones(indptr[-1]), np.zeros(indptr[-1], int), indptr), (20_000, 5000))
    edges = SparseInMemory.of(V).cut(BlockLimits(8192, 1 << 20, tasks=2), 4)
    loads = [indptr[stop] - indptr[first] for first, stop in pairwise(edges)]
    assert max(loads) < 1.3 * (1 << 20) / 8 and (edges[0], edges[-1]) == (0, 20_000)


@pytest.fixture(scope="module", params=["dense", "sparse"])
def large(request, tmp_path_factory):
    """About 30 MB."""
    V = planted(8000, 500) if request.param == "dense" else counts(30_000, 400, 30, length=150)
    return V, write(tmp_path_factory.mktemp("large") / "V", V, chunk=250)


def passes(large, fit):
    root, reads = logged(large[1])
    fit(root)
    return reads()


@pytest.mark.parametrize("stop", ["progress", pytest.param("kkt", marks=pytest.mark.slow)])
def test_part_of_v_is_kept_and_the_rest_read_once_in_an_iteration(large, stop):
    def run(iterations):
        options = {"max_iter": iterations, "tol": 1e-12, "stop": stop, "memory_limit": "50MB"}
        return passes(large, lambda V: dnmf.fit(V, 4, init="random", **options))

    few, more = run(2), run(5)
    extra = [more[key] - few[key] for key in more]
    # The chunk on which two tasks meet is read by both.
    assert extra.count(0) > 0 and extra.count(3) > 0 and sum(each > 3 for each in extra) <= 2


@pytest.mark.slow
def test_several_starts_share_their_reads(large):
    options = {"max_iter": 4, "tol": 0, "init": "random", "memory_limit": "40MB"}
    one, three = (passes(large, lambda V, k=k: dnmf.fit(V, 3, n_init=k, **options)) for k in (1, 3))
    assert np.median(list(three.values())) <= max(one.values())


def test_streaming_stays_under_the_limit_and_changes_nothing(large):
    V, path = large
    options = {"solver": "hals", "max_iter": 3, "tol": 0}
    expected = dnmf.fit(V, 4, **options)
    dnmf.fit(path, 4, memory_limit="40MB", **options)  # what is imported or compiled is not counted
    tracemalloc.start()
    result = dnmf.fit(path, 4, memory_limit="40MB", **options)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 20e6  # the other half of so small a limit is left to the interpreter
    assert_same_product(result, expected)


def test_chunks_too_large_for_a_strip_are_read_in_panels(tmp_path):
    V = planted(2500, 2400)
    path = write_dense(tmp_path / "V", V, (1250, 100))
    options = {"solver": "hals", "max_iter": 2, "tol": 0}
    assert_same_product(
        dnmf.fit(path, 3, memory_limit="40MB", **options), dnmf.fit(V, 3, **options)
    )


@pytest.mark.parametrize("has_output", [False, True])
@pytest.mark.parametrize("wide", [False, True])
def test_a_factor_too_large_for_memory_lives_in_a_store(wide, has_output, tmp_path):
    V = planted(40_000, 12, 3).T if wide else planted(40_000, 12, 3)
    options = {"solver": dnmf.HALS(eps=0, extrapolate=True), "max_iter": 3, "tol": 0}
    output = tmp_path / "out" if has_output else None
    result = dnmf.fit(V, 6, memory_limit="16MB", output=output, **options)
    expected = dnmf.fit(V, 6, **options)
    assert isinstance(result.H if wide else result.W, da.Array)
    assert_same_product(result, expected, 1e-5)
    assert result.top_documents(2)[0] == expected.top_documents(2)[0]
    result.save(tmp_path / "copy")
    assert_same_product(dnmf.load(tmp_path / "copy"), result, 0)


def test_a_w_that_is_fitted_in_the_store_and_returned_in_memory(tmp_path, caplog):
    caplog.set_level("INFO", "dnmf")
    V = planted(20_000, 60, dtype=np.float32)
    result = dnmf.fit(V, 50, init="random", max_iter=1, memory_limit="33MB", output=tmp_path / "o")
    assert "store" in caplog.text and isinstance(result.W, np.ndarray)
    assert_same_product(result, dnmf.load(tmp_path / "o"), 0)


@pytest.mark.parametrize(
    ("files", "expected"),
    [
        ({"cpu.max": "150000 100000", "memory.max": "4000"}, (1.5, 4000)),
        ({"cpu.max": "max 100000", "memory.max": "max"}, (np.inf, np.inf)),
        ({"memory.max": "4000", "pod/memory.high": "3000"}, (np.inf, 3000)),
        (
            {
                "cpu/cpu.cfs_quota_us": "-1",
                "cpu/cpu.cfs_period_us": "100000",
                "cpu/pod/cpu.cfs_quota_us": "40000",
                "cpu/pod/cpu.cfs_period_us": "10000",
            },
            (4, np.inf),
        ),
        ({"pod/memory.max": "500", "pod/box/memory.max": "max"}, (np.inf, 500)),
        (
            {
                "cpu/cpu.cfs_quota_us": "300000",
                "cpu/cpu.cfs_period_us": "100000",
                "memory/memory.limit_in_bytes": "900",
            },
            (3, 900),
        ),
    ],
)
def test_limits_come_from_the_container(files, expected, tmp_path):
    for name, text in {**files, "membership": "0::/pod/box\n3:cpu:/pod/box"}.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    assert container_limits(tmp_path, tmp_path / "membership") == expected
