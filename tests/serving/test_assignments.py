"""Each document's topics as a long table, and the leading documents of each group."""

import json

import duckdb
import numpy as np
import pandas as pd
import pytest

import dnmf
from tests.support.matrices import planted
from tests.support.prose import nested_prose
from tests.support.subjects import articles, in_reverse, row_shares, vectorized
from tests.support.text import documents

COLUMNS = ["document", "topic", "name", "rank", "share"]


@pytest.fixture(scope="module")
def frame():
    frame = articles()
    frame.loc[7, "text"] = ""
    return frame.assign(Name="theirs")


@pytest.fixture(scope="module")
def folder(frame, tmp_path_factory):
    folder = tmp_path_factory.mktemp("assignments")
    dnmf.fit(vectorized(frame, folder / "V"), 5, output=folder / "topics")
    return folder


@pytest.fixture
def result(folder):
    return dnmf.load(folder / "topics")


def wide(table):
    return table.pivot(index="document", columns="topic", values="share").fillna(0)


@pytest.mark.parametrize("loss", ["frobenius", "kl"])
def test_the_rows_are_the_largest_shares_in_order(folder, loss):
    result = dnmf.fit(folder / "V", 5, loss=loss)
    table = result.assignments(2)
    shares = row_shares(result).astype(np.float32)
    wanted = [
        (name, topic, rank, share)
        for name, row in shares.drop("d7").iterrows()
        for rank, (topic, share) in enumerate(row[row > 0].nlargest(2).items(), 1)
    ]
    assert list(table) == COLUMNS
    assert table[["document", "rank"]].values.tolist() == [[x[0], x[2]] for x in wanted]
    np.testing.assert_allclose(table["share"], [x[3] for x in wanted], rtol=1e-4)
    clear = table["share"].to_numpy() > 1e-3
    assert table["topic"][clear].tolist() == np.array([x[1] for x in wanted])[clear].tolist()
    assert table["name"].tolist() == [result.names[topic] for topic in table["topic"]]


@pytest.mark.parametrize("output", ["topics.parquet", "topics.csv", "parts/"])
def test_sql_finds_the_prevalence_of_edited_topics(result, tmp_path, output):
    edited = result.edit(names={1: '=1+1, "one"'}, merge=[[1, 3]], hide=[4])
    assert edited.assignments(9, metadata="all", output=f"{tmp_path}/{output}") is None
    path = f"{tmp_path}/{output}{'*.parquet' * output.endswith('/')}"
    found = duckdb.sql(
        f"""select region, topic, sum(share) / any_value(documents) as share from '{path}'
        join (select region, count(distinct document) as documents from '{path}' group by 1)
        using (region) group by 1, 2"""
    ).df()
    wanted = edited.prevalence("region").loc[["north", "south"]]
    found = found.pivot(index="region", columns="topic", values="share").fillna(0)
    np.testing.assert_allclose(found[wanted.columns], wanted, atol=1e-5)
    names = duckdb.sql(f"select distinct name, Name_ from '{path}' where topic = 1").fetchall()
    assert names == [("'" * output.endswith(".csv") + '=1+1, "one"', "theirs")]
    with pytest.raises(dnmf.InputError, match="overwrite"):
        edited.assignments(output=f"{tmp_path}/{output}")


def test_metadata_is_that_of_the_document_in_any_order_of_v(result, frame, folder):
    for V in (None, in_reverse(folder / "V")):
        table = result.assignments(1, metadata=["year", "score"], V=V).set_index("document")
        wanted = frame.set_index("id").loc[table.index]
        np.testing.assert_array_equal(table["year"].astype(float), wanted["year"].astype(float))
        np.testing.assert_array_equal(table["score"], wanted["score"])
        assert (
            table["topic"].tolist() == row_shares(result).loc[table.index].idxmax(axis=1).tolist()
        )


def test_an_areas_share_is_the_sum_of_its_leaves(tmp_path):
    V = dnmf.vectorize(nested_prose()[0], tmp_path / "V", weighting="topics")
    tree = dnmf.hierarchy(V, (3, 9))
    leaves = wide(tree.assignments(9))
    summed = leaves.T.groupby(pd.Series(tree.parents, tree.ids)).sum().T
    np.testing.assert_allclose(wide(tree.level(0).assignments(3)), summed, atol=1e-5)


