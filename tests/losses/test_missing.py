"""Missing values and weights, against SciPy's solvers on each row's observed entries."""

import logging

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import scipy.optimize
import scipy.sparse as sp
import scipy.special
import zarr

import dnmf
from tests.support.matrices import assert_same_bits, counts, planted, product

NO_PENALTY = dnmf.Penalty()


def seen(shape, share, seed=0):
    return np.random.default_rng(seed).random(shape) < share


def stored_where(V, mask):
    return sp.csr_array((V[mask], np.nonzero(mask)), V.shape)


FORMS = {
    "nan": lambda V, mask: (np.where(mask, V, np.nan), "nan"),
    "masked": lambda V, mask: (np.ma.masked_array(V + 1e4 * ~mask, ~mask), "nan"),
    "dask": lambda V, mask: (da.from_array(np.where(mask, V, np.nan), (37, 25)), "nan"),
    "sparse-nan": lambda V, mask: (sp.csr_array(np.where(mask, V, np.nan)), "nan"),
    "csr": lambda V, mask: (stored_where(V, mask), "absent"),
    "csc": lambda V, mask: (stored_where(V, mask).tocsc(), "absent"),
}


def best_rows(V, weights, H, ridge=0.0):
    rows = []
    for v, w in zip(V, weights, strict=True):
        A = np.vstack([np.sqrt(w)[:, None] * H.T, np.sqrt(ridge * w.sum()) * np.eye(len(H))])
        rows.append(scipy.optimize.nnls(A, np.append(np.sqrt(w) * v, np.zeros(len(H))))[0])
    return np.array(rows)


def squared_error(V, weights, W, H):
    return np.sum(weights * (V - W @ H) ** 2)


def assert_is_a_minimum(V, weights, result, slack=2e-3):
    W, H = np.asarray(result.W, float), np.asarray(result.H, float)
    error = squared_error(V, weights, W, H)
    assert result.relative_error**2 == pytest.approx(error / np.sum(weights * V**2), rel=1e-3)
    assert result.objective == pytest.approx(error / 2, rel=1e-3)
    assert error <= (1 + slack) * squared_error(V, weights, best_rows(V, weights, H), H)
    assert error <= (1 + slack) * squared_error(V, weights, W, best_rows(V.T, weights.T, W.T).T)


@pytest.mark.parametrize("share", [0.4, 0.7, 0.95])
@pytest.mark.parametrize("form", FORMS)
def test_both_factors_are_best_on_the_observed_entries(form, share):
    V, mask = planted(noise=0.5), seen((200, 60), share)
    holed, missing = FORMS[form](V, mask)
    result = dnmf.fit(holed, 5, missing=missing, penalty=NO_PENALTY)
    assert_is_a_minimum(V, mask * 1.0, result)
    np.testing.assert_allclose(result.transform(holed), best_rows(V, mask, result.H), atol=1e-5)


@pytest.mark.parametrize("share", [0.3, 0.6, 0.9])
@pytest.mark.parametrize("form", ["nan", "csr"])
@pytest.mark.parametrize("shape", [(300, 120), (120, 300)], ids=["tall", "wide"])
def test_exact_data_is_recovered_by_default(form, share, shape):
    rng = np.random.default_rng(1)
    V = (rng.random((shape[0], 4)) @ rng.random((4, shape[1]))).astype(np.float32)
    holed, missing = FORMS[form](V, mask := seen(shape, share))
    predicted = dnmf.fit(holed, 4, missing=missing).predict(*np.nonzero(~mask))
    assert np.linalg.norm(predicted - V[~mask]) < 0.01 * np.linalg.norm(V[~mask])


def ratings(n=400, m=300):
    rng = np.random.default_rng(0)
    truth = 1 + rng.dirichlet(np.full(3, 0.5), n) @ (4 * rng.random((3, m)))
    return truth, np.maximum(truth + rng.normal(0, 0.7, (n, m)), 0), seen((n, m), 0.08)


@pytest.mark.parametrize("loss", ["frobenius", "kl"])
def test_sparse_observations_get_a_ridge_that_predicts_better(loss, caplog, tmp_path):
    truth, V, mask = ratings()
    options = {"missing": "absent", "loss": loss}
    with caplog.at_level(logging.INFO, "dnmf"):
        dnmf.fit(stored_where(V, mask), 8, output=tmp_path / "out", **options)
    result = dnmf.load(tmp_path / "out")
    plain = dnmf.fit(stored_where(V, mask), 8, penalty=NO_PENALTY, max_iter=60, **options)
    errors = [np.sqrt(np.mean((product(each) - truth)[~mask] ** 2)) for each in (result, plain)]
    assert errors[0] < min(0.6, 0.7 * errors[1])
    assert f"ridge is {result.settings['ridge']:g}" in caplog.text and "ridge" not in plain.settings
    if loss == "frobenius":
        best = best_rows(V, mask, result.H, result.settings["ridge"])
        np.testing.assert_allclose(result.transform(stored_where(V, mask)), best, atol=1e-6)


