"""Any two options work together, or are refused by name. Every figure is recomputed in NumPy."""

import re
from itertools import combinations

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from scipy.optimize import minimize
from scipy.special import xlogy

import dnmf

pytestmark = pytest.mark.filterwarnings("ignore")

N, M, R = 36, 14, 3
RNG = np.random.default_rng(0)
TRUE_H = RNG.gamma(0.7, 1, (R, M)) + 0.02
FULL = (RNG.gamma(0.7, 1, (N, R)) @ TRUE_H + 0.05) * RNG.gamma(30, 1 / 30, (N, M))
SEEN = RNG.random((N, M)) < 0.4
SEEN[np.arange(N), np.arange(N) % M] = True
ROWS, COLUMNS = [f"r{i}" for i in range(N)], [f"c{j}" for j in range(M)]
WEIGHTS = pd.DataFrame(RNG.uniform(0.2, 3, (N, M)), ROWS, COLUMNS)
BETAS = {"frobenius": 2, "kl": 1, "is": 0}


def stop_at_second(record):
    if record.iteration == 2:
        raise KeyboardInterrupt


# Two options that share a key exclude each other. Labelled ones come in reverse order.
OPTIONS = {
    "kl": {"loss": "kl"},
    "is": {"loss": "is"},
    "beta": {"loss": 1.5},
    "nan": {"missing": "nan"},
    "absent": {"missing": "absent"},
    "entry weights": {"entry_weights": WEIGHTS.iloc[::-1, ::-1]},
    "row weights": {"entry_weights": WEIGHTS.iloc[::-1, :1]},
    "column weights": {"entry_weights": WEIGHTS.iloc[0, ::-1]},
    "fixed": {"fixed": pd.DataFrame(TRUE_H[:1] / TRUE_H[0].sum(), columns=COLUMNS).iloc[:, ::-1]},
    "negative": {"allow_negative": True},
    "penalty": {"penalty": dnmf.Penalty(l1_w=0.05, l2_w=0.1, l1_h=0.1, l2_h=0.05)},
    "balance": {"balance": 2.0},
    "mu": {"solver": "mu"},
    "bpp": {"solver": "bpp"},
    "kkt": {"stop": "kkt"},
    "sample": {"init": "sample"},
    "given": {"init": (RNG.random((N, R)), RNG.random((R, M)))},
    "starts": {"n_init": 2},
    "interrupt": {"callback": stop_at_second, "tol": 0},
    "output": {"output": True, "callback": None},
    "by columns": {"layout": "csc"},
}
PAIRS = [
    pair
    for pair in combinations(OPTIONS, 2)
    if not OPTIONS[pair[0]].keys() & OPTIONS[pair[1]].keys()
]


def matrix_and_weights(options, layout):
    """V as it is passed, its values, and how much each entry counts."""
    import anndata

    values = FULL - 0.3 * bool(options.get("allow_negative"))
    missing, given = options.get("missing"), options.get("entry_weights")
    weights = np.ones((N, M))
    if given is not None:
        weights = weights * given.to_numpy()[(slice(None, None, -1),) * given.ndim]
    weights = weights * SEEN if missing else weights
    X = np.where(SEEN, values, np.nan if missing == "nan" else 0) if missing else values
    if layout or missing == "absent":
        X = sp.coo_array(X).asformat(layout or "csr")
    return (
        anndata.AnnData(X, pd.DataFrame(index=ROWS), pd.DataFrame(index=COLUMNS)),
        values,
        weights,
    )


def divergence(V, fitted, beta):
    if beta == 2:
        return (V - fitted) ** 2 / 2
    fitted = np.maximum(fitted, 1e-300 if beta >= 1 else 1e-30)
    if beta == 1:
        return xlogy(V, V / fitted) - V + fitted
    if beta == 0:
        return V / fitted - np.log(V / fitted) - 1
    return (
        (V**beta + (beta - 1) * fitted**beta - beta * V * fitted ** (beta - 1)) / beta / (beta - 1)
    )


