"""Whatever has labels is matched by them."""

import anndata
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
import xarray

import dnmf
from tests.support.matrices import assert_same_bits, assert_same_product, planted

V = planted(40, 12, 2)
NAMED = pd.DataFrame(V).rename(index="r{}".format, columns="c{}".format)
FRAMES = pytest.mark.parametrize("frame", [NAMED, pd.DataFrame(V)], ids=["named", "numbered"])
RNG = np.random.default_rng(0)
ROWS, COLUMNS = RNG.permutation(40), RNG.permutation(12)


@FRAMES
def test_weights_starts_and_known_components_in_another_order(frame):
    weights = frame * 0 + RNG.uniform(0.1, 3, V.shape)
    W, H = frame.iloc[:, :2].set_axis([0, 1], axis=1) + 1, frame[:2].set_axis([0, 1]) + 1
    same_things = [
        ("entry_weights", weights, weights.iloc[ROWS, COLUMNS]),
        ("entry_weights", weights.iloc[:, :1], weights.iloc[ROWS, :1]),
        ("entry_weights", weights.iloc[0], weights.iloc[0, COLUMNS]),
        ("entry_weights", weights.iloc[0], xarray.DataArray(weights.iloc[0, COLUMNS])),
        ("fixed", H[:1], H.iloc[:1, COLUMNS]),
        ("init", (W, H), (W.iloc[ROWS], H.iloc[::-1, COLUMNS])),
    ]
    for name, ordered, shuffled in same_things:
        one, other = (dnmf.fit(frame, 2, max_iter=3, **{name: x}) for x in (ordered, shuffled))
        assert_same_bits(one, other)


def test_weights_that_lack_a_name_are_refused():
    with pytest.raises(dnmf.InputError, match=r"entry_weights lacks 1 of the column names .*c11"):
        dnmf.fit(NAMED, 2, entry_weights=pd.Series(1.0, [*NAMED.columns[:-1], "other"]))


@FRAMES
def test_columns_in_another_order_also_after_a_save(frame, tmp_path):
    result = dnmf.fit(frame, 2, output=tmp_path / "out")
    for model in (result, dnmf.load(tmp_path / "out")):
        np.testing.assert_allclose(model.transform(frame.iloc[:, COLUMNS]), result.transform(V))


def test_predict_tells_integer_labels_from_positions(recwarn):
    frame = pd.DataFrame(V, range(1, 41), range(1, 13))
    result = dnmf.fit(frame, 2)
    fitted = result.W @ result.H
    np.testing.assert_allclose(
        result.predict([1, 40], [4, 12], by="label"), fitted[[0, 39], [3, 11]]
    )
    np.testing.assert_allclose(result.predict(1, 4, by="position"), fitted[1, 4])
    assert not recwarn
    with pytest.warns(UserWarning, match='by="label"'):
        np.testing.assert_allclose(result.predict(1, 4), fitted[1, 4])


@pytest.mark.parametrize("options", [{"missing": "nan"}, {"loss": "kl"}], ids=["ridge", "kl"])
def test_unknown_columns_change_nothing(options, tmp_path):
    frame = NAMED.where(RNG.random(V.shape) < 0.4) if "missing" in options else NAMED
    frame = frame.dropna(how="all")
    result = dnmf.fit(frame, 2, **options)
    for name, X in (("same", frame), ("wider", frame.assign(new=5.0))):
        result.transform(X, output=tmp_path / name)
    same, wider = dnmf.load(tmp_path / "same"), dnmf.load(tmp_path / "wider")
    np.testing.assert_allclose(wider.W, same.W, atol=1e-9)
    assert wider.objective == pytest.approx(same.objective)
    assert wider.relative_error == pytest.approx(same.relative_error)


def test_absent_on_a_dense_v_is_refused_as_in_fit():
    result = dnmf.fit(sp.csr_array(V), 2, missing="absent")
    with pytest.raises(dnmf.InputError, match="for a sparse V"):
        result.transform(V, missing="absent")


def test_text_with_another_weighting_gets_a_warning(tmp_path):
    texts = ["pear plum fig", "plum fig lime", "oak elm ash", "elm ash yew"] * 2
    result = dnmf.fit(dnmf.vectorize(texts, tmp_path / "old"), 2)
    with pytest.warns(UserWarning, match="like="):
        result.transform(dnmf.vectorize(texts, tmp_path / "new", weighting="counts"))


def test_the_weights_of_a_cube_follow_its_dimensions_and_coordinates():
    cube = xarray.DataArray(V.reshape(5, 8, 12), {"y": range(5), "x": range(8), "band": range(12)})
    weights = cube.copy(data=RNG.uniform(0.1, 3, cube.shape))
    turned = weights[::-1].transpose("x", "band", "y")
    assert_same_bits(*(dnmf.fit(cube, 2, entry_weights=x, max_iter=3) for x in (weights, turned)))


def test_weights_as_an_anndata():
    weights = NAMED + 1
    given = weights, anndata.AnnData(weights.iloc[ROWS])
    assert_same_bits(*(dnmf.fit(NAMED, 2, entry_weights=x, max_iter=3) for x in given))


def test_partitions_of_a_dask_frame_with_their_columns_in_another_order(tmp_path):
    NAMED[:20].to_csv(tmp_path / "0.csv", index=False)
    NAMED.iloc[20:, COLUMNS].to_csv(tmp_path / "1.csv", index=False)
    assert_same_product(dnmf.fit(dd.read_csv(tmp_path / "*.csv"), 2), dnmf.fit(NAMED, 2))


@pytest.mark.parametrize(
    "X", [xarray.DataArray(NAMED), pd.DataFrame(V)], ids=["xarray", "numbered"]
)
def test_an_estimator_puts_columns_back_in_order(X):
    model = dnmf.NMF(2).fit(X)
    shuffled = X.iloc[:, COLUMNS] if isinstance(X, pd.DataFrame) else X[:, COLUMNS]
    np.testing.assert_allclose(model.transform(shuffled), model.transform(X))
