"""Each method against its paper, and against other implementations."""

import numpy as np
import pytest
import scipy.sparse as sp
from sklearn.decomposition import non_negative_factorization

import dnmf
from dnmf._solvers import SOLVERS
from dnmf._solvers.base import Context
from tests.support import papers
from tests.support.matrices import counts, dense, planted, product, start, true_error
from tests.support.stores import write_dense, write_sparse

ALTERNATING = [name for name in SOLVERS if name != "direct-pg"]
V = planted(40, 30, 4, noise=0.5)
START = start(V.shape, 4)


def fit(solver, iterations, matrix=V, **options):
    options = {"init": START, "tol": 0, **options}
    return dnmf.fit(matrix, 4, solver=solver, max_iter=iterations, **options)


def assert_factors(result, W, H, rtol=1e-7):
    order = np.argsort(-np.linalg.norm(W, axis=0) * np.linalg.norm(H, axis=1))
    np.testing.assert_allclose(result.W, W[:, order], rtol=rtol, atol=rtol)
    np.testing.assert_allclose(result.H, H[order], rtol=rtol, atol=rtol)


def accelerated_pg(V, W, H):
    (n, r), m = W.shape, H.shape[1]
    steps = int(1 + 0.5 * (1 + (V.size + m * r) / (n * r + n)))
    return papers.projected_gradients(V, W, H, 0, steps)[0]


STEPS = [
    ("mu", papers.mu),
    ("hals", papers.hals),
    ("additive", papers.additive),
    ("gz", papers.gz),
    ("bpp", papers.exact),
    ("active-set", papers.exact),
    ("newton", papers.exact),
    ("a-pg", accelerated_pg),
    ("a-mu", papers.accelerated(papers.mu, 2, 0.1)),
    ("a-hals", papers.accelerated(papers.hals, 0.5, 0.1)),
    (dnmf.HALS(alpha=1, eps=0), papers.accelerated(papers.hals, 1, 0)),
    (dnmf.HALS(alpha=np.inf, eps=0.01), papers.accelerated(papers.hals, np.inf, 0.01)),
    (dnmf.MU(alpha=np.inf, eps=0.05), papers.accelerated(papers.mu, np.inf, 0.05)),
]


@pytest.mark.parametrize("form", [np.asarray, sp.csr_array, sp.csc_array])
@pytest.mark.parametrize(("solver", "step"), STEPS, ids=[str(name) for name, _ in STEPS])
def test_iterates_equal_the_papers(solver, step, form):
    assert_factors(fit(solver, 3, form(V)), *papers.alternate(step, V, *START, 3))


def test_pg_follows_lins_shrinking_tolerances():
    assert_factors(fit("pg", 30), *papers.anls_by_projected_gradients(V, *START, 30), rtol=1e-5)


def test_direct_pg_follows_lins_algorithm_4():
    assert_factors(fit("direct-pg", 8), *papers.direct_projected_gradients(V, *START, 8))


def test_direct_pg_does_not_fall_into_zero_from_a_large_start():
    result = fit("direct-pg", 50, init=(100 * START[0], 100 * START[1]))
    assert result.relative_error < 0.7


@pytest.mark.parametrize(("ours", "theirs"), [("hals", "cd"), ("mu", "mu")])
@pytest.mark.parametrize("alpha", [0, 0.01])
def test_iterates_equal_scikit_learns(ours, theirs, alpha):
    # Under MU it puts an L1 weight in the denominator, where dnmf has it in the numerator.
    l1_ratio, (n, m) = 0.3 * (theirs == "cd"), V.shape
    W, H, _ = non_negative_factorization(
        V, START[0].copy(), START[1].copy(), 4, init="custom", solver=theirs, max_iter=10, tol=0,
        alpha_W=alpha, l1_ratio=l1_ratio,
    )  # fmt: skip
    l1, l2 = alpha * l1_ratio, alpha * (1 - l1_ratio)
    penalty = dnmf.Penalty(l1_w=m * l1, l2_w=m * l2, l1_h=n * l1, l2_h=n * l2)
    assert_factors(fit(ours, 10, penalty=penalty), W, H)


def test_rho_is_that_of_gillis_and_glineurs_example():
    nonzeros = 361 * 2429
    assert round(Context(361, 2429, nonzeros).rho(20)) == 123
    assert round(Context(2429, 361, nonzeros).rho(20)) == 18


def test_extrapolation_needs_fewer_iterations():
    V = planted(300, 200, 12, noise=0.01)
    plain, fast = (dnmf.fit(V, 12, solver=s, init="random") for s in ("a-hals", "e-hals"))
    assert fast.n_iter < plain.n_iter and fast.objective <= 1.01 * plain.objective


@pytest.mark.parametrize("solver", SOLVERS)
def test_descent_is_monotone_with_penalties_and_ends_near_a_stationary_point(solver):
    penalty = dnmf.Penalty(l1_w=0.1, l1_h=0.2, l2_w=0.3, l2_h=0.4)
    result = fit(solver, 600, penalty=penalty)
    objectives = np.array([record.objective for record in result.history])
    assert (np.diff(objectives) <= 1e-10 * objectives[0]).all()
    W, H = result.W, result.H
    penalties = 0.1 * W.sum() + 0.2 * H.sum() + 0.15 * np.sum(W**2) + 0.2 * np.sum(H**2)
    assert result.objective == pytest.approx(papers.objective(V, W, H) + penalties)
    assert result.objective <= 1.02 * fit("bpp", 600, penalty=penalty).objective


