import dask.array as da
import numpy as np
import pandas as pd
import pytest
import scipy.optimize
import scipy.sparse as sp

import dnmf
from tests.support.matrices import planted, product


@pytest.fixture(scope="module")
def frame():
    return pd.DataFrame(planted(), [f"r{k}" for k in range(200)], [f"c{k}" for k in range(60)])


@pytest.fixture(scope="module")
def result(frame):
    return dnmf.fit(frame, 5)


def test_predict_takes_positions_and_names_and_lazy_factors(result, tmp_path):
    result.save(tmp_path / "result")
    lazy, whole = dnmf.load(tmp_path / "result", memory_limit="1kB"), product(result)
    assert isinstance(lazy.W, da.Array)
    for each in (result, lazy):
        np.testing.assert_allclose(
            each.predict([9, 0, 9], [1, -1, 5]), whole[[9, 0, 9], [1, -1, 5]]
        )
        np.testing.assert_allclose(each.predict("r7", range(60)), whole[7])
        assert each.predict(3, "c4") == pytest.approx(whole[3, 4])
        assert each.predict([], []).shape == (0,)


@pytest.mark.parametrize(
    ("pair", "message"),
    [
        ((200, 0), "no row 200"),
        ((0, "x"), "no column named 'x'"),
        ((0.5, 0), "no row named '0.5'"),
        (([1, 2], [1, 2, 3]), "pair up"),
    ],
)
def test_predict_refuses(result, pair, message):
    with pytest.raises(dnmf.InputError, match=message):
        result.predict(*pair)


def test_absent_columns_warn_with_their_share_or_are_left_out(frame, result, recwarn):
    part, H = frame.iloc[:20, :45], result.H
    W = result.transform(part, missing="nan")
    assert not recwarn
    np.testing.assert_allclose(W, [scipy.optimize.nnls(H[:, :45].T, v)[0] for v in part.values])
    with pytest.warns(UserWarning, match=f"{100 * H[:, 45:].sum() / H.sum():.3g}% of H's weight"):
        W = result.transform(part)
    padded = np.pad(part.values, ((0, 0), (0, 15)))
    np.testing.assert_allclose(W, [scipy.optimize.nnls(H.T, v)[0] for v in padded], atol=1e-9)


def test_transform_writes_a_w_that_is_too_large_for_memory(result, tmp_path):
    V, output = da.from_array(planted(40_000), (1000, 60)), tmp_path / "new.zarr"
    W = result.transform(V, output=output, memory_limit="16MB")
    assert isinstance(W, da.Array)
    np.testing.assert_allclose(W.compute(), result.transform(V), atol=1e-9)
    np.testing.assert_array_equal(dnmf.load(output).W, W)
    with pytest.raises(dnmf.InputError, match="overwrite"):
        result.transform(V, output=output)


def test_the_command_line_takes_holes_and_weights(frame, tmp_path, command):
    holed = frame.mask(np.random.default_rng(0).random(frame.shape) < 0.2)
    holed.to_csv(table := tmp_path / "v.csv")
    np.save(tmp_path / "w.npy", weights := np.arange(1.0, 61)[None])
    flags = "--missing", "nan", "--entry-weights", tmp_path / "w.npy"
    assert command("fit", table, "-r", 5, "-o", tmp_path / "out", *flags)[0] == 0
    expected = dnmf.fit(holed, 5, missing="nan", entry_weights=weights)
    assert dnmf.load(tmp_path / "out").objective == pytest.approx(expected.objective)
    assert command("transform", tmp_path / "out", table, "-o", tmp_path / "W.zarr", *flags)[0] == 0
    stored = dnmf.load(tmp_path / "W.zarr")
    assert list(stored.row_names) == list(frame.index)
    assert stored.objective == pytest.approx(expected.objective, rel=0.01)
    assert "Gram matrices" in command("info", table, "-r", 5, "--missing", "nan")[1]


@pytest.mark.parametrize("loss", ["kl", "is", 0.5, 1.5, 3])
@pytest.mark.parametrize("form", [np.asarray, sp.csc_array])
def test_transform_separates_overlapping_peaks(loss, form):
    x, centres = np.linspace(0, 1, 60), np.linspace(0.2, 0.8, 5)[:, None]
    H = np.exp(-(((x - centres) / 0.15) ** 2)) + 1e-3
    W = np.random.default_rng(0).gamma(0.5, 1, (40, 5))
    result = dnmf.fit(form(W @ H), 5, fixed=H, loss=loss)
    assert result.converged and result.passes < 10
    for solved in (result.W, result.transform(form(W @ H))):
        assert np.linalg.norm(solved - W) < 1e-3 * np.linalg.norm(W)


def test_the_scale_of_known_components_does_not_change_the_fit():
    rng = np.random.default_rng(0)
    H = rng.gamma(0.7, 1, (4, 30)) + 0.02
    V = sp.csr_array(rng.gamma(0.7, 1, (70, 4)) @ H * (rng.random((70, 30)) < 0.45))
    plain, shares = (dnmf.fit(V, 4, missing="absent", fixed=x) for x in (H, H / H.sum(1)[:, None]))
    np.testing.assert_allclose(shares.W @ shares.H, plain.W @ plain.H, rtol=1e-6)
    np.testing.assert_allclose(shares.transform(V), shares.W, rtol=1e-6, atol=1e-9)
