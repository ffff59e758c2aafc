"""A column has one type, wherever its rows came from and however they were divided."""

import csv
import json
import sys
import unicodedata
from datetime import datetime, time
from decimal import Decimal
from pathlib import Path

import anndata
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import dnmf
from dnmf._metadata import columns
from dnmf._text.reading import json_records
from tests.support.processes import run

ALL = {"min_df": 1, "max_df": 1.0, "metadata": "all"}


def write_csv(path, cells, delimiter=",", header="x"):
    with open(path, "w", newline="", encoding="utf-8") as file:
        rows = [("text", header), *(("pear plum", cell) for cell in cells)]
        csv.writer(file, delimiter=delimiter).writerows(rows)
    return path


def write_parquet(path, values, **options):
    pq.write_table(pa.table({"text": ["pear plum"] * len(values), "x": values}), path, **options)
    return path


def write_json(path, spellings):
    Path(path).write_text("".join(f'{{"text": "pear plum", "x": {x}}}\n' for x in spellings))
    return path


def stored(source, **settings):
    return column_of(dnmf.vectorize(source, "V", overwrite=True, **ALL | settings))


def column_of(V):
    ((_, column),) = anndata.read_zarr(dnmf.convert(V, "copy", overwrite=True)).obs.items()
    return column


def listed(column):
    return column.astype(object).where(column.notna(), None).tolist()


@pytest.mark.parametrize(
    ("cells", "delimiter", "wanted"),
    [
        (["1,5", "10,25", "n/a"], ";", [1.5, 10.25, None]),
        (["1,5", "1,234"], ";", [1.5, 1.234]),
        (["1.234,5", "1.234", "−7"], ";", [1234.5, 1234.0, -7.0]),
        (["1,234.5", "1,234", "+7"], ";", [1234.5, 1234.0, 7.0]),
        (["1,234,567", "12,34,567", ""], ",", [1234567, 1234567, None]),
        (["1\u202f234,5", "12 345", "1'000"], ";", [1234.5, 12345.0, 1000.0]),
        (["1.234", "0.5"], ";", [1.234, 0.5]),
        (["1.234", "5"], ",", [1.234, 5.0]),
        (["inf", "#DIV/0!", "2"], ",", [np.inf, None, 2.0]),
        (["TRUE", "false", "NA"], ",", [True, False, None]),
        *(
            (cells, ",", cells)
            for cells in (["007", "12"], ["1,5", "1.5"], ["1.2.3", "1"], ["NA", "DE"])
        ),
        *((cells, ",", cells) for cells in (["192.168.100.200"], ["+41 791 234 567"])),
        (["9007199254740993", "0.5"], ",", ["9007199254740993", "0.5"]),
    ],
)
@pytest.mark.filterwarnings("error")
def test_cells(cells, delimiter, wanted):
    found = listed(stored(write_csv("a.csv", cells, delimiter)))
    assert found == wanted and list(map(type, found)) == list(map(type, wanted))


@pytest.mark.parametrize(("delimiter", "likely"), [(",", 1234), (";", 1.234)])
def test_a_mark_that_cannot_be_told_is_warned_of_and_can_be_named(delimiter, likely):
    write_csv("a.csv", ["1,234", "950"], delimiter)
    with pytest.warns(UserWarning, match="decimal="):
        assert listed(stored("a.csv")) == [likely, 950]
    assert listed(stored("a.csv", decimal=",")) == [1.234, 950]
    assert listed(stored("a.csv", decimal=".")) == [1234, 950]


def test_commas_in_a_file_of_commas_may_be_lists():
    write_csv("a.csv", ["1,2", "1,20"])
    with pytest.warns(UserWarning, match="decimal="):
        assert listed(stored("a.csv")) == [1.2, 1.2]
    assert listed(stored("a.csv", decimal=".")) == ["1,2", "1,20"]


@pytest.mark.parametrize("cell", ["1,500", "1,5"])
def test_a_merge_of_floats_with_decimal_commas_changes_no_value(cell):
    Path("text").mkdir()
    write_csv("text/0.csv", [cell], ";")
    for night in range(1, 9):
        corpus = dnmf.vectorize("text", "corpus", append=True, **ALL)
        write_parquet(f"text/{night}.parquet", [3.5, 1.234])
    assert listed(column_of(corpus)) == [1.5, *[3.5, 1.234] * 7]


