"""The start from a sample."""

import logging

import dask.array as da
import numpy as np
import pytest
import scipy.sparse as sp

import dnmf
from dnmf._solvers import SOLVERS
from tests.support.matrices import (
    assert_same_bits,
    assert_same_product,
    counts,
    planted,
    text,
    true_error,
)
from tests.support.stores import logged, write, write_dense

# Sorted by subject, as real stores are.
V = counts(30_000, 200, 5, length=60, dtype=np.float32)
V = V[np.argsort(V @ np.arange(200) / (V.sum(axis=1) + 1))]


def quality(result):
    return 1 - result.relative_error**2


@pytest.fixture(scope="module")
def reference():
    return dnmf.fit(V, 5, init="nndsvd")


@pytest.fixture(scope="module")
def large(tmp_path_factory):
    matrix = planted(40_000, 250, 6, noise=2, dtype=np.float32)
    return matrix, write(tmp_path_factory.mktemp("large") / "V", matrix, 1000)


def test_a_large_default_fit_reads_v_four_times_at_most(large, command, caplog):
    caplog.set_level(logging.INFO, "dnmf")
    root, reads = logged(large[1])
    result = dnmf.fit(root, 6, memory_limit="60MB")
    assert result.settings["init"] == "sample" and "racing starts on" in caplog.text
    assert max(reads().values()) == result.passes <= 4
    assert quality(result) >= 0.999 * quality(dnmf.fit(large[0], 6, init="nndsvd"))
    assert result.relative_error == pytest.approx(true_error(large[0], result), rel=1e-4)
    assert "sample, on about" in command("info", large[1], "--rank", 6)[1]


def test_a_stop_that_is_asked_for_keeps_its_meaning(large):
    for options in ({"tol": 1e-4}, {"stop": "progress"}):
        assert dnmf.fit(large[0], 6, **options).n_iter >= 5
    assert dnmf.fit(large[0], 6, stop="kkt", max_iter=1).settings["init"] == "nndsvd"


def test_the_sample_is_the_same_for_any_chunking_and_storage(tmp_path):
    def start(matrix, **options):
        return dnmf.fit(matrix, 5, init="sample", max_iter=0, dtype="float64", **options)

    lazy = da.from_array(V.toarray(), (7000, 200)).map_blocks(sp.csr_matrix)
    for other in (write(tmp_path / "V", V, 100), V.tocsc(), lazy):
        assert_same_product(start(other), start(V), 1e-3)


@pytest.mark.parametrize("form", ["wide", "wide CSR", "by columns", "dense by columns"])
def test_any_layout(form, reference, tmp_path):
    matrix = {"wide": V.T.toarray(), "wide CSR": V.T.tocsr(), "by columns": V.tocsc()}.get(form, V)
    source = write_dense(tmp_path, V.toarray(), (30_000, 10)) if "dense" in form else matrix
    result = dnmf.fit(source, 5, init="sample")
    assert quality(result) >= 0.999 * quality(reference) and result.passes <= 7
    assert result.relative_error == pytest.approx(true_error(matrix, result), rel=1e-4)


@pytest.mark.parametrize("solver", SOLVERS)
def test_every_solver(solver, reference):
    assert quality(dnmf.fit(V, 5, init="sample", solver=solver)) >= 0.999 * quality(reference)


def test_penalties_and_several_starts():
    options = {"penalty": dnmf.Penalty(l1_w=0.5, l2_w=1, l1_h=5, l2_h=1), "n_init": 3}
    result = dnmf.fit(V, 5, init="sample", **options)
    assert result.objective <= 1.005 * dnmf.fit(V, 5, init="nndsvd", **options).objective


@pytest.mark.parametrize("placement", ["client", "workers"])
def test_on_a_cluster(client, placement):
    options = {"init": "sample", "dtype": "float64"}
    remote = dnmf.fit(V, 5, client=client, inner_solves=placement, **options)
    assert_same_product(remote, dnmf.fit(V, 5, **options), 1e-3)


@pytest.mark.parametrize("form", [sp.csr_array, sp.csc_array, np.asarray])
@pytest.mark.parametrize("size", [1, 1e4], ids=["light rows", "one very heavy row"])
def test_a_few_rows_with_a_topic_and_columns_of_their_own_are_not_lost(form, size):
    matrix = np.pad(planted(100_000, 30, 3, noise=0), [(0, 0), (0, 4)])
    rare = np.arange(500, 100_000, 8300)[: 12 if size == 1 else 1]
    matrix[rare] = size * np.r_[np.zeros(30), 0.8, 0.4, 1.2, 0.8]
    result = dnmf.fit(form(matrix), 4, init="sample")
    assert np.linalg.norm(result.W[rare] @ result.H - matrix[rare]) < 0.02 * np.linalg.norm(
        matrix[rare]
    )
    assert np.linalg.norm(result.W @ result.H - matrix) < 5