@pytest.mark.parametrize("form", ["nan", "sparse-nan", "csr", "csc"])
def test_lines_without_an_observation_get_the_mean_and_one_warning(form):
    V, mask = planted(), seen((200, 60), 0.8)
    mask[[3, 150]] = mask[:, 7] = False
    holed, missing = FORMS[form](V, mask)
    with pytest.warns(UserWarning, match=r"2 row\(s\) and 1 column") as caught:
        result = dnmf.fit(holed, 5, missing=missing)
    assert len(caught) == 1 and result.relative_error < 0.01
    np.testing.assert_allclose(result.W[3], np.delete(result.W, [3, 150], 0).mean(axis=0))
    np.testing.assert_allclose(result.H[:, 7], np.delete(result.H, 7, 1).mean(axis=1))
    with pytest.warns(UserWarning, match="1 row"):
        W = result.transform(FORMS[form](V[:5], mask[:5])[0])
    np.testing.assert_allclose(W[3], result.W[3])


def test_a_stored_zero_is_observed_also_after_convert(tmp_path):
    V, mask = np.floor(planted()), seen((200, 60), 0.6)
    rows, columns = np.nonzero(mask)
    table = pd.DataFrame({"row": rows, "column": columns, "value": V[mask]})
    table.sample(frac=1, random_state=0).to_csv(tmp_path / "triples.csv", index=False)
    turned = dnmf.convert(stored_where(V, mask).tocsc(), tmp_path / "turned")
    for source in (tmp_path / "triples.csv", turned):
        assert_is_a_minimum(V, mask, dnmf.fit(source, 5, missing="absent", penalty=NO_PENALTY))


@pytest.mark.parametrize("blank", ["", "NA", "nan"])
@pytest.mark.parametrize("labelled", [True, False])
def test_convert_keeps_empty_cells(tmp_path, blank, labelled):
    V = np.where(seen((30, 8), 0.7), planted(30, 8), np.nan)
    frame = pd.DataFrame(V, [f"s{k}" for k in range(30)], list("abcdefgh"))
    frame.to_csv(path := tmp_path / "table.csv", na_rep=blank, index=labelled, header=labelled)
    with pytest.raises(dnmf.InputError, match='missing="nan"'):
        dnmf.convert(path, tmp_path / "refused")
    np.testing.assert_allclose(
        dnmf.open_matrix(dnmf.convert(path, tmp_path / "v", missing="nan")), V
    )


def test_fill_values_are_missing(tmp_path):
    V, mask = np.round(100 * planted()), seen((200, 60), 0.8)
    filled = np.where(mask, V, 65535).astype(np.uint16)
    zarr.create_array(tmp_path / "v", data=filled, attributes={"_FillValue": 65535})
    for source in (tmp_path / "v", dnmf.convert(tmp_path / "v", tmp_path / "copy", missing="nan")):
        assert_is_a_minimum(V, mask, dnmf.fit(source, 5, missing="nan", dtype="float64"))


def random_weights(shape):
    return np.random.default_rng(2).gamma(1, 3, shape) * seen(shape, 0.95, seed=3)


@pytest.mark.filterwarnings("ignore:V has .* with no observed")
@pytest.mark.parametrize("shape", [(200, 60), (200, 1), (60,)], ids=["each", "rows", "columns"])
@pytest.mark.parametrize("form", [np.asarray, sp.csr_array, sp.csc_array, "holes", "absent"])
def test_weighted_fits_are_minima(form, shape):
    V, weights, mask = np.floor(planted(noise=2)), random_weights(shape), seen((200, 60), 0.85)
    given, missing, whole = V, None, np.broadcast_to(weights, V.shape)
    if isinstance(form, str):
        (given, missing), whole = FORMS["nan" if form == "holes" else "csr"](V, mask), whole * mask
    else:
        given = form(V)
    result = dnmf.fit(given, 5, entry_weights=weights, missing=missing)
    assert_is_a_minimum(V, whole, result)
    W, kept = result.transform(given, entry_weights=weights), whole.any(axis=1)
    np.testing.assert_allclose(W[kept], best_rows(V, whole, result.H)[kept], atol=1e-5)


def test_weights_come_from_stores_and_dask_arrays_of_any_chunks(tmp_path):
    V, weights = planted(2000, 60, noise=1), random_weights((2000, 60))
    zarr.create_array(tmp_path / "w", data=weights, chunks=(70, 13))
    options = {"max_iter": 5, "memory_limit": "60MB"}
    expected = dnmf.fit(V, 5, entry_weights=weights, **options)
    for given in (tmp_path / "w", da.from_array(weights, (333, 20)), sp.csc_array(weights)):
        result = dnmf.fit(da.from_array(V, (150, 60)), 5, entry_weights=given, **options)
        assert result.objective == pytest.approx(expected.objective, rel=1e-3)