NIGHTS = {
    "json and decimal commas": [(write_json, ["3.5"]), (write_csv, ["1,5"])],
    "json that commas would misread": [(write_json, ["1.234"]), (write_csv, ["1,5"])],
    "cells become text": [(write_csv, ["1.1", "1.10", "NA"]), (write_csv, ["2.0-rc"])],
    "cells stay numbers": [(write_csv, ["1", "NA"]), (write_csv, [""]), (write_csv, ["1.10"])],
    "a later decimal comma": [(write_csv, ["1.500"]), (write_csv, ["2.000,5"])],
    "truth becomes text": [(write_csv, ["TRUE", "false"]), (write_csv, ["maybe"])],
    "json becomes text": [(write_json, ["1", "1.10", "1e3"]), (write_json, ['"x"', "null"])],
    "json stays numbers": [(write_json, ["null"]), (write_json, ["1"]), (write_json, ["2.5"])],
    "parquet and cells": [(write_parquet, [0.5, 1.234]), (write_csv, ["1,5"])],
    "categories and numbers": [
        (write_parquet, [1, 2]),
        (write_parquet, pa.array(["2", "x"]).dictionary_encode()),
    ],
}
WANTED = {
    "json and decimal commas": [3.5, 1.5],
    "json that commas would misread": ["1.234", "1,5"],
    "cells become text": ["1.1", "1.10", "NA", "2.0-rc"],
    "cells stay numbers": [1.0, None, None, 1.1],
    "a later decimal comma": [1500.0, 2000.5],
    "truth becomes text": ["TRUE", "false", "maybe"],
    "json becomes text": ["1", "1.10", "1e3", "x", None],
    "json stays numbers": [None, 1.0, 2.5],
    "parquet and cells": [0.5, 1.234, 1.5],
    "categories and numbers": ["1", "2", "2", "x"],
}


@pytest.mark.parametrize("name", NIGHTS)
def test_nights_give_the_column_of_one_call(name):
    Path("text").mkdir()
    for night, (write, values) in enumerate(NIGHTS[name]):
        write(f"text/{night}.{write.__name__.removeprefix('write_')}", values)
        corpus = dnmf.vectorize("text", "corpus", append=True, **ALL)
    assert listed(column_of(corpus)) == listed(stored("text")) == WANTED[name]


def test_a_merge_of_segments_keeps_the_spelling():
    Path("text").mkdir()
    for night, cell in enumerate(["1.10"] * 8 + ["2.0-rc"]):
        write_csv(f"text/{night}.csv", [cell], header="X" if night % 2 else "x")
        corpus = dnmf.vectorize("text", "corpus", append=True, **ALL)
    assert listed(column_of(corpus)) == ["1.10"] * 8 + ["2.0-rc"]


def test_a_column_with_long_gaps_among_many_small_parts():
    records = [{"text": "pear"} | ({"x": k} if k % 30_000 > 29_990 else {}) for k in range(70_000)]
    assert listed(stored(records)) == [record.get("x") for record in records]


def test_wide_decimals_keep_their_digits():
    for scale, values, kind in [
        (0, ["1234567890123456001", "-5"], "i"),
        (0, ["1" + "0" * 30 + "1", "7"], "O"),
        (18, ["1.5", "0.10"], "f"),
        (2, ["12345678901234567.25", "12345678901234567.26"], "O"),
    ]:
        wanted = list(map(Decimal, values))
        found = stored(write_parquet("a.parquet", pa.array(wanted, pa.decimal128(38, scale))))
        assert [Decimal(str(each)) for each in found] == wanted and found.dtype.kind == kind
        assert dnmf.prepare("V", filters=[("x", ">", min(wanted))]).shape[0] == 1


def test_times_are_written_as_python_writes_them():
    rng = np.random.default_rng(0)
    for zone in (None, "UTC", "Asia/Kolkata", "America/St_Johns", "-03:00"):
        counts = rng.integers(0, 2e9, 50) * 10**6 + rng.choice([0, 1000, 7], 50)
        times = pa.array(counts, pa.timestamp("us", zone), mask=rng.random(50) < 0.1)
        wanted = [each and each.isoformat() for each in times.to_pylist()]
        assert columns.of_arrow(times).values.to_pylist() == wanted