@pytest.mark.slow
def test_select_rank_in_a_few_passes(tmp_path):
    matrix = planted(40_000, 150, 4, noise=0) * np.random.default_rng(0).uniform(
        0.7, 1.3, (40_000, 150)
    )
    root, reads = logged(write(tmp_path / "V", matrix, 1000))
    selection = dnmf.select_rank(root, [3, 4, 5], folds=1, init="sample", memory_limit="150MB")
    assert selection.best == 4 and max(reads().values()) <= 12


def test_it_resumes_with_the_same_bits_and_counts_all_passes(tmp_path):
    options = {"init": "sample", "tol": 1e-4, "output": tmp_path}
    first = dnmf.fit(V, 5, max_iter=1, **options)
    whole = dnmf.fit(V, 5, **options)
    assert_same_bits(whole, dnmf.fit(V, 5, init="sample", tol=1e-4))
    assert dnmf.load(tmp_path).passes == whole.passes > first.passes


@pytest.mark.parametrize("max_iter", [2, 500], ids=["unfinished", "finished"])
def test_an_output_of_the_older_default_start_answers_the_same_call(large, max_iter, tmp_path):
    old, seen = dnmf.fit(large[0], 6, init="nndsvd", max_iter=max_iter, output=tmp_path), []
    result = dnmf.fit(large[0], 6, output=tmp_path, callback=seen.append)
    assert result.history == [*old.history, *seen] and result.settings["init"] == "nndsvd"


@pytest.mark.parametrize("seed", range(6))
def test_rows_that_share_no_column_with_the_sample_are_found_from_any_seed(seed):
    matrix = np.pad(planted(100_000, 30, 3, noise=0), [(0, 0), (0, 4)])
    matrix[500::8300] = np.r_[np.zeros(30), 0.8, 0.4, 1.2, 0.8]
    assert dnmf.fit(sp.csc_array(matrix), 4, init="sample", seed=seed).H[:, 30:].any()


def test_the_settings_name_a_race_only_if_there_was_one():
    matrix = planted(300, 40, 3)
    assert dnmf.fit(matrix, 3, init="race").settings["init"] == "race"
    assert dnmf.fit(matrix, 3, init="race", loss="kl").settings["init"] == "sample"
    greedy = dnmf.fit(text(1500, 3000), 100, max_iter=1)
    assert greedy.settings["init"] == "sample"


def test_the_race_ends_in_better_minima_than_nndsvd_alone():
    shares = []
    for seed in range(6):
        matrix = counts(1500, 400, 24, seed=seed, dtype=np.float32)
        raced = dnmf.fit(matrix, 12)
        assert raced.settings["init"] == "race"
        shares.append(quality(raced) / quality(dnmf.fit(matrix, 12, init="nndsvd")))
    assert np.mean(shares) > 1 and min(shares) > 0.998


@pytest.mark.parametrize(
    "matrix", [np.eye(6), sp.eye_array(300, 900).tocsr()[:, ::-1], np.ones((1, 3))]
)
def test_matrices_with_nothing_to_sample(matrix):
    r = min(*matrix.shape, 6)
    assert quality(dnmf.fit(matrix, r, init="sample")) >= 0.8 * r / min(matrix.shape)


@pytest.mark.parametrize("shape", [(1, 1), (1, 0), (0, 1)], ids=["entries", "rows", "columns"])
@pytest.mark.parametrize("form", [np.asarray, pytest.param(sp.csc_array, marks=pytest.mark.slow)])
def test_a_sampled_start_follows_the_weights(shape, form):
    rng, clean = np.random.default_rng(0), planted(12_000, 40, 3)
    is_spoiled = (
        rng.random([n if each else 1 for n, each in zip(clean.shape, shape, strict=True)]) < 0.2
    )
    V = clean + is_spoiled * rng.gamma(1, 50, clean.shape)
    options = {"entry_weights": np.where(is_spoiled, 1e-8, 1), "init": "sample"}
    assert dnmf.fit(form(V), 3, max_iter=1, **options).relative_error < 0.03
    assert dnmf.consensus(form(V), 3, n_init=2, **options).relative_error < 0.03
