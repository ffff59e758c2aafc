"""Which plans have slices, who holds them, and what `dnmf info` says of them."""

from collections import Counter
from dataclasses import replace

import numpy as np
import pytest
import scipy.sparse as sp

import dnmf
from dnmf._engine.cluster.dealing import deal_slices
from dnmf._engine.cluster.slice_files import SliceFiles
from dnmf._engine.cluster.windows import UsedColumns
from dnmf._engine.memory import Capacity, Needs
from dnmf._engine.plan import make_plan
from dnmf._errors import ClusterError
from dnmf._matrix.base import Layout
from dnmf._matrix.sparse_block import SparseBlock
from dnmf._session.model import check_model, check_stop
from dnmf._workers.relay import branches_of
from tests.support.matrices import text

GB = 10**9


def plan_for(shape, r, capacity, solves="workers", loss="frobenius"):
    model = replace(check_model(loss=loss), dtype=np.dtype("f4"))
    demand = model.demand_of_a_fit(r, 1, check_stop(model), solves, has_output=True)
    return make_plan(Layout(shape, False, 100 * shape[0], sparse=True), demand, capacity)


@pytest.mark.parametrize("loss", ["frobenius", "kl"])
@pytest.mark.parametrize("solves", ["workers", "auto"])
def test_no_process_needs_room_for_h(solves, loss):
    plan = plan_for((3 * 10**7, 10**7), 500, Capacity(2, GB, 100, 8, 10 * GB), solves, loss)
    assert plan.demand.is_sliced and plan.tasks == 8 and not plan.broadcast_fits
    assert plan.client_memory.total < GB / 2 and plan.reader_memory.total < 10 * GB


@pytest.mark.parametrize(
    ("m", "workers", "solves", "is_sliced"),
    [
        (10**5, 4, "workers", True),
        (10**4, 4, "workers", False),
        (10**5, 1, "workers", False),
        (10**5, 4, "auto", False),
        (10**5, 4, "client", False),
    ],
)
def test_small_models_and_the_clients_solves_keep_h_on_the_client(m, workers, solves, is_sliced):
    plan = plan_for((10**6, m), 100, Capacity(2, 16 * GB, workers, 8, 16 * GB), solves)
    assert plan.demand.is_sliced == is_sliced and plan.tasks == 8


def test_twins_are_on_other_hosts_and_a_loss_moves_few_slices():
    speeds = {f"tcp://10.0.0.{host}:{port}": 1.0 for host in range(3) for port in (1, 2)}
    holders = deal_slices([()] * 60, speeds)
    assert set(Counter(owner for owner, _ in holders).values()) == {10}
    assert all(owner.split(":")[1] != twin.split(":")[1] for owner, twin in holders)
    del speeds[lost := holders[0][0]]
    later = deal_slices([[at for at in each if at != lost] for each in holders], speeds)
    assert set(Counter(owner for owner, _ in later).values()) == {12}
    assert sum(old[0] != new[0] for old, new in zip(holders, later, strict=True)) <= 20


def test_windows_cover_each_block_once_within_their_size():
    V = text(2000, 5000)
    spans = [(first, first + 50) for first in range(0, 2000, 50)]
    used = UsedColumns(5000, most=900)
    for span in spans:
        used.note(span, SparseBlock.alone(V[slice(*span)]))
    windows = list(used.windows([spans[:25], spans[25:]]))
    assert 1 < len(windows) < 20 and sorted(x for each in windows for x in each.spans) == spans
    for window in windows:
        rows = sp.vstack([V[slice(*span)] for span in window.spans], "csr")
        assert window.columns.tolist() == sorted(set(rows.indices)) and len(window.columns) <= 900
        narrow = window.narrow(SparseBlock.alone(rows)).as_stored()
        assert (narrow != rows[:, window.columns]).nnz == 0


@pytest.mark.parametrize("count", [1, 4, 5, 21, 130])
def test_every_worker_is_in_one_tree_and_calls_at_most_four(count):
    level, seen, depth = branches_of(dict.fromkeys(map(str, range(count))), 4), [], 0
    while level:
        assert all(len(branch.branches) <= 4 for branch in level)
        seen += [int(branch.address) for branch in level]
        level, depth = [each for branch in level for each in branch.branches], depth + 1
    assert sorted(seen) == list(range(count)) and depth <= 4


def test_a_full_disk_is_named(tmp_path):
    class TooLarge:
        def __reduce__(self):
            raise OSError(28, "No space left on device")

    with pytest.raises(ClusterError, match=r"tcp://one:1 cannot keep.*No space.*--local-directory"):
        SliceFiles(str(tmp_path), "tcp://one:1").put(0, "name", TooLarge())


def test_info_plans_for_workers_that_do_not_exist(command, tmp_path):
    dnmf.convert(text(50_000, 100_000), tmp_path / "V")
    info = "info", tmp_path / "V", "--inner-solves", "workers"
    code, out, _ = command(*info, "-r", 100, "--workers", 12, "--worker-memory", "2GB")
    lines = {line[:15].strip(): line[15:] for line in out.splitlines()}
    assert code == 0 and "12 worker(s) with 1.3 GB each" in lines["memory limit"]
    assert "slices on the workers" in lines["H"]
    assert {"peak memory", "traffic", "a pass", "more workers"} <= lines.keys()
    for flags, cause in [
        (("--workers", 2), "needs --rank"),
        (("-r", 5, "--worker-memory", "2GB"), "need --workers"),
        (("-r", 5, "--workers", 0), "--workers must"),
        (("-r", 5, "--workers", 2, "--worker-memory", "much"), "--worker-memory must"),
    ]:
        code, _, error = command(*info, *flags)
        assert code == 2 and cause in error


def test_sums_meet_in_pairs_where_a_wider_tree_has_no_room():
    def plan_under(budget):
        return plan_for((10**5, 10**6), 90, Capacity(2, 16 * GB, 8, 1, budget), "client")

    assert not plan_under(8 * GB).needs.adds_in_pairs
    assert plan_under(3 * GB).needs.adds_in_pairs


@pytest.mark.parametrize("solves", ["client", "workers"])
def test_pairs_add_up_to_the_same_fit(cluster, monkeypatch, solves):
    monkeypatch.setattr(Needs, "adds_in_pairs", True)
    V = text(3000, 500, topics=6, dtype=np.float64)
    steps = {"init": "random", "tol": 0, "max_iter": 3}
    cluster.staff(3)
    with cluster.client() as client:
        result = dnmf.fit(V, 4, client=client, inner_solves=solves, wait_for_workers=3, **steps)
    assert result.objective == pytest.approx(dnmf.fit(V, 4, **steps).objective, rel=1e-4)
