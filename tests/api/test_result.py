import json

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
import xarray
import zarr
from scipy.optimize import nnls

import dnmf
from tests.support.matrices import assert_same_bits, planted

FRAME = pd.DataFrame(planted(), [f"d{i}" for i in range(200)], [f"t{j}" for j in range(60)])


@pytest.fixture(scope="module")
def result():
    return dnmf.fit(FRAME, 5)


def test_save_and_load(result, tmp_path):
    result.save(tmp_path / "out")
    loaded = dnmf.load(tmp_path / "out")
    assert_same_bits(loaded, result)
    for name in ("relative_error", "objective", "stop_reason", "settings", "history", "n_iter"):
        assert getattr(loaded, name) == getattr(result, name)
    assert loaded.top_terms() == result.top_terms()
    with pytest.raises(dnmf.InputError, match="overwrite"):
        result.save(tmp_path / "out")
    dnmf.fit(FRAME.to_numpy(), 2).save(tmp_path / "out", overwrite=True)
    assert dnmf.load(tmp_path / "out").row_names is None


def test_zarr_and_xarray_open_a_result(result, tmp_path):
    result.save(tmp_path / "out")
    np.testing.assert_array_equal(zarr.open(tmp_path / "out")["H"][:], result.H)
    opened = xarray.open_zarr(tmp_path / "out", consolidated=False)
    np.testing.assert_array_equal(opened.W.sel(row="d7"), result.W[7])


@pytest.mark.parametrize("harm", ["delete", "flip"])
def test_a_lost_or_damaged_chunk_is_an_error(result, harm, tmp_path):
    result.save(tmp_path / "out")
    chunk = tmp_path / "out/W/c/0/0"
    data = bytearray(chunk.read_bytes())
    data[len(data) // 2] ^= 1
    chunk.unlink() if harm == "delete" else chunk.write_bytes(data)
    with pytest.raises(dnmf.InputError, match="damaged"):
        dnmf.load(tmp_path / "out")


def test_a_newer_format_is_refused_by_name(result, tmp_path):
    result.save(tmp_path / "out")
    metadata = json.loads((tmp_path / "out/zarr.json").read_text())
    metadata["attributes"]["dnmf"]["format"] = 99
    (tmp_path / "out/zarr.json").write_text(json.dumps(metadata))
    with pytest.raises(dnmf.InputError, match=r"version 99.*Upgrade"):
        dnmf.load(tmp_path / "out")


@pytest.mark.parametrize("form", [np.asarray, sp.csr_array, sp.csc_array])
@pytest.mark.parametrize("rows", [1, 90])
def test_transform_equals_scipys_nnls(result, form, rows):
    new = planted(rows, seed=5, noise=1)
    expected = [nnls(result.H.T, row)[0] for row in new]
    np.testing.assert_allclose(result.transform(form(new)), expected, atol=1e-8)


def test_transform_matches_columns_by_name(result):
    new = FRAME.iloc[:9, :9:-1].assign(unknown=5.0)
    aligned = new.reindex(columns=FRAME.columns, fill_value=0).to_numpy()
    np.testing.assert_allclose(result.transform(new), result.transform(aligned), atol=1e-8)
    assert not result.transform(np.zeros((2, 60))).any()
    with pytest.raises(dnmf.InputError, match="59 columns"):
        result.transform(np.ones((2, 59)))
    with pytest.raises(dnmf.InputError, match="shares no column name"):
        result.transform(FRAME.T)


def test_top_terms_and_labelled_tables(result):
    W, H = result.to_pandas()
    assert result.top_terms(4) == [list(row.nlargest(4).index) for _, row in H.iterrows()]
    assert result.top_documents(3) == [list(W[k].nlargest(3).index) for k in W]
    assert result.to_xarray().H.sel(column="t3", component=1) == result.H[1, 3]


def test_distinctive_terms_pass_over_one_that_is_common_everywhere():
    H = np.array([[50.0, 9, 5, 0, 0, 0], [100, 0, 0, 10, 18, 0]])
    W = np.random.default_rng(0).gamma(1, 1, (30, 2))
    columns = ["the", "cat", "dog", "bond", "tax", "unused"]
    result = dnmf.fit(pd.DataFrame(W @ H, columns=columns), 2, loss="kl", fixed=H)
    assert result.top_terms(2) == [["the", "cat"], ["the", "tax"]]
    assert result.top_terms(2, by="distinctive") == [["cat", "dog"], ["tax", "bond"]]
    with pytest.raises(dnmf.InputError, match="distinctive"):
        result.top_terms(by="rare")


def test_transform_warns_of_text_that_was_not_vectorized_alike(tmp_path):
    texts = ["red green", "green blue", "blue red", "red green blue", "sky"]
    result = dnmf.fit(dnmf.vectorize(texts, tmp_path / "old"), 2)
    with pytest.warns(UserWarning, match="--like"):
        result.transform(dnmf.vectorize(["red", "green"], tmp_path / "new", min_df=1))


def test_a_penalty_that_leaves_nothing_warns():
    with pytest.warns(UserWarning, match="Every component is zero"):
        dnmf.fit(np.eye(4), 2, penalty=dnmf.Penalty(l1_w=100, l1_h=100))
