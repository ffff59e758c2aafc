"""An index comes back as it came in."""

import datetime
import decimal

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from pandas.testing import assert_index_equal

import dnmf
from tests.support.matrices import planted

V = planted(6, 6, 2) + 0.1
DAYS = pd.date_range("2020-03-27", periods=6, name="day")
INDEXES = {
    "integers": pd.Index([100, 7, -3, 2**60 + 1, 5, 5], name="id"),
    "small integers": pd.Index(np.arange(6, dtype=np.uint8)[::-1]),
    "nullable": pd.Index([1, 2, None, 4, 5, 6], dtype="Int64"),
    "floats": pd.Index([0.1, 1 / 3, 1e-30, np.nan, 2.0, np.inf]),
    "float32": pd.Index(np.linspace(400, 401, 6, dtype=np.float32), name="nm"),
    "booleans": pd.Index([True, False] * 3),
    "days": DAYS,
    "nanoseconds": pd.DatetimeIndex(["2020-01-01 00:00:00.000000001", None, *DAYS[:4]]),
    "zoned": DAYS.tz_localize("Europe/Berlin"),
    "offset": DAYS.tz_localize(datetime.timezone(datetime.timedelta(hours=5.5))),
    "seconds": DAYS.as_unit("s"),
    "durations": pd.timedelta_range("1s", periods=6, freq="90ms"),
    "weeks": pd.period_range("2020-01", periods=6, freq="W"),
    "fiscal quarters": pd.period_range("2020-01", periods=6, freq="Q-MAR", name="quarter"),
    "intervals": pd.interval_range(0.5, 6.5, 6, closed="left"),
    "categories": pd.CategoricalIndex(list("bcabca"), list("cbad"), ordered=True),
    "bins": pd.CategoricalIndex(pd.cut(np.arange(6), 3)),
    "dates": pd.Index(DAYS.date),
    "decimals": pd.Index([decimal.Decimal(k) / 10 for k in range(6)]),
    "mixed": pd.Index([1, "1", 2.5, "nan", (1, "a"), "None"]),
    "named text": pd.Index(["007", "nan", "None", "", "a", "b"], name="code"),
    "named count": pd.RangeIndex(6, name="position"),
    "levels": pd.MultiIndex.from_product([["n", "s"], DAYS[:3], [1.5]], names=["at", "day", None]),
}


@pytest.mark.parametrize("kind", INDEXES)
def test_through_a_fit_and_a_stored_result(tmp_path, kind):
    index = INDEXES[kind]
    result = dnmf.fit(pd.DataFrame(V, index, index), 2, max_iter=1)
    result.save(tmp_path / "saved")
    for each in (result, dnmf.load(tmp_path / "saved")):
        W, H = each.to_pandas()
        assert_index_equal(W.index, index, exact=True)
        assert_index_equal(H.columns, index, exact=True)
        assert list(map(str, each.to_xarray().indexes["row"])) == list(map(str, index))
    assert kind == "named count" or list(result.row_names) == list(map(str, index))


@pytest.mark.parametrize("kind", ["integers", "zoned", "fiscal quarters", "levels"])
def test_through_convert_an_output_and_parquet(tmp_path, command, kind):
    index = INDEXES[kind]
    store = dnmf.convert(pd.DataFrame(V, columns=index), tmp_path / "V", transpose=True)
    dnmf.fit(store, 2, output=tmp_path / "out")
    assert command("export", tmp_path / "out", "--what", "W", "-o", tmp_path / "W.parquet")[0] == 0
    table = pd.read_parquet(tmp_path / "W.parquet")
    assert_index_equal(table.index, index)
    assert list(table) == ["row", "component_0", "component_1"]
    assert kind == "levels" or list(table["row"]) == list(index)
    assert xr.open_zarr(tmp_path / "out", consolidated=False).W.shape == (6, 2)


@pytest.mark.parametrize("kind", ["integers", "days", "levels"])
@pytest.mark.parametrize("way", ["parquet", "dask", "series", "dask series"])
def test_from_other_sources(tmp_path, kind, way):
    index = INDEXES[kind]
    frame, texts = pd.DataFrame(V, index, list("abcdef")), pd.Series(["oak elm", "ash"] * 3, index)
    if way.startswith("dask") and kind == "levels":
        pytest.skip("Dask has no MultiIndex")
    if way == "parquet":
        frame.to_parquet(frame := tmp_path / "V.parquet")
    elif way == "dask":
        frame = dd.from_pandas(frame, 2, sort=False)
    else:
        texts = texts if way == "series" else dd.from_pandas(texts, 2, sort=False)
        frame = dnmf.vectorize(texts, tmp_path / "V")
    assert_index_equal(dnmf.fit(frame, 2).to_pandas()[0].index, index)


def test_xarray_aligns_with_what_it_gave(tmp_path):
    array = xr.DataArray(V, {"day": DAYS, "nm": INDEXES["float32"]}, name="V")
    array.to_zarr(tmp_path / "V", consolidated=False)
    for source in (array, tmp_path / "V"):
        dataset = dnmf.fit(source, 2).to_xarray().swap_dims(row="day", column="nm")
        assert (array - dataset.W @ dataset.H).shape == (6, 6)


def test_a_filtered_series_keeps_its_index_and_a_whole_one_has_none(tmp_path):
    texts = pd.Series(["oak elm", "ash yew"] * 4)
    for number, (series, index) in enumerate(
        [(texts[2:], range(2, 8)), (texts.iloc[[0, 1, 3, 6]], [0, 1, 3, 6])]
    ):
        result = dnmf.fit(dnmf.vectorize(series, tmp_path / str(number)), 2)
        assert list(result.to_pandas()[0].index) == list(index)
    for number, series in enumerate([texts, dd.from_pandas(texts, 2)], 2):
        assert dnmf.fit(dnmf.vectorize(series, tmp_path / str(number)), 2).row_names is None