@pytest.mark.parametrize("freq", ["Y", "Y-MAR", "Q", "Q-JUN", "M", "W", "W-WED", "D", "h", "min"])
def test_periods_are_stored_as_their_beginning(freq, groups):
    periods = pd.Series(pd.period_range("1969-11-20", periods=5, freq=freq))
    wanted = sorted(set(map(str, periods.dt.start_time.dt.to_period("Y"))))
    texts = columns.of_array(periods).values.to_pylist()
    assert list(map(pd.Timestamp, texts)) == list(periods.dt.start_time)
    assert groups(periods, freq="Y") == wanted


def test_times_that_python_or_nanoseconds_cannot_hold():
    old = pa.array([datetime(1605, 1, 16)], pa.timestamp("us"))
    write_parquet("a.parquet", old, use_deprecated_int96_timestamps=True, store_schema=False)
    assert listed(stored("a.parquet")) == ["1605-01-16T00:00:00"]
    never = pa.array([2**31 - 1, -(2**31) + 1], pa.int32()).cast(pa.date32())
    assert listed(stored(write_parquet("a.parquet", never))) == ["9999-12-31", "0001-01-01"]
    never = pa.array([2**63 - 1], pa.timestamp("us"))
    assert listed(stored(write_parquet("a.parquet", never)))[0].startswith("9999-12-31")


@pytest.mark.slow
def test_parquet_of_pandas_is_read_without_pandas():
    moment = pd.Timestamp(1_700_000_000_123_456_789)
    values = {"text": "pear", "at": moment, "month": pd.Period("2020-01"), "of": [[moment]]}
    pd.DataFrame(values, [moment]).to_parquet("a.parquet")
    program = (
        "from importlib.machinery import PathFinder as finder\n"
        "find = finder.find_spec\n"
        "finder.find_spec = lambda name, *more: None if name == 'pandas' else find(name, *more)\n"
        f"import dnmf; dnmf.vectorize('a.parquet', 'V', **{ALL})"
    )
    done = run(sys.executable, "-c", program)
    assert done.returncode == 0, done.stderr
    obs = anndata.read_zarr("V").obs
    assert (obs["at"].iloc[0], obs["month"].iloc[0]) == (moment.isoformat(), "2020-01")


def test_the_views_of_polars_at_any_depth():
    size = pl.Series(["l", "s"] * 50, dtype=pl.Enum(["s", "m", "l"]))
    text = "pear plum".ljust(100_000)
    frame = pl.DataFrame(
        {"text": text, "size": size, "tags": [["a"]] * 100, "o": [{"a": "b"}] * 100}
    )
    frame.write_ipc("a.arrow")
    obs = anndata.read_zarr(dnmf.vectorize("a.arrow", "V", **ALL)).obs
    assert obs.iloc[-1].tolist() == ["s", '["a"]', '{"a": "b"}']
    assert list(obs["size"].cat.categories) == ["s", "m", "l"]


@pytest.mark.parametrize("kind", ["parquet", "feather"])
def test_a_stored_range_of_pandas_gives_the_ids_unless_rows_were_dropped(kind):
    frame = pd.DataFrame({"text": ["pear"] * 3}, pd.RangeIndex(100, 106, 2))
    table = pa.Table.from_pandas(frame)
    for rows, wanted in [(table, ["100", "102", "104"]), (table[1:], ["a:1", "a:2"])]:
        with (pq.ParquetWriter if kind == "parquet" else pa.ipc.new_file)("a", rows.schema) as file:
            file.write_table(rows)
        assert (
            list(dnmf.prepare(dnmf.vectorize("a", "V", overwrite=True, **ALL)).row_names) == wanted
        )


@pytest.mark.parametrize(
    "spellings",
    [
        ["1", "null", "-20"],
        ["1", "1.10", "-Infinity", "1E400"],
        ["9007199254740993", "0.5"],
        ["18446744073709551616", "1"],
        ['"caf\\u00e9"', "null", '""'],
        ["null", "null"],
        ["true", "NaN"],
    ],
)
def test_the_compiled_parser_gives_the_columns_of_python(spellings, monkeypatch):
    wanted = stored(write_json("a.jsonl", spellings))
    monkeypatch.setattr(json_records, "SMALL_BYTES", 0)
    pd.testing.assert_series_equal(stored("a.jsonl"), wanted)


def test_json_that_python_cannot_parse_stays_text():
    values = ["9" * 5000, "[" * 995 + "]" * 995, "1"]
    assert listed(stored(write_json("a.jsonl", values))) == values