def test_numbers_stay_numbers():
    V = planted(50, 8, 2)
    assert dnmf.fit(V, 2).assignments(1)["document"].tolist() == list(range(50))
    labelled = pd.DataFrame(V, index=np.arange(50) * 7 + 100)
    assert dnmf.fit(labelled, 2).assignments(1)["document"].tolist() == list(labelled.index)


def test_workers_write_many_rows_with_their_metadata(tmp_path, client):
    n = 150_000
    texts = np.resize(documents(60, 0, ["fruit", "tree"]), n)
    frame = pd.DataFrame({"id": np.arange(n) + 5, "text": [x[:30] for x in texts], "k": range(n)})
    V = dnmf.vectorize(frame, tmp_path / "V", metadata=["k"])
    dnmf.fit(V, 2, output=tmp_path / "topics")
    result = dnmf.load(tmp_path / "topics", memory_limit="1MB")
    result.assignments(1, metadata=["k"], output=f"{tmp_path}/parts/", client=client)
    query = f"select count(*), max(abs(document - k - 5)) from '{tmp_path}/parts/*.parquet'"
    assert duckdb.sql(query).fetchall() == [(n, 0)]
    assert len(list((tmp_path / "parts").glob("*.parquet"))) > 1


def test_the_command_and_its_refusals(command, folder, result, tmp_path):
    export = "export", folder / "topics", "--what", "assignments"
    lines = command(*export, "--top", 1, "--metadata", "region")[1].splitlines()
    assert lines[0] == ",".join([*COLUMNS, "region"]) and len(lines) == 600
    assert lines[1].startswith(f"d0,{row_shares(result).iloc[0].idxmax()},")
    for flags, cause in (
        (["--by", "year"], "--by goes with --what prevalence or documents"),
        (["--metadata", "colour"], "no column 'colour'"),
        (["--top", 0], "positive integer"),
        (["--matrix", folder / "V"], "only for metadata"),
    ):
        code, _, errors = command(*export, *flags, "-o", tmp_path / "table.parquet")
        assert code == 2 and cause in errors and not list(tmp_path.iterdir())


def test_each_night_publishes_the_table_and_the_model(command, frame, tmp_path):
    (tmp_path / "text").mkdir()
    job = "discover", tmp_path / "text", "-r", 3, "-o", tmp_path / "out", "--log-format", "json"
    assert "must end in" in command(*job, "--assignments", tmp_path / "topics.xlsx")[2]
    for night, rows in enumerate((frame[:400], frame[400:])):
        rows.to_json(tmp_path / f"text/{night}.jsonl", orient="records", lines=True)
        code, summary, _ = command(*job, "--assignments", tmp_path / "topics.parquet")
        table = pd.read_parquet(tmp_path / "topics.parquet")
        assert code == 0 and table["document"].nunique() == rows.index[-1] and "region" in table
        ids = json.loads(summary.splitlines()[-1])["ids"]
        assert dnmf.load_model(tmp_path / "out/model.dnmf").ids == ids


@pytest.mark.parametrize("by, freq", [("date", "Y"), ("region", None), ("score", 0.5)])
def test_the_leaders_of_each_group(result, frame, folder, by, freq):
    keys = {
        "date": pd.to_datetime(frame["date"]).dt.to_period("Y"),
        "region": frame["region"],
        "score": frame["score"] // 0.5 * 0.5,
    }[by]
    W = pd.DataFrame(result.W, frame["id"])
    for V in (None, in_reverse(folder / "V")):
        found = result.top_documents(3, by=by, freq=freq, distinct=False, V=V)
        assert len(found[0]) == len(result.prevalence(by, freq=freq))
        for key, rows in W.groupby(keys.to_numpy()):
            for topic, weights in rows.items():
                assert found[topic][key] == list(weights[weights > 0].nlargest(3).index)


