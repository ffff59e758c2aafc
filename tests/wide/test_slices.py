"""With H in slices on the workers, a fit takes the steps that it takes on threads."""

import pickle

import dask.array as da
import numpy as np
import pytest
import scipy.sparse as sp
from distributed import Client, LocalCluster

import dnmf
from dnmf._engine import plan
from tests.support.matrices import (
    assert_same_bits,
    assert_same_product,
    planted,
    start,
    text,
    true_error,
)
from tests.support.processes import wait_until

pytestmark = pytest.mark.usefixtures("sliced")
V = text(4000, 1500, topics=12, dtype=np.float64)
HOLES = np.where(np.random.default_rng(0).random((700, 500)) < 0.2, np.nan, planted(700, 500, 4))
STEPS = {"max_iter": 4, "tol": 0, "init": "random"}


def on(client):
    return {"client": client, "inner_solves": "workers"}


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.slow)


@pytest.mark.parametrize(
    ("matrix", "options"),
    [
        (V, {}),
        (V, {"loss": "kl"}),
        (V, {"n_init": 2, "init": "nndsvd", "penalty": dnmf.Penalty(l1_w=0.01, l1_h=0.01)}),
        (sp.csc_array(V), {"init": start(V.shape, 6)}),
        (HOLES, {"missing": "nan"}),
        slow(V, {"loss": "kl", "n_init": 2}),
        slow(sp.csc_array(V), {"loss": "kl"}),
        slow(V, {"fixed": start(V.shape, 2)[1]}),
        slow(V, {"balance": 1.0, "stop": "projected-gradient"}),
        slow(V, {"solver": "bpp"}),
        slow(V, {"missing": "absent", "penalty": dnmf.Penalty(l2_w=0.1, l2_h=0.1)}),
        slow(planted(900, 600, 6, noise=1e-4), {"max_iter": 30, "init": "nndsvd"}),
        slow(planted(900, 600, 6), {"loss": "is"}),
    ],
)
def test_the_steps_are_those_of_threads(client, matrix, options):
    result = dnmf.fit(matrix, 6, **STEPS | options, **on(client))
    expected = dnmf.fit(matrix, 6, **STEPS | options)
    assert_same_product(result, expected, 1e-5)
    assert result.objective == pytest.approx(expected.objective, rel=1e-5)
    gradients = (each.stationarity["projected_gradient"] for each in (result, expected))
    assert next(gradients) == pytest.approx(next(gradients), rel=1e-3)


@pytest.mark.parametrize("loss", ["frobenius", pytest.param("kl", marks=pytest.mark.slow)])
def test_workers_with_many_threads_and_little_room(small_windows, monkeypatch, loss):
    monkeypatch.setattr(plan, "_WORK_FOR_A_TASK", 1)
    monkeypatch.setattr(plan, "_PARTIAL_SUM_COST", 1)
    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "protocol": "tcp"}
    sizes = {"n_workers": 6, "threads_per_worker": 3, "processes": False}
    with LocalCluster(**sizes, **local) as cluster, Client(cluster, set_as_default=False) as client:
        options = {"loss": loss, "memory_limit": "1GB", **STEPS}
        options["solver"] = "mu" if loss == "kl" else "hals"  # whose sweeps no cut of V changes
        first, second = (dnmf.fit(V, 6, **options, **on(client)) for _ in range(2))
    assert_same_bits(first, second)
    assert_same_product(first, dnmf.fit(V, 6, **options), 1e-6)


@pytest.mark.parametrize("loss", ["frobenius", "kl"])
def test_a_checkpoint_resumes_in_either_placement(client, tmp_path, loss):
    options = STEPS | {"loss": loss, "output": tmp_path}
    dnmf.fit(V, 6, **options | {"max_iter": 2}, **on(client))
    dnmf.fit(V, 6, **options | {"max_iter": 3})
    resumed = dnmf.fit(V, 6, **options | {"max_iter": 5}, **on(client))
    whole = dnmf.fit(V, 6, **STEPS | {"loss": loss, "max_iter": 5})
    assert_same_product(resumed, whole, 1e-6)
    assert_same_bits(dnmf.load(tmp_path), resumed)


def test_h_is_read_on_first_use_and_outlasts_its_output(client, tmp_path):
    result = dnmf.fit(V, 6, output=tmp_path, **STEPS, **on(client))
    terms = result.top_terms(3)
    assert not isinstance(vars(result)["H"], np.ndarray)
    dnmf.fit(V, 2, output=tmp_path, overwrite=True, **STEPS)
    assert isinstance(result.H, np.ndarray) and result.H.flags.c_contiguous
    assert terms == np.argsort(-result.H, kind="stable")[:, :3].tolist()
    assert_same_bits(pickle.loads(pickle.dumps(result)), result)


@pytest.mark.parametrize("has_output", [True, pytest.param(False, marks=pytest.mark.slow)])
def test_an_h_that_the_client_has_no_room_for(client, tmp_path, monkeypatch, has_output):
    plan_at = plan._plan_at
    monkeypatch.setattr(
        plan, "_plan_at", lambda *all: plan.replace(plan_at(*all), broadcast_fits=False)
    )
    output = tmp_path / "first" if has_output else None
    result = dnmf.fit(V, 6, output=output, **STEPS | {"max_iter": 15}, **on(client))
    assert isinstance(result.H, da.Array)
    assert result.relative_error == pytest.approx(true_error(V, result), rel=1e-6)
    result.save(tmp_path / "copy")
    held = dnmf.load(tmp_path / "copy")
    for by in ("weight", "distinctive"):
        assert result.top_terms(4, by=by) == held.top_terms(4, by=by)
    np.testing.assert_allclose(result.predict([3, 9], [7, 0]), held.predict([3, 9], [7, 0]))
    np.testing.assert_allclose(
        result.transform(V[:500], client=client), held.transform(V[:500]), atol=1e-8
    )
    result.report(tmp_path / "report.html", V=V)
    assert "<svg" in (tmp_path / "report.html").read_text()
    later = dnmf.fit(V, 6, init=result, output=tmp_path / "later", **on(client))
    expected = dnmf.fit(V, 6, init=held, client=client)
    assert later.ids.tolist() == expected.ids.tolist() and later.changes["kept"]
    assert_same_product(later, expected, 1e-4)


def slice_files(dask_worker):
    from pathlib import Path

    return sum(1 for _ in Path(dask_worker.local_directory).glob("dnmf-slices-*/*"))


def test_files_do_not_pile_up_and_none_is_left(client):
    counts = []

    def count(record):
        counts.append(sum(client.run(slice_files).values()))

    dnmf.fit(V, 6, **STEPS | {"max_iter": 12}, callback=count, **on(client))
    assert 0 < max(counts[6:]) <= max(counts[:6])
    wait_until(lambda: not any(client.run(slice_files).values()), 20)
