"""MiniBatchNMF."""

import pickle

import numpy as np
import pytest
import scipy.sparse as sp
from sklearn.decomposition._nmf import _beta_divergence
from sklearn.utils.estimator_checks import check_estimator

import dnmf


def topics(n=3000, m=120, r=6, seed=0):
    rng = np.random.default_rng(seed)
    mixtures = rng.dirichlet([0.1] * r, n)
    V = rng.poisson(60 * mixtures @ rng.dirichlet([0.05] * m, r)).astype(float)
    return V, mixtures.argmax(axis=1)


def fed(model, V, rows=200):
    for first in range(0, V.shape[0], rows):
        model.partial_fit(V[first : first + rows])
    return model


def loss(model, V, beta):
    return _beta_divergence(V, model.transform(V), model.components_, beta)


@pytest.mark.parametrize("form", [np.asarray, sp.csr_array])
@pytest.mark.parametrize("beta", [2, 1, 1.5])
def test_one_pass_comes_near_a_full_fit(beta, form):
    V = form(topics()[0])
    online = fed(dnmf.MiniBatchNMF(6, beta_loss=beta, random_state=0), V)
    assert loss(online, V, beta) < 1.1 * dnmf.fit(V, 6, loss=beta).objective


def test_topics_that_come_late_are_found():
    V, labels = topics()
    V = sp.csr_array(V[np.argsort(labels)])
    online = fed(dnmf.MiniBatchNMF(6, random_state=0), V)
    assert loss(online, V, 2) < 1.25 * dnmf.fit(V, 6).objective


@pytest.mark.parametrize("beta", [2, 1])
def test_a_pickle_goes_on_alike_and_does_not_grow(beta):
    V = sp.csr_array(topics()[0])
    model = fed(dnmf.MiniBatchNMF(6, beta_loss=beta, random_state=0), V[:1000])
    saved = pickle.dumps(model)
    copy = fed(pickle.loads(saved), V[1000:])
    np.testing.assert_array_equal(copy.components_, fed(model, V[1000:]).components_)
    assert len(pickle.dumps(model)) < len(saved) + 100


@pytest.mark.parametrize("beta", [2, 1])
def test_empty_and_single_rows(beta):
    V = topics(120)[0]
    V[0] = V[50] = 0
    model = fed(dnmf.MiniBatchNMF(6, beta_loss=beta, random_state=0), V, rows=1)
    assert loss(model, V, beta) < dnmf.fit(V, 2, loss=beta).objective


def test_fit_cycles_and_partial_fit_goes_on(tmp_path):
    V = topics(900)[0]
    model = dnmf.MiniBatchNMF(6, batch_size=300, random_state=0, tol=1e-3)
    W = model.fit_transform(V)
    assert model.reconstruction_err_ == pytest.approx(np.linalg.norm(V - W @ model.components_))
    assert loss(model.partial_fit(V[:300]), V, 2) < 1.05 * dnmf.fit(V, 6).objective
    model.fit(dnmf.convert(V, tmp_path / "v.zarr"))
    assert loss(model.partial_fit(V[:300]), V, 2) < 1.05 * dnmf.fit(V, 6).objective


@pytest.mark.parametrize("beta_loss", ["frobenius", "kullback-leibler"])
@pytest.mark.parametrize("rows", [1, 7])
def test_short_first_batches_lose_no_topic(beta_loss, rows):
    rng = np.random.default_rng(0)
    H = np.kron(np.eye(6), np.ones(20)) * rng.gamma(2, 0.5, (6, 120))
    V = rng.poisson(H[rng.integers(0, 6, 600)]).astype(float)
    model = dnmf.MiniBatchNMF(6, beta_loss=beta_loss, random_state=0)
    model = pickle.loads(pickle.dumps(fed(model, V[:14], rows)))
    fed(model, V[14:], 50)
    assert len(set(model.components_.argmax(axis=1) // 20)) == 6
    assert model.n_steps_ == 14 // rows + 12


def test_partial_fit_follows_a_new_loss_and_refuses_a_new_rank():
    V, _ = topics(1000)
    model = fed(dnmf.MiniBatchNMF(6, random_state=0), V)
    before = loss(model.set_params(beta_loss=1), V, 1)
    assert loss(fed(model, V), V, 1) < before
    with pytest.raises(dnmf.InputError, match="n_components"):
        model.set_params(n_components=7).partial_fit(V)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("batch_size", [pytest.param(1024, marks=pytest.mark.slow), 12])
def test_check_estimator(batch_size):
    check_estimator(dnmf.MiniBatchNMF(2, batch_size=batch_size, max_iter=3))