def objective(V, weights, W, H, settings):
    loss = settings.get("loss", "frobenius")
    total = np.sum(weights * divergence(V, W @ H, BETAS.get(loss, loss)))
    penalty = settings["penalty"]
    total += penalty["l1_w"] * W.sum() + penalty["l2_w"] * np.sum(W**2) / 2
    total += penalty["l1_h"] * H.sum() + penalty["l2_h"] * np.sum(H**2) / 2
    scales = np.array(settings.get("ridge_scales", np.ones(len(H))))
    on_w, on_h = weights.sum(axis=1) @ W**2 @ scales, H**2 @ weights.sum(axis=0) @ (1 / scales)
    return total + settings.get("ridge", 0) * (on_w + on_h) / 2


def assert_own_figures(result, V, weights):
    W, H = np.asarray(result.W), np.asarray(result.H)
    assert W.min() >= 0 and H.min() >= 0
    error = np.sqrt(np.sum(weights * (V - W @ H) ** 2) / np.sum(weights * V**2))
    assert result.relative_error == pytest.approx(error, rel=1e-6)
    assert result.objective == pytest.approx(objective(V, weights, W, H, result.settings), rel=1e-6)
    sizes = np.linalg.norm(W, axis=0) * np.linalg.norm(H, axis=1)
    np.testing.assert_allclose(result.weights, sizes, rtol=1e-6)


def assert_best_rows(W, H, V, weights, settings):
    """SciPy's optimizer, started there, finds next to nothing more."""
    for i in range(0, N, 9):

        def cost(w, i=i):
            return objective(V[i : i + 1], weights[i : i + 1], w[None], H, settings)

        best = minimize(cost, W[i] + 1e-9, bounds=[(1e-12, None)] * len(H), method="L-BFGS-B")
        assert cost(W[i]) <= best.fun * (1 + 1e-3) + 1e-7


@pytest.mark.parametrize("pair", PAIRS, ids=" + ".join)
def test_fit_and_transform(pair, tmp_path):
    options = OPTIONS[pair[0]] | OPTIONS[pair[1]]
    X, V, weights = matrix_and_weights(options, options.pop("layout", None))
    if options.get("output"):
        options["output"] = tmp_path / "fit"
    try:
        result = dnmf.fit(X, R, max_iter=8, **options)
    except KeyboardInterrupt as interrupt:
        result = interrupt.result
    except dnmf.InputError as refusal:
        assert "cannot serve" in str(refusal)
        assert set(re.findall(r"\w+", str(refusal))) & set(options)
        return
    assert_own_figures(result, V, weights)
    if "fixed" in options:
        np.testing.assert_array_equal(result.H[0], TRUE_H[0] / TRUE_H[0].sum())
    if "output" in options:
        assert_own_figures(dnmf.load(options["output"]), V, weights)

    given = options.get("entry_weights")
    W = result.transform(X[:, ::-1].copy(), entry_weights=given, output=tmp_path / "rows")
    assert_own_figures(dnmf.load(tmp_path / "rows"), V[:, ::-1], weights[:, ::-1])
    assert_best_rows(np.asarray(W), result.H, V, weights, result.settings)


ESTIMATOR_OPTIONS = {
    "kl": {"beta_loss": "kullback-leibler"},
    "is": {"beta_loss": "itakura-saito"},
    "beta": {"beta_loss": 1.5},
    "penalty": {"alpha_W": 0.01, "l1_ratio": 0.5},
    "random": {"init": "random"},
    "batches": {"batch_size": 10},
    "sparse": {"layout": sp.csc_array},
}


@pytest.mark.parametrize("kind", ["NMF", "MiniBatchNMF"])
@pytest.mark.parametrize("pair", list(combinations(ESTIMATOR_OPTIONS, 2))[2:], ids=" + ".join)
def test_estimators(kind, pair):
    options = ESTIMATOR_OPTIONS[pair[0]] | ESTIMATOR_OPTIONS[pair[1]]
    X = options.pop("layout", np.asarray)(FULL)
    if kind == "NMF":
        options = {name: value for name, value in options.items() if name != "batch_size"}
        options["solver"] = "mu" if "beta_loss" in options else "cd"
    model = getattr(dnmf, kind)(R, max_iter=8, random_state=0, **options)
    W = model.fit_transform(X)
    np.testing.assert_allclose(W, model.transform(X), atol=1e-6)
    names = {"kullback-leibler": 1, "itakura-saito": 0, "frobenius": 2}
    loss = divergence(FULL, W @ model.components_, names.get(model.beta_loss, 1.5)).sum()
    assert model.reconstruction_err_ == pytest.approx(np.sqrt(2 * loss), rel=1e-6)
