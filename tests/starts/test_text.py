"""High ranks on text: the greedy start, and a fit whose factors are mostly zero."""

import numpy as np
import pytest
import scipy.sparse as sp
from sklearn.decomposition import NMF

import dnmf
from dnmf._starts.greedy import estimated_gains, greedy_components
from dnmf._starts.race import candidate_ranks
from tests.support.matrices import assert_same_bits, text
from tests.support.stores import logged, write

V = text()
R = 100


def quality(matrix, W, H):
    W, H = np.asarray(W, float), np.asarray(H, float)
    squares = np.square(matrix.data, dtype=float).sum()
    return (2 * np.vdot(matrix @ H.T, W) - np.vdot(W.T @ W, H @ H.T)) / squares


@pytest.fixture(scope="module")
def result():
    return dnmf.fit(V, R)


@pytest.fixture(scope="module")
def large():
    return text(200_000, 12_000, topics=120)


def test_the_picks_are_those_of_a_plain_greedy_selection():
    S = text(600, 200, topics=12)
    left = (S.T @ S).toarray().astype(float)
    gains = estimated_gains(S, np.uint64(1))
    exact = np.square(left).sum(axis=0) / left.diagonal()
    assert np.corrcoef(np.log(gains), np.log(exact))[0, 1] > 0.9
    for component in greedy_components(S, 10, np.uint64(1)).T:
        pick = (np.square(left).sum(axis=0) / np.maximum(left.diagonal(), 1e-9)).argmax()
        row = left[pick] / np.sqrt(left[pick, pick])
        left -= np.outer(row, row)
        row = np.maximum(row, 0)
        assert component @ row > 0.99 * np.linalg.norm(component) * np.linalg.norm(row)


def test_it_is_as_good_as_scikit_learn_and_reports_its_true_error(result):
    model = NMF(R, init="nndsvd", max_iter=15, random_state=0)
    theirs = quality(V, model.fit_transform(V), model.components_)
    ours = quality(V, result.W, result.H)
    assert ours >= 0.999 * theirs and np.mean(result.W != 0) < 0.17
    assert 1 - result.relative_error**2 == pytest.approx(ours, rel=1e-5)


def test_a_tight_stop_still_reaches_a_stationary_point(result):
    tight = dnmf.fit(V, R, init=result, tol=0, max_iter=40)
    W, H = tight.W.astype(float), tight.H.astype(float)
    gradient = W @ (H @ H.T) - V @ H.T
    assert np.abs(np.minimum(W, gradient)).max() < 1e-3 * np.abs(V @ H.T).max()


def test_the_papers_hals_keeps_its_iterates_on_mostly_zero_factors(result):
    W, H = result.W * np.float32(0.5), result.H
    model = NMF(R, init="custom", max_iter=2, tol=0)
    expected = model.fit_transform(V, W=W.copy(), H=H.copy())
    found = dnmf.fit(V, R, init=(W, H), solver="hals", max_iter=2, tol=0)
    np.testing.assert_allclose(
        found.W @ found.H[:, :200], expected @ model.components_[:, :200], atol=1e-4
    )


@pytest.mark.parametrize("form", ["terms as rows", "by columns", "wide"])
def test_any_layout(form, result):
    matrix = {"terms as rows": V.T.tocsr(), "by columns": V.tocsc()}.get(form)
    if matrix is None:
        matrix = sp.hstack([V, sp.csr_array((V.shape[0], 9000), dtype=V.dtype)], "csr")
    found = dnmf.fit(matrix, R)
    assert quality(matrix, found.W, found.H) >= 0.995 * quality(V, result.W, result.H)


@pytest.mark.parametrize(
    "options",
    [
        {"penalty": dnmf.Penalty(l1_w=0.01, l1_h=0.01, l2_w=0.1, l2_h=0.1)},
        {"balance": 1.0},
        {"n_init": 2},
        {"dtype": "float64"},
        {"fixed": V[:2].toarray()},
    ],
    ids=lambda options: next(iter(options)),
)
def test_with_other_options(options, result):
    found = dnmf.fit(V, R, init="sample", **options)
    assert quality(V, found.W, found.H) >= 0.98 * quality(V, result.W, result.H)


