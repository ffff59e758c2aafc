import json
import signal
import sys

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.optimize import linear_sum_assignment, nnls

import dnmf
from dnmf._fitting.consensus.agreement import Groups
from tests.support.matrices import assert_same_product, counts, true_error
from tests.support.processes import run
from tests.support.stores import logged, write

rng = np.random.default_rng(0)
TRUE = rng.gamma(0.3, 1, (4, 60))
V = rng.poisson(5 * rng.gamma(0.5, 1, (300, 4)) @ TRUE).astype(float)


def matched(H, other):
    H, other = (X / np.linalg.norm(X, axis=1, keepdims=True) for X in (H, other))
    cosines = H @ other.T
    return cosines[linear_sum_assignment(cosines, maximize=True)]


@pytest.mark.parametrize(
    "options", [{}, {"init": "sample"}, {"loss": "kl"}, {"entry_weights": 1 / (V + 1)}]
)
def test_planted_components_are_found_and_stable(options):
    result = dnmf.consensus(V, 4, n_init=8, **options)
    assert matched(result.H, TRUE).min() > 0.98 and result.stability.min() > 0.85


@pytest.mark.parametrize("matrix", [V, V.T, sp.csr_array(V)], ids=["tall", "wide", "sparse"])
def test_w_is_the_best_for_h(matrix):
    result = dnmf.consensus(matrix, 4, n_init=5)
    rows = sp.csr_array(matrix).toarray()
    np.testing.assert_allclose(result.W, [nnls(result.H.T, row)[0] for row in rows], atol=1e-6)
    assert result.relative_error == pytest.approx(true_error(matrix, result))


def test_components_of_noise_are_unstable():
    result = dnmf.consensus(np.random.default_rng(1).poisson(1, (200, 150)), 8, n_init=12)
    assert np.median(result.stability) < 0.6


def test_what_does_not_recur_is_left_out_of_the_median():
    rng = np.random.default_rng(2)
    starts = np.stack([TRUE * rng.uniform(0.98, 1.02, TRUE.shape) for _ in range(10)])
    starts[:4, 0] = rng.gamma(0.1, 1, (4, 60))
    rows = np.vstack([rng.permutation(each) for each in starts])
    groups = Groups.of(lambda: [rows], 4)
    medians = groups.medians(lambda: [rows]).T
    assert matched(medians, TRUE).min() > 0.9999 and groups.recurs.sum() == 36
    assert np.sort(groups.stability()) == pytest.approx([0.6, 1, 1, 1], abs=0.06)


def test_missing_values_and_known_components():
    holes = np.where(np.random.default_rng(3).random(V.shape) < 0.2, np.nan, V)
    result = dnmf.consensus(holes, 4, n_init=5, missing="nan", fixed=TRUE[:1])
    np.testing.assert_array_equal(result.H[0], TRUE[0])
    assert matched(result.H, TRUE).min() > 0.98 and result.stability[0] == 1


@pytest.mark.parametrize("wide", [False, True])
@pytest.mark.slow
def test_text_is_read_a_few_times_and_resumes_under_another_limit(tmp_path, wide):
    matrix = counts(30_000, 600, 4, 40)
    root, reads = logged(write(tmp_path / "V", matrix.T if wide else matrix, 1000))
    options = {"n_init": 4, "init": "sample", "output": tmp_path / "out"}

    def stop(record):
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        dnmf.consensus(root, 4, callback=stop, **options)
    reads()
    seen = []
    result = dnmf.consensus(root, 4, memory_limit="40MB", callback=seen.append, **options)
    assert len(seen) == 3 and max(reads().values()) <= 10 and result.stability.min() > 0.8
    assert true_error(matrix.T if wide else matrix, result) < 1.001 * true_error(
        matrix, dnmf.fit(matrix, 4)
    )


KILLED = """
import os, sys, dnmf
stop = lambda record: record.iteration == 7 and os.kill(os.getpid(), 9)
dnmf.consensus(sys.argv[1], 4, n_init=15, output=sys.argv[2], callback=stop)
"""


def test_a_killed_run_keeps_its_finished_starts(tmp_path):
    path, seen = write(tmp_path / "V", V), []
    assert run(sys.executable, "-c", KILLED, path, tmp_path / "out").returncode == -signal.SIGKILL
    resumed = dnmf.consensus(path, 4, n_init=15, output=tmp_path / "out", callback=seen.append)
    assert [record.iteration for record in seen] == [13, 14, 15]
    assert_same_product(resumed, dnmf.consensus(path, 4, n_init=15))
    with pytest.raises(dnmf.InputError, match="overwrite"):
        dnmf.fit(path, 4, n_init=15, output=tmp_path / "out")


def test_starts_spread_over_the_workers(client):
    def starts(dask_scheduler):
        return dask_scheduler.task_prefixes["dnmf-starts"].state_counts["memory"]

    result = dnmf.consensus(V, 4, n_init=14, client=client)
    assert client.run_on_scheduler(starts) >= 3
    assert_same_product(result, dnmf.consensus(V, 4, n_init=14), 1e-5)


def test_stability_is_stored_and_shown(tmp_path, command):
    path, out, plot = write(tmp_path / "V", V), tmp_path / "out", tmp_path / "starts.png"
    flags = "-r", 5, "--n-init", 6, "-o", out, "--plot", plot, "--log-format", "json"
    code, said, _ = command("consensus", path, *flags)
    dnmf.load(out).save(tmp_path / "copy")
    result = dnmf.load(tmp_path / "copy")
    assert code == 0 and json.loads(said)["stability"] == pytest.approx(result.stability, abs=1e-4)
    assert plot.stat().st_size and result.plot_consensus().images[0].get_size() == (30, 30)
    shown = command("topics", out)[1], command("report", out, "-o", "-")[1], result._repr_html_()
    assert all(f"{result.stability.min():.2f}" in each for each in shown)


@pytest.mark.parametrize(
    ("options", "cause"),
    [({"n_init": 1}, "n_init"), ({"init": "nndsvd"}, "must differ"), ({"fixed": TRUE}, "fixed")],
)
def test_what_cannot_give_a_consensus_is_refused(options, cause):
    with pytest.raises(dnmf.InputError, match=cause):
        dnmf.consensus(V, 4, **options)