def test_a_groups_leaders_are_distinct_and_are_exported(frame, tmp_path, command):
    copies = frame[:40].assign(id=[f"c{k}" for k in range(40)], text="moss1 moss2 moss3", year=2030)
    others = frame[:3].assign(id=list("xyz"), text=["moss1 moss4", "moss2 moss5", "moss4 moss5"])
    rows = pd.concat([frame, copies, others.assign(year=2030)], ignore_index=True)
    V = vectorized(rows, tmp_path / "V")
    result = dnmf.fit(V, 4, output=tmp_path / "topics")
    moss = next(k for k, name in enumerate(result.names) if "moss" in name)
    by_year = result.top_documents(3, by="year", metadata=["year"])[moss]
    assert {each["name"] for each in by_year[2030]} == {"c0", "x", "y"}
    assert {each["metadata"]["year"] for each in by_year[2030]} == {2030}
    flags = "--what", "documents", "--by", "year", "--top", 3, "-o", tmp_path / "leaders.csv"
    assert command("export", tmp_path / "topics", *flags)[0] == 0
    table = pd.read_csv(tmp_path / "leaders.csv").query(f"component == {moss} and year == 2030")
    assert table["row"].tolist() == [each["name"] for each in by_year[2030]]
    with pytest.raises(dnmf.InputError, match="go with by"):
        result.top_documents(freq="Y")


def test_groups_may_be_given_as_values():
    V = planted(90, 8, 2)
    result, groups = dnmf.fit(V, 2), np.arange(90) % 3
    found = result.top_documents(1, by=groups)
    assert found[1] == {k: [k + 3 * result.W[k::3, 1].argmax()] for k in range(3)}


def test_typed_dates_are_timestamps_for_sql(frame, tmp_path):
    days = pd.to_datetime(frame["date"])
    typed = frame.assign(
        day=days, moment=(days + pd.Timedelta(hours=1)).dt.tz_localize("Asia/Tokyo")
    )
    dnmf.discover(typed, 3, output=tmp_path / "out", assignments=tmp_path / "out/table.parquet")
    table = pd.read_parquet(tmp_path / "out/table.parquet").query("rank == 1")
    wanted = typed.set_index("id").loc[table["document"]]
    np.testing.assert_array_equal(table["day"], wanted["day"])
    np.testing.assert_array_equal(table["moment"], wanted["day"] - pd.Timedelta(hours=8))
    assert table["date"].tolist() == wanted["date"].tolist()


def test_a_job_replaces_only_its_own_and_refuses_before_any_work(command, frame, tmp_path):
    (tmp_path / "text").mkdir()
    frame.to_parquet(tmp_path / "text/a.parquet")
    (tmp_path / "parts").mkdir()
    for name in ("mine.parquet", "parts/part-00000.parquet"):
        frame.to_parquet(tmp_path / name)
    frame.to_csv(tmp_path / "mine.csv")
    np.save(tmp_path / "V.npy", planted())
    before = {path: path.stat().st_size for path in tmp_path.rglob("*")}
    for text, path, cause in (
        ("text", "text/table.parquet", "among the text"),
        ("text/*.parquet", "text/table.parquet", "among the text"),
        ("text/a.parquet", "text/a.parquet", "among the text"),
        ("text", "mine.parquet", "no table of assignments"),
        ("text", "mine.csv", "no table of assignments"),
        ("text", "parts", "no table of assignments"),
        ("text", "nowhere/table.csv", "does not exist"),
    ):
        with pytest.raises(dnmf.InputError, match=cause):
            dnmf.discover(tmp_path / text, 3, output=tmp_path / "out", assignments=tmp_path / path)
    with pytest.raises(dnmf.InputError, match="among the text"):
        folders = [tmp_path / "parts", tmp_path / "text"]
        dnmf.discover(folders, 3, output=tmp_path / "out", assignments=tmp_path / "text/table.csv")
    job = "fit", tmp_path / "V.npy", "-r", 2, "-o", tmp_path / "out"
    assert "that vectorize wrote" in command(*job, "--model", tmp_path / "model")[2]
    assert before == {path: path.stat().st_size for path in tmp_path.rglob("*")}
    for path in ("table.csv", "new/") * 2:
        assert command(*job, "--assignments", f"{tmp_path}/{path}")[0] == 0