@pytest.mark.parametrize("placement", ["client", "workers"])
def test_on_a_cluster(client, placement, result):
    remote = dnmf.fit(V, R, init="sample", client=client, inner_solves=placement)
    assert quality(V, remote.W, remote.H) == pytest.approx(quality(V, result.W, result.H), rel=2e-3)


def test_a_large_streamed_corpus_is_read_three_times(large, tmp_path):
    root, reads = logged(write(tmp_path / "V", large, 1000))
    found = dnmf.fit(root, 50, memory_limit="300MB")
    assert found.settings["init"] == "sample" and found.passes == 3
    assert np.median(list(reads().values())) <= 3

    W, H = found.W.astype(float), found.H.astype(float)
    gradients = (W, W @ (H @ H.T) - large @ H.T), (H, W.T @ W @ H - (large.T @ W).T)
    projected = sum(np.square(G[(X > 0) | (G < 0)]).sum() for X, G in gradients)
    assert found.stationarity["projected_gradient"] == pytest.approx(projected**0.5, rel=1e-2)
    assert found.history[-1].objective == found.objective
    further = dnmf.fit(large, 50, init=found, max_iter=6, tol=0)
    assert quality(large, W, H) >= 0.998 * quality(large, further.W, further.H)


@pytest.mark.parametrize("size", [1, 300], ids=["light rows", "one heavy row"])
def test_rare_rows_with_a_topic_of_their_own_are_found(size):
    topics = sp.kron(sp.eye_array(3), np.ones((1, 4)), "csr")
    usual = topics[np.random.default_rng(0).integers(3, size=600_000)]
    matrix = sp.hstack([usual, sp.csr_array((600_000, 2000))], "csr", np.float32)
    rare = np.arange(500, 600_000, 150_000)[: 4 if size == 1 else 1]
    own = sp.csr_array(
        ([size] * 2 * len(rare), (rare.repeat(2), [900, 901] * len(rare))), matrix.shape
    )
    found = dnmf.fit(matrix + own.astype(np.float32), 4)
    np.testing.assert_allclose(found.W[rare] @ found.H[:, 900:902], size, rtol=0.02)


def test_it_resumes_with_the_same_bits(tmp_path, result):
    assert dnmf.fit(V, R, max_iter=2, output=tmp_path).n_iter == 2
    assert_same_bits(dnmf.fit(V, R, output=tmp_path), result)


@pytest.mark.parametrize(
    ("n", "topics", "terms"),
    [
        (12_000, 60, 100),
        (320_000, 20, 300),
        pytest.param(300_000, 10, 2000, marks=pytest.mark.slow),
    ],
)
def test_the_terms_of_strong_broad_topics_do_not_crowd_out_the_weak(n, topics, terms):
    rng = np.random.default_rng(0)
    shares = np.geomspace(1, 0.3, topics)
    topic = rng.choice(topics, n, p=shares / shares.sum())
    words = (terms * topic[:, None] + rng.integers(terms, size=(n, 30))).ravel()
    matrix = sp.csr_array((np.ones(words.size, "f4"), (np.arange(n).repeat(30), words)))
    assert len(set(dnmf.fit(matrix, topics).H.argmax(axis=1) // terms)) == topics


def test_fewer_distinct_rows_than_components():
    matrix = V[np.arange(3000) % 30]
    found = dnmf.fit(matrix, 60)
    assert np.isfinite(found.W).all() and found.relative_error < 0.02


def test_a_race_at_a_high_rank_has_no_floor():
    shape = 10_000, 2000
    assert candidate_ranks(20, 20, shape, 2e7, allowance=0) == [40, 20]
    assert candidate_ranks(500, 500, shape, 2e7, allowance=0) == [500]
