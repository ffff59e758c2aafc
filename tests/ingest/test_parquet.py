"""A Parquet table reads as the frame that it was written from."""

import json

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import dnmf
from tests.support.files import read_back

TABLE = pd.DataFrame(np.random.default_rng(0).random((12, 4)), columns=list("abcd"))
TRIPLES = pd.DataFrame(
    {"who": list("aabbc"), "what": ["x/1", "y", "x/1", "z", "y"], "n": range(1, 6)}
)
PIVOT = TRIPLES.pivot(index="who", columns="what", values="n").fillna(0)


def assert_reads_as(path, frame, **options):
    X, rows, columns = read_back(dnmf.convert(path, f"{path}.zarr", **options))
    np.testing.assert_array_equal(X, frame)
    assert (rows, columns) == (list(map(str, frame.index)), list(frame.columns))


def test_parts_are_joined_by_name_and_in_the_order_of_their_numbers(tmp_path):
    (folder := tmp_path / "parts").mkdir()
    (folder / "_SUCCESS").touch()
    for k in range(12):
        part = TABLE.iloc[k : k + 1, np.roll(range(4), k)]
        part.to_parquet(folder / f"part.{k}.parquet", index=False)
    assert_reads_as(folder, TABLE)


@pytest.mark.parametrize("columns", ["abc", "abcde"])
def test_a_part_with_other_columns_is_refused(columns, tmp_path):
    (folder := tmp_path / "parts").mkdir()
    TABLE.to_parquet(folder / "0.parquet")
    TABLE.assign(e=1.0)[list(columns)].to_parquet(folder / "1.parquet")
    with pytest.raises(dnmf.InputError, match="lacks 1 of the column names"):
        dnmf.convert(folder, tmp_path / "V")


def test_shards_of_text_keep_their_order(tmp_path):
    texts = pd.DataFrame({"id": range(12), "text": "red sky"})
    dd.from_pandas(texts, npartitions=12).to_parquet(tmp_path / "texts")
    corpus = dnmf.vectorize(tmp_path / "texts", tmp_path / "V", max_df=1.0)
    assert read_back(corpus)[1] == list(map(str, range(12)))


@pytest.mark.parametrize("by", [["who"], ["what"], ["what", "who"]])
def test_partition_columns_are_part_of_the_table(by, tmp_path):
    TRIPLES.to_parquet(tmp_path / "t", partition_cols=by)
    assert_reads_as(tmp_path / "t", PIVOT)


def test_triples_in_an_index(tmp_path):
    for levels in (["who", "what"], ["who"]):
        TRIPLES.set_index(levels).to_parquet(path := tmp_path / f"{len(levels)}.parquet")
        assert_reads_as(path, PIVOT, format="triples")
    TRIPLES.set_axis(range(5, 10)).to_parquet(tmp_path / "offset.parquet")
    assert_reads_as(tmp_path / "offset.parquet", PIVOT)


@pytest.mark.parametrize("index", [pd.RangeIndex(2001, 2013, name="year"), pd.RangeIndex(5, 29, 2)])
def test_a_range_names_the_rows(index, tmp_path):
    frame = TABLE.set_axis(index)
    frame.to_parquet(tmp_path / "t.parquet")
    assert_reads_as(tmp_path / "t.parquet", frame)
    for V in (tmp_path / "t.parquet", pa.Table.from_pandas(frame)):
        pd.testing.assert_index_equal(dnmf.fit(V, 2).to_pandas()[0].index, index)


def test_a_range_that_no_longer_fits_the_rows_is_not_used(tmp_path):
    whole = pa.Table.from_pandas(TABLE.set_axis(pd.RangeIndex(2001, 2013, name="year")))
    pq.write_table(whole.slice(6), tmp_path / "t.parquet")
    assert_reads_as(tmp_path / "t.parquet", TABLE[6:].reset_index(drop=True))


def write_delta(folder, *commits):
    (folder / "_delta_log").mkdir(parents=True)
    for name, rows in (("a", TABLE[:6]), ("b", TABLE[6:])):
        rows.assign(text="red sky").to_parquet(folder / f"{name}.parquet", index=False)
    for number, actions in enumerate(commits):
        lines = [json.dumps({action: {"path": f"{name}.parquet"}}) for action, name in actions]
        (folder / f"_delta_log/{number:020}.json").write_text("\n".join(lines))


@pytest.mark.filterwarnings("ignore:.*left out")
def test_a_delta_table_that_only_grew_is_read(tmp_path):
    write_delta(tmp_path / "t", [("add", "a")], [("add", "b")])
    assert_reads_as(tmp_path / "t", TABLE, id_column="")


@pytest.mark.parametrize("second", [[("remove", "a"), ("add", "b")], []], ids=["removed", "stray"])
def test_a_delta_table_with_stale_files_is_refused(second, tmp_path):
    write_delta(tmp_path / "t", [("add", "a")], second)
    for call, source in [
        (dnmf.convert, "t"),
        (dnmf.vectorize, "t"),
        (dnmf.vectorize, "t/*.parquet"),
    ]:
        with pytest.raises(dnmf.InputError, match="Delta table"):
            call(tmp_path / source, tmp_path / "V")


def test_dasks_own_index_does_not_hide_names_or_triples(tmp_path):
    named = TABLE.rename(index="r{}".format)
    dd.from_pandas(named.reset_index(names="name"), npartitions=3).to_parquet(tmp_path / "table")
    assert_reads_as(tmp_path / "table", named)
    dd.from_pandas(TRIPLES, npartitions=2).to_parquet(tmp_path / "triples")
    assert_reads_as(tmp_path / "triples", PIVOT)


def test_parts_with_a_range_and_with_a_stored_index(tmp_path):
    (folder := tmp_path / "parts").mkdir()
    TABLE.iloc[[0, 1, 5]].to_parquet(folder / "0.parquet")
    TABLE[6:].to_parquet(folder / "1.parquet")
    assert_reads_as(folder, TABLE.drop([2, 3, 4]))


def test_partitions_whose_role_is_a_guess_get_a_warning(tmp_path):
    pq.write_to_dataset(pa.table(TRIPLES.to_dict("list")), tmp_path / "t", partition_cols=["what"])
    with pytest.warns(UserWarning, match="'what' is taken for the rows"):
        assert_reads_as(tmp_path / "t", PIVOT.T)
    TABLE.assign(year=2020).to_parquet(tmp_path / "years", partition_cols=["year"])
    with pytest.warns(UserWarning, match="'year' is read as numbers"):
        assert_reads_as(tmp_path / "years", TABLE.assign(year=2020))
