"""The β losses, against scikit-learn and SciPy."""

import numpy as np
import pytest
import scipy.optimize
import scipy.sparse as sp
import scipy.special
from sklearn.decomposition import non_negative_factorization

import dnmf
from dnmf._solvers import SOLVERS

pytestmark = pytest.mark.filterwarnings("ignore:The fit stopped at")
BETAS = [-0.5, 0, 0.5, 1, 1.5, 3]


def positive(n=60, m=25, r=3, seed=0):
    rng = np.random.default_rng(seed)
    return (rng.random((n, r)) ** 3 @ rng.random((r, m)) + 0.01) * rng.gamma(20, 0.05, (n, m))


def counts(n=300, m=40):
    return np.random.default_rng(1).poisson(2 * positive(n, m)).astype(float)


def divergence(V, fitted, beta):
    if beta == 1:
        return scipy.special.kl_div(V, fitted).sum()
    if beta == 0:
        return (V / fitted - np.log(V / fitted) - 1).sum()
    terms = V**beta + (beta - 1) * fitted**beta - beta * V * fitted ** (beta - 1)
    return terms.sum() / (beta * (beta - 1))


@pytest.mark.parametrize("form", [np.asarray, sp.csr_array, sp.csc_array])
@pytest.mark.parametrize("beta", BETAS)
def test_mu_has_scikit_learns_iterates(beta, form):
    V, rng = positive(), np.random.default_rng(2)
    W, H = rng.random((60, 3)) + 0.1, rng.random((3, 25)) + 0.1
    result = dnmf.fit(form(V), 3, loss=beta, solver="mu", init=(W, H), max_iter=7, tol=0)
    W, H, _ = non_negative_factorization(
        V, W, H, init="custom", solver="mu", beta_loss=beta, max_iter=7, tol=0
    )
    np.testing.assert_allclose(result.W @ result.H, W @ H, rtol=1e-9)
    assert result.objective == pytest.approx(divergence(V, W @ H, beta))
    assert result.relative_error == pytest.approx(np.linalg.norm(V - W @ H) / np.linalg.norm(V))


@pytest.mark.parametrize("beta", BETAS)
def test_the_default_is_as_good_as_scikit_learn(beta):
    V = positive()
    W, H, _ = non_negative_factorization(V, n_components=3, solver="mu", beta_loss=beta)
    result = dnmf.fit(V, 3, loss=beta)
    assert result.converged
    assert divergence(V, result.W @ result.H, beta) <= 1.005 * divergence(V, W @ H, beta)


@pytest.mark.parametrize(("dtype", "scale"), [("f4", 1e-8), ("f4", 1e8), ("f8", 1e-17)])
@pytest.mark.parametrize(
    "options", [{"solver": name} for name in SOLVERS] + [{"loss": beta} for beta in BETAS], ids=str
)
def test_the_scale_does_not_matter(options, dtype, scale):
    V = positive(30, 12).astype(dtype)
    plain, scaled = (dnmf.fit(each, 3, max_iter=150, **options) for each in (V, V * scale))
    assert scaled.relative_error == pytest.approx(plain.relative_error, rel=0.03)


@pytest.mark.parametrize("form", [np.asarray, sp.csr_array, sp.csc_array])
def test_empty_rows_and_columns_and_new_terms(form):
    V = counts()
    V[5], V[:, 7] = 0, 0
    result = dnmf.fit(form(V), 3, loss="kl")
    assert result.objective == pytest.approx(divergence(V, result.W @ result.H, 1))
    W = result.transform(form(counts()[:9]))
    assert np.isfinite(W).all() and W.max() < 10 * result.W.max()


def test_transform_is_each_rows_minimum():
    V, penalty = counts(), dnmf.Penalty(l1_w=0.5, l2_w=0.3, l1_h=0.1)
    result = dnmf.fit(sp.csr_array(V), 3, loss="kl", penalty=penalty)
    for v, found in zip(V[:5], result.transform(sp.csr_array(V[:5])), strict=True):

        def cost(w, v=v):
            return divergence(v, w @ result.H, 1) + 0.5 * w.sum() + 0.15 * w @ w

        best = scipy.optimize.minimize(cost, np.ones(3), bounds=[(1e-12, None)] * 3)
        assert cost(found) <= best.fun * (1 + 1e-4)


@pytest.mark.parametrize("form", [np.asarray, sp.csr_array, sp.csc_array])
def test_a_zero_is_refused_with_its_place(form):
    V = positive()
    V[41, 17] = 0
    with pytest.raises(dnmf.InputError, match=r"a zero.*row 41, column 17"):
        dnmf.fit(form(V), 3, loss="is")


@pytest.mark.parametrize("options", [{"solver": "hals"}, {"stop": "kkt"}, {"balance": 1}], ids=str)
def test_what_cannot_serve_is_refused_by_name(options):
    with pytest.raises(dnmf.InputError, match=f"{next(iter(options))}.*cannot serve loss='kl'"):
        dnmf.fit(positive(), 3, loss="kl", **options)


@pytest.mark.parametrize("form", [np.asarray, sp.csr_array, sp.csc_array])
@pytest.mark.parametrize("beta", [0.5, 1])
def test_a_cluster_and_a_store_give_the_same(tmp_path, client, beta, form):
    V, options = counts(3000), {"loss": beta, "max_iter": 8, "tol": 0}
    path = dnmf.convert(form(V), tmp_path / "v.zarr", dtype="float64")
    here, there = dnmf.fit(V, 3, **options), dnmf.fit(path, 3, client=client, **options)
    assert there.objective == pytest.approx(here.objective, rel=1e-6)


@pytest.mark.parametrize("form", [sp.csr_array, sp.csc_array])
def test_a_resumed_fit_is_the_same_and_knows_its_loss(tmp_path, form):
    V, output = form(counts()), tmp_path / "result.zarr"

    def stop(record):
        if record.iteration == 5:
            raise KeyboardInterrupt

    options = {"loss": "kl", "max_iter": 12, "tol": 0}
    with pytest.raises(KeyboardInterrupt):
        dnmf.fit(V, 3, output=output, checkpoint_every=0, callback=stop, **options)
    with pytest.raises(dnmf.InputError, match="loss"):
        dnmf.fit(V, 3, output=output, **options | {"loss": 0.5})
    dnmf.fit(V, 3, output=output, **options)
    whole, stored = dnmf.fit(V, 3, **options), dnmf.load(output)
    np.testing.assert_array_equal(stored.H, whole.H)
    np.testing.assert_array_equal(stored.transform(V[:4]), whole.transform(V[:4]))
    assert "KL divergence" in stored._repr_html_()


@pytest.mark.parametrize("loss", ["kl", "is"])
@pytest.mark.parametrize("options", [{"init": "sample"}, {"n_init": 3}], ids=str)
def test_other_starts(loss, options):
    V = positive(2000)
    plain, other = dnmf.fit(V, 3, loss=loss), dnmf.fit(V, 3, loss=loss, **options)
    assert other.objective <= 1.02 * plain.objective


@pytest.mark.slow
def test_select_rank_finds_planted_topics():
    rng = np.random.default_rng(0)
    V = rng.poisson(300 * rng.dirichlet([0.2] * 4, 300) @ rng.dirichlet([0.1] * 80, 4))
    assert dnmf.select_rank(sp.csr_array(V), [2, 3, 4, 6, 9], loss="kl").best == 4