@pytest.mark.parametrize("loss", ["frobenius", "kl"])
@pytest.mark.parametrize(
    "options", [{"missing": "nan"}, {"entry_weights": np.ones((400, 120))}, {"entry_weights": 1}]
)
def test_nothing_missing_gives_the_plain_fits_quality(loss, options):
    plain, result = (dnmf.fit(counts(), 5, loss=loss, **each) for each in ({}, options))
    assert result.objective == pytest.approx(plain.objective, rel=2e-3)


@pytest.mark.parametrize("form", ["nan", "sparse-nan", "csr", "csc"])
def test_kl_is_over_the_observed_entries_and_is_stationary(form):
    V, mask = counts(length=300).toarray(), seen((400, 120), 0.7)
    (holed, missing), weights = FORMS[form](V, mask), random_weights(V.shape) + 0.5
    result = dnmf.fit(holed, 5, loss="kl", missing=missing, entry_weights=weights, tol=1e-7)
    fitted, weights = product(result), weights * mask
    assert result.objective == pytest.approx(np.sum(weights * scipy.special.kl_div(V, fitted)))
    gradient = (weights * (1 - V / fitted)) @ result.H.T
    assert np.abs(gradient * result.W).sum() < 1e-3 * np.sum(weights * V)


@pytest.mark.slow
def test_without_room_for_gram_matrices_a_leaner_way_gets_as_far(caplog):
    V, mask = planted(3000, 2500, noise=1), seen((3000, 2500), 0.03)
    options = {"missing": "absent", "penalty": dnmf.Penalty(l2_w=1, l2_h=1), "max_iter": 30}
    with caplog.at_level(logging.INFO, "dnmf"):
        lean = dnmf.fit(stored_where(V, mask), 40, memory_limit="110MB", **options)
    assert "No room for a Gram matrix" in caplog.text
    assert lean.objective < 1.25 * dnmf.fit(stored_where(V, mask), 40, **options).objective
    with pytest.raises(dnmf.InputError, match="Raise memory_limit"):
        dnmf.fit(stored_where(V, mask), 40, memory_limit="5MB", **options)


@pytest.mark.parametrize("form", ["nan", "csr", "csc"])
def test_a_resumed_fit_is_the_same_and_other_holes_are_refused(tmp_path, form):
    _, V, mask = ratings(150, 100)
    holed, missing = FORMS[form](V * (V > 2), mask := seen(V.shape, 0.3))

    def stop(record):
        if record.iteration == 3:
            raise KeyboardInterrupt

    options = {"missing": missing, "max_iter": 8, "tol": 0}
    with pytest.raises(KeyboardInterrupt):
        dnmf.fit(holed, 4, output=tmp_path / "out", checkpoint_every=0, callback=stop, **options)
    with pytest.raises(dnmf.InputError, match="different V"):  # only zeros become holes
        dnmf.fit(FORMS[form](V, mask & (V > 2))[0], 4, output=tmp_path / "out", **options)
    resumed = dnmf.fit(holed, 4, output=tmp_path / "out", **options)
    assert_same_bits(resumed, dnmf.fit(holed, 4, **options))


@pytest.mark.parametrize("form", ["dask", "csc"])
def test_on_a_cluster(client, tmp_path, form):
    V, mask, weights = planted(noise=0.5), seen((200, 60), 0.7), random_weights((200, 60)) + 0.1
    holed, missing = FORMS[form](V, mask)
    result = dnmf.fit(holed, 5, missing=missing, entry_weights=weights, client=client)
    assert_is_a_minimum(V, weights * mask, result)
    W = result.transform(holed, entry_weights=weights[:, :1], client=client, output=tmp_path / "W")
    np.testing.assert_allclose(W.compute(), best_rows(V, mask, result.H), atol=1e-5)


def spoiled(shape, value):
    weights = np.ones(shape)
    weights.flat[-2] = value
    return weights


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"entry_weights": spoiled((200, 60), -1)}, "-1 at row 199, column 58"),
        ({"entry_weights": sp.csc_array(spoiled((200, 60), np.nan))}, "nan at row 199, column 58"),
        ({"entry_weights": spoiled((200, 1), np.inf)}, "inf at row 198"),
        ({"entry_weights": np.ones(200)}, r"shape \(1, 200\).*\(200, 1\)"),
        ({"entry_weights": 0}, "No entry of V is observed"),
        ({"missing": "absent"}, "for a sparse V"),
        ({"missing": True}, "Unknown missing"),
        ({"missing": "nan", "loss": "is"}, "missing='nan' cannot serve loss='is'"),
        ({"missing": "nan", "solver": "bpp"}, "bpp cannot serve missing"),
        ({"missing": "nan", "stop": "kkt"}, "kkt' cannot serve missing"),
        ({"missing": "nan", "balance": 1}, "balance cannot serve missing"),
    ],
)
def test_refusals_name_their_cause(options, message):
    with pytest.raises(dnmf.InputError, match=message):
        dnmf.fit(planted(), 5, **options)