def test_ordered_categories_keep_their_order(groups, passing):
    bands = pd.cut(pd.Series([50, 3, 7]), [0, 5, 10, 100])
    assert groups(bands) == ["(0, 5]", "(5, 10]", "(10, 100]"]
    assert passing(bands, ">", bands[1]) == [0, 2]
    with pytest.raises(dnmf.InputError, match="none of the column's categories"):
        passing(bands, ">", "large")
    assert passing(pd.Categorical([3, 1, 2], [3, 2, 1], ordered=True), ">=", 2) == [1, 2]
    latest_first = ["2024-02", "2024-01"]
    assert groups(pd.Series(pd.Categorical(latest_first, latest_first, True))) == latest_first
    for sizes in (["low", "high"], ["low", "mid", "high"]):
        frame = pd.DataFrame({"text": "pear", "x": pd.Categorical(sizes, sizes, ordered=True)})
        corpus = dnmf.vectorize(frame, "corpus", append=True, **ALL)
    assert list(column_of(corpus).cat.categories) == ["low", "mid", "high"]
    assert dnmf.prepare(corpus, filters=[("x", ">=", "mid")]).shape[0] == 3


def test_two_unicode_forms_are_one_name(groups, passing):
    names = [unicodedata.normalize(form, "Genève") for form in ("NFC", "NFD")]
    for values in ([*names, "Bern"], pd.Series([*names, "Bern"], dtype="category")):
        assert groups(values) == ["Bern", names[0]]
        assert passing(values, "==", names[1]) == passing(values, "in", names[:1]) == [0, 1]
    assert listed(stored(write_csv("a.csv", ["a"], header=names[1]), metadata=names[:1])) == ["a"]


def test_a_column_answers_to_any_case_and_continues_across_shards():
    Path("text").mkdir()
    for header in ("NEWS DESK", "news_desk"):
        write_csv(f"text/{header}.csv", ["a", "b"], header=header)
    assert listed(stored("text", metadata=["News Desk"])) == ["a", "b", "a", "b"]
    result = dnmf.fit(dnmf.prepare("V", filters=[("news-desk", "==", "a")]), 1)
    assert list(result.prevalence("News Desk").index) == ["a"]
    assert result.top_documents(1, metadata=["News Desk"])[0][0]["metadata"] == {"News Desk": "a"}
    assert '"column":"NEWS DESK"' in result.report(by="news desk").html


def test_filters_on_other_kinds_of_value(passing):
    assert passing([time(9), time(17)], ">", time(12)) == [1]
    assert passing([Decimal("0.10"), Decimal("0.20")], "<=", Decimal("0.10")) == [0]
    assert passing([2**53, 2**53 + 1], "==", 2**53 + 1) == [1]
    assert passing(np.uint8([1, 200]), "<", 300) == passing(np.uint8([1, 200]), ">", -1) == [0, 1]
    assert passing([True, False], "==", True) == passing(["1,5", "10,5"], "<", 2) == [0]
    assert passing(["a", None, "b"], "in", ["a", None]) == [0, 1]
    with pytest.raises(dnmf.InputError, match="compares with numbers, and that column holds text"):
        passing(["1", "x"], "<", 2)
    with pytest.warns(UserWarning, match="are not numbers, such as 'about 1'"):
        assert passing(["1", "about 1", "2", "3"], "<", 2) == [0]


def test_a_last_row_of_totals_is_no_document():
    Path("a.csv").write_text("id,text,x\na,pear,1.5\nTotal,pear,2\nTotal,,3.5\n")
    with pytest.warns(UserWarning, match="line 4: the row 'Total' is left out"):
        assert listed(stored("a.csv")) == [1.5, 2]


def test_large_floats_have_labels_that_differ(command):
    frame = pd.DataFrame({"text": "pear plum", "x": 1_700_000_000.0 + np.arange(3)})
    dnmf.fit(dnmf.vectorize(frame, "V", **ALL), 1, output="topics")
    assert "1700000002 100" in command("topics", "topics", "--prevalence", "x")[1]


def test_a_reading_touches_only_its_column():
    frame = pd.DataFrame({"text": "pear plum", "year": [1, 2], "remark": "a"})
    result = dnmf.fit(dnmf.vectorize(frame, "V", **ALL), 1)
    Path("V/obs/remark/zarr.json").write_text(json.dumps({}))
    assert dnmf.prepare("V", filters=[("year", "==", 1)]).shape[0] == 1
    assert list(result.prevalence("year").index) == [1, 2]
