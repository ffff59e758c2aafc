import datetime
import tracemalloc
from dataclasses import replace

import anndata
import dask.array as da
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import dnmf
from tests.support.matrices import planted
from tests.support.subjects import in_reverse, row_shares, topic_of, vectorized


def assert_means_by(found, result, groups):
    wanted = (
        row_shares(result)
        .groupby(groups.set_axis(result.to_pandas()[0].index), dropna=False, observed=True)
        .mean()
    )
    assert list(map(str, found.index.dropna())) == list(map(str, wanted.index.dropna()))
    assert found.index.isna().tolist() == wanted.index.isna().tolist()
    np.testing.assert_allclose(found, wanted, atol=1e-6)


@pytest.mark.parametrize(
    ("by", "freq", "groups"),
    [
        ("region", None, lambda column: column),
        ("year", None, lambda column: column),
        ("year", 2, lambda column: column // 2 * 2),
        ("year", "Y", lambda column: column),
        ("score", None, lambda column: column),
        ("score", 0.25, lambda column: column // 0.25 / 4),
        ("date", None, pd.to_datetime),
        *(
            ("date", freq, lambda column, unit=unit: pd.to_datetime(column).dt.to_period(unit))
            for freq, unit in {"YE": "Y", "Q": "Q", "month": "M", "W": "W", "D": "D"}.items()
        ),
    ],
)
def test_it_equals_pandas_with_the_missing_values_last(result, frame, by, freq, groups):
    found = result.prevalence(by, freq=freq)
    assert_means_by(found, result, groups(frame[by]))
    assert found.index.name == by and pd.isna(found.index[-1])
    assert list(found.columns) == list(result.ids)


def test_under_kl_the_shares_are_of_expected_counts(frame, tmp_path):
    frame = frame.assign(text=["", *frame["text"][1:]])  # a row with no topic counts nowhere
    result = dnmf.fit(vectorized(frame, tmp_path / "V", weighting="counts"), 3, loss="kl")
    found = result.prevalence("region")
    result.W[0] = 0  # for the oracle; the fit leaves it just above zero
    assert_means_by(found, result, frame["region"])
    assert found[topic_of(result, "bird")].idxmax() == "north"


@pytest.fixture(scope="module")
def small():
    return dnmf.fit(planted(6, 5, 2, noise=3), 2)


def test_dates_in_every_form_fall_into_periods_of_utc(small):
    dates = [
        "2020-12-31T23:30:00-05:00",
        "2021-03",
        datetime.date(1500, 7, 1),
        np.datetime64("2020-06-01"),
        "",
        "unknown",
    ]
    with pytest.warns(UserWarning, match="1 values of 'group' are not dates.*such as 'unknown'"):
        found = small.prevalence(dates, freq="Y")
    assert list(map(str, found.index)) == ["1500", "2020", "2021", "NaT"]
    np.testing.assert_allclose(found.loc["2021"], row_shares(small)[:2].mean())
    assert list(small.prevalence(dates[:2] * 3, freq="10Y").index.year) == [2020]


@pytest.mark.parametrize("zone", [None, "Asia/Tokyo"])
@pytest.mark.parametrize("freq", ["W", "D", "h"])
def test_the_timestamps_of_pandas(small, zone, freq):
    times = pd.Series(pd.date_range("2024-01-07 05:00", periods=6, freq="11h", tz=zone))
    periods = pd.to_datetime(times, utc=True).dt.tz_localize(None).dt.to_period(freq)
    assert_means_by(small.prevalence(times, freq=freq), small, periods)


def test_a_column_that_changes_its_type_between_nights(frame, tmp_path):
    years = ([1999, 2011] * 100, [None] * 200, ["1999", "2011", "2012", "unknown"] * 50)
    for night, values in enumerate(years):
        texts = frame[["id", "text"]][200 * night :][:200].assign(year=values)
        corpus = vectorized(texts, tmp_path / "corpus", append=True)
        result = dnmf.fit(corpus, 2, max_iter=2)
        if night == 1:
            assert list(result.prevalence("year").index[:2]) == [1999, 2011]
    assert list(result.prevalence("year").index[:-1]) == ["1999", "2011", "2012", "unknown"]
    for freq in (10, "10Y"):
        with pytest.warns(UserWarning, match="50 values of 'year' are not numbers"):
            found = result.prevalence("year", freq=freq)
        assert list(map(str, found.index[:-1])) == ["1990", "2010"]
    assert "2010 to 2019" in result.report(freq=10).html


def test_categories_keep_their_order_and_mixed_values_do_not_fail(small):
    sizes = pd.Series(pd.Categorical(["s", "l", "m", "s", None, "l"], ["s", "m", "l", "xl"]))
    assert list(small.prevalence(sizes).index[:3]) == ["s", "m", "l"]
    assert list(small.prevalence([2, "b", 10, "a", 2, 2]).index) == [2, 10, "a", "b"]
    assert list(small.prevalence([True, False] * 3).index) == [False, True]
    assert list(small.prevalence([0.3, 0.1 + 0.2, 0.39] * 2, freq=0.1).index) == [0.3]


def test_a_given_matrix_or_series_is_matched_by_its_row_names(result, folder, frame):
    wanted = result.prevalence("region")
    cells = anndata.read_zarr(folder / "V")
    more = cells[:5].copy()
    more.obs_names = list("abcde")
    shuffled = anndata.concat([more, in_reverse(folder / "V")])
    pd.testing.assert_frame_equal(result.prevalence("region", shuffled), wanted)
    series = frame.set_index("id")["region"].sample(frac=1, random_state=0)
    pd.testing.assert_frame_equal(result.prevalence(series), wanted)
    with pytest.raises(dnmf.InputError, match="V lacks 5 of the row names"):
        result.prevalence("region", anndata.concat([more, cells[5:]]))
    with pytest.raises(dnmf.InputError, match="the result lacks 5 of the row names"):
        result.prevalence("region", anndata.concat([more, cells[50:]]))


@pytest.mark.parametrize("is_named", [True, False])
def test_a_given_matrix_may_be_some_of_the_fitted_rows(frame, tmp_path, is_named):
    source = frame if is_named else frame.drop(columns="id")
    V = dnmf.vectorize(source, tmp_path / "V", metadata=["region"])
    result = dnmf.fit(V, 3)
    rows = np.random.default_rng(0).permutation(len(frame))[:100]
    some = dnmf.prepare(V, rows=rows)
    assert_means_by(
        result.prevalence("region", some),
        replace(result, W=result.W[rows], row_names=None),
        frame["region"].iloc[rows],
    )
    leaders = rows[result.W[rows].argmax(axis=0)]
    wanted = frame["id"].iloc[leaders] if is_named else leaders
    assert [own[0] for own in result.top_documents(1, V=some)] == list(wanted)


def test_rows_that_share_an_id_are_told_apart_or_refused(frame, tmp_path):
    twice = frame.assign(id=np.arange(len(frame)) % 300, half=np.arange(len(frame)) // 300)
    V = dnmf.vectorize(twice, tmp_path / "V", metadata=["half"])
    second = dnmf.prepare(V, filters=[("half", "==", 1)])
    assert list(dnmf.fit(second, 2).prevalence("half", V).index) == [1]
    with pytest.raises(dnmf.InputError, match=r"1 time\(s\) in V and 2 in the result"):
        dnmf.fit(V, 2).prevalence("half", second)
    with pytest.warns(UserWarning, match="Several rows are named"):
        dnmf.fit(V, 2).prevalence("half", in_reverse(V))


@pytest.mark.parametrize(
    ("by", "freq", "message"),
    [
        ("regio", None, "no column 'regio'. It has: 'date', "),
        ("region", "Y", "is for dates, and the column 'region' holds values such as 'south'"),
        ("year", "M", "Give numbers a bin's width"),
        ("date", 10, "Give dates a period"),
        ("date", "fortnight", "freq must be"),
        ("score", 0, "freq must be a finite number above 0"),
        (["region", "year"], None, "600 rows and by has 2"),
        (3, None, "by must be the name of a column"),
    ],
)
def test_refusals_name_the_remedy(result, by, freq, message):
    with pytest.raises(dnmf.InputError, match=message):
        result.prevalence(by, freq=freq)


def test_a_matrix_without_metadata_says_how_to_keep_some(small):
    with pytest.raises(dnmf.InputError, match=r"no metadata.*vectorize\(metadata=\)"):
        small.prevalence("year", planted(6, 5, 2))


def test_columns_with_more_values_than_are_counted(small):
    n = 80_000
    rng = np.random.default_rng(0)
    large = replace(small, W=rng.random((n, 2)))
    times = pd.Series(pd.Timestamp("2020") + pd.to_timedelta(rng.integers(1e8, size=n), "s"))
    found = large.prevalence(times.dt.strftime("%Y-%m-%dT%H:%M:%SZ"), freq="M")
    assert_means_by(found, large, times.dt.to_period("M"))
    amounts = pd.Series(rng.normal(size=n)).where(np.arange(n) % 9 > 0)
    assert_means_by(large.prevalence(amounts, freq=0.5), large, amounts // 0.5 / 2)


def test_a_lazy_w_is_never_held_whole(small):
    n, r = 150_000, 200
    W = da.random.default_rng(0).random((n, r), chunks=(5000, r)).astype(np.float32)
    large = replace(small, W=W, H=np.ones((r, 5)), weights=np.ones(r))
    groups = np.arange(n) // 70_000
    tracemalloc.start()
    try:
        found = large.prevalence(groups)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < W.nbytes * 0.6
    last = W[140_000:].compute(scheduler="sync")
    np.testing.assert_allclose(found.loc[2], (last.T / last.sum(axis=1)).mean(axis=1), rtol=1e-4)


def test_the_plot_has_lines_for_dates_and_a_heat_map_for_categories(result):
    ax = replace(result, _ids=(7, 2, 0)).plot_prevalence("date", freq="Y", components=[0])
    np.testing.assert_allclose(
        ax.lines[0].get_ydata(), 100 * result.prevalence("date", freq="Y")[2][:4]
    )
    assert "rows without it" in ax.get_xlabel() and len(ax.lines) == 1
    ax = result.plot_prevalence("region")
    np.testing.assert_allclose(ax.images[0].get_array().T, 100 * result.prevalence("region"))
    assert [label.get_text() for label in ax.get_xticklabels()] == ["north", "south", "missing"]
    plt.close("all")