def test_a_penalty_on_one_factor_warns():
    with pytest.warns(UserWarning, match="Only H is penalised"):
        fit("hals", 2, penalty=dnmf.Penalty(l1_h=1))


@pytest.mark.parametrize("solver", ALTERNATING)
def test_strategy_i_keeps_the_product_and_balances_the_norms(solver):
    """Liu's Properties I and III."""
    plain, balanced = fit(solver, 1), fit(solver, 1, balance=3)
    np.testing.assert_allclose(product(balanced), product(plain), atol=1e-10)
    assert balanced.objective == pytest.approx(plain.objective)
    later = fit(solver, 10, balance=3)
    np.testing.assert_allclose(np.linalg.norm(later.W, axis=0), 3 * np.linalg.norm(later.H, axis=1))
    assert later.W.min() >= 0 and later.H.min() >= 0


def test_strategy_i_keeps_h_stationary():
    """Liu's Property II."""
    result = fit("bpp", 2, balance=0.5)
    gradient = papers.gradients(V, result.W, result.H)[1]
    assert np.abs(papers.projected(result.H, gradient)).max() < 1e-9


def test_strategy_i_zeroes_a_dead_component_where_others_revive_it():
    W, H = (X.copy() for X in START)
    W[:, 2], H[2] = 0, 0
    assert not fit("hals", 20, init=(W, H), balance=1).W[:, -1].any()
    assert fit("hals", 20, init=(W, H)).weights.min() > 1


def test_strategy_i_under_a_penalty_warns_and_reports_the_true_objective():
    with pytest.warns(UserWarning, match="changes the penalty"):
        result = fit("hals", 5, balance=4, penalty=dnmf.Penalty(l1_w=1, l2_h=1))
    expected = papers.objective(V, result.W, result.H) + result.W.sum() + np.sum(result.H**2) / 2
    assert result.objective == pytest.approx(expected)
    assert result.history[-1].objective == pytest.approx(expected)


def measures(W, H):
    pairs = list(zip((W, H), papers.gradients(V, W, H), strict=True))
    gaps = np.concatenate([np.abs(np.minimum(X, g)).ravel() for X, g in pairs])
    return {
        "plain": np.sqrt(sum(np.sum(g**2) for _, g in pairs)),
        "projected": np.sqrt(sum(np.sum(papers.projected(X, g) ** 2) for X, g in pairs)),
        "kkt": gaps.sum() / np.count_nonzero(gaps),
    }


@pytest.mark.parametrize("solver", ["hals", "e-hals", "pg", "direct-pg"])
@pytest.mark.parametrize(
    ("stop", "tol", "measure", "bound"),
    [
        ("projected-gradient", 1e-3, "projected", 1e-3 * measures(*START)["plain"]),
        ("residual", 1e-3, "projected", 1e-2),
        ("kkt", 1e-3, "kkt", 1e-3 * measures(*START)["kkt"]),
    ],
)
def test_a_stopping_rule_ends_where_its_measure_is_met(solver, stop, tol, measure, bound):
    result = fit(solver, 5000, stop=stop, tol=tol)
    found = measures(result.W, result.H)
    assert result.converged and found[measure] <= 1.05 * bound
    assert result.stationarity["projected_gradient"] == pytest.approx(found["projected"], rel=1e-4)
    if solver == "hals" and stop != "kkt":  # whose count of non-zero terms turns on rounding
        earlier = fit(solver, result.n_iter - 1)
        assert measures(earlier.W, earlier.H)[measure] > 0.95 * bound


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("solver", SOLVERS)
def test_a_singular_gram_matrix_gives_finite_factors(solver, dtype):
    for matrix, r in ((np.ones((12, 9), dtype), 2), (planted(9, 6, 2, 0, dtype=dtype), 6)):
        for init in (None, "random"):
            result = dnmf.fit(matrix, r, solver=solver, init=init, max_iter=150)
            assert np.isfinite(result.W).all() and np.isfinite(result.H).all()
            assert true_error(matrix, result) < (0.2 if solver == "direct-pg" else 0.1)


@pytest.mark.parametrize("seed", range(39))
def test_any_shape_sparsity_and_chunking(seed, tmp_path):
    rng = np.random.default_rng(seed)
    n, m = map(int, rng.integers(3, 150, 2))
    r, solver = int(rng.integers(1, min(n, m, 8) + 1)), list(SOLVERS)[seed % 13]
    matrix = counts(n, m, 3, length=rng.uniform(3, 200), seed=seed)
    chunks = tuple(int(rng.integers(side // 4 + 1, side + 1)) for side in (n, m))
    stored = [
        lambda: write_dense(tmp_path / "V", dense(matrix), chunks),
        lambda: write_sparse(tmp_path / "V", matrix, 7 * chunks[0]),
        lambda: write_sparse(tmp_path / "V", matrix.tocsc(), 7 * chunks[0]),
    ][seed % 3]()
    results = [dnmf.fit(each, r, solver=solver, max_iter=15, tol=0) for each in (matrix, stored)]
    for result in results:
        assert result.W.min() >= 0 and result.H.min() >= 0
        assert result.relative_error == pytest.approx(true_error(matrix, result), abs=1e-7)
    assert results[0].objective == pytest.approx(results[1].objective, rel=1e-3, abs=1e-9)
