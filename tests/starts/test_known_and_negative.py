"""`fixed` and `allow_negative`."""

import numpy as np
import pandas as pd
import pytest
import scipy.optimize
import scipy.sparse as sp

import dnmf
from dnmf._solvers import SOLVERS
from tests.support.matrices import assert_same_bits, true_error

ALTERNATING = [name for name in SOLVERS if name != "direct-pg"]


def mixture(n=150, m=60):
    rng = np.random.default_rng(0)
    W, H = (rng.gamma(1, 1, shape) * (rng.random(shape) < 0.6) for shape in [(n, 4), (4, m)])
    return W @ H, H


@pytest.mark.parametrize(
    "options",
    [
        *({"solver": name} for name in ALTERNATING),
        *({"init": name} for name in ("random", "sample")),
        {"n_init": 3},
        {"loss": "kl"},
        {"missing": "nan"},
        {"entry_weights": np.ones((150, 60))},
    ],
    ids=lambda options: str(options)[:30],
)
@pytest.mark.parametrize("form", [np.asarray, sp.csc_array])
def test_fixed_rows_keep_their_place_and_bits_and_the_rest_is_found(options, form):
    V, H = mixture()
    known = H[[3, 1]] / 1000
    result = dnmf.fit(form(V), 4, fixed=known, **options)
    np.testing.assert_array_equal(result.H[:2], known)
    assert true_error(V, result) == pytest.approx(result.relative_error, abs=1e-6)
    assert result.relative_error < 0.02 and result.weights[2] >= result.weights[3]


def test_all_fixed_is_a_solve_even_for_fewer_rows_than_components():
    V, H = mixture()
    V = (V[:2] + 0.5).astype(np.float32)
    result = dnmf.fit(V, 4, fixed=H)
    np.testing.assert_array_equal(result.H, H)
    np.testing.assert_allclose(result.W, [scipy.optimize.nnls(H.T, v)[0] for v in V], atol=1e-8)
    assert result.converged and result.n_iter == 0


def test_a_fixed_component_that_is_not_in_the_data_stays():
    V, _ = mixture()
    V[:, :5] = 0
    foreign = (np.arange(60) < 5) * 1.0
    result = dnmf.fit(V, 5, fixed=foreign)
    np.testing.assert_array_equal(result.H[0], foreign)
    assert not result.W[:, 0].any() and result.relative_error < 0.01


def test_fixed_is_matched_by_name_from_python_and_the_command_line(tmp_path, command):
    V, H = mixture()
    names = [f"c{k}" for k in range(60)]
    known = pd.DataFrame(H[:2], columns=names).iloc[:, ::-1]
    result = dnmf.fit(frame := pd.DataFrame(V, columns=names), 4, fixed=known)
    np.testing.assert_array_equal(result.H[:2], H[:2])
    with pytest.warns(UserWarning, match="lacks 1 of V's columns, such as 'c59'"):
        dnmf.fit(frame, 4, fixed=known.iloc[:, 1:])
    result.save(tmp_path / "earlier")
    known.to_csv(tmp_path / "known.csv", index=False)
    for source in ("earlier", "known.csv"):
        flags = "-r", 5, "--fixed", tmp_path / source, "-o", tmp_path / "out", "--overwrite"
        assert command("fit", dnmf.convert(frame, tmp_path / f"v-{source}"), *flags)[0] == 0
        np.testing.assert_array_equal(dnmf.load(tmp_path / "out").H[:2], H[:2])


def test_fixed_resumes_on_a_cluster_and_is_part_of_the_identity(client, tmp_path):
    V, H = mixture(60, 150)
    options = {"tol": 0, "client": client, "inner_solves": "workers"}
    dnmf.fit(V, 4, fixed=H[:1], max_iter=3, output=tmp_path / "out", **options)
    with pytest.raises(dnmf.InputError, match="different fixed"):
        dnmf.fit(V, 4, fixed=H[1:2], max_iter=6, output=tmp_path / "out", **options)
    resumed = dnmf.fit(V, 4, fixed=H[:1], max_iter=6, output=tmp_path / "out", **options)
    assert_same_bits(resumed, dnmf.fit(V, 4, fixed=H[:1], max_iter=6, **options))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"fixed": np.ones((5, 60))}, "more than r=4"),
        ({"fixed": np.ones((2, 59))}, "60 columns and fixed has 59"),
        ({"fixed": -np.eye(60)[3:4]}, "fixed has -1 at row 0, column 3"),
        ({"fixed": np.ones(60), "solver": "direct-pg"}, "fixed needs an alternating solver"),
        ({"fixed": np.ones(60), "balance": 1}, "balance cannot serve fixed"),
        ({"allow_negative": True, "loss": "kl"}, "allow_negative cannot serve loss='kl'"),
    ],
)
def test_refusals_name_their_cause(options, message):
    with pytest.raises(dnmf.InputError, match=message):
        dnmf.fit(mixture()[0], 4, **options)


@pytest.mark.parametrize(
    "options",
    [
        *({"solver": name} for name in SOLVERS),
        {"init": "sample"},
        {"init": "random"},
        {"missing": "nan"},
    ],
    ids=str,
)
def test_noise_below_zero_is_fitted_with_less_bias_than_after_clipping(options):
    truth, _ = mixture(400, 200)
    V = truth + np.random.default_rng(1).normal(0, 3, truth.shape)
    result = dnmf.fit(V, 4, allow_negative=True, **options)
    assert min(result.W.min(), result.H.min()) >= 0
    assert result.relative_error == pytest.approx(true_error(V, result))
    assert true_error(truth, result) < 0.8 * true_error(truth, dnmf.fit(V.clip(0), 4))


def test_negative_entries_in_files_and_in_transform(tmp_path):
    V = mixture()[0] - 0.1
    np.savetxt(path := tmp_path / "spectra.csv", V, delimiter=",")
    for source in (V, path):
        with pytest.raises(dnmf.InputError, match="allow_negative=True"):
            dnmf.fit(source, 4)
    result = dnmf.fit(path, 4, allow_negative=True)
    best = [scipy.optimize.nnls(result.H.T, v)[0] for v in V]
    np.testing.assert_allclose(result.transform(V), best, atol=1e-7)
