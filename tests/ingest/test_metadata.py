"""What stands beside the text or the numbers is kept, and a result takes raw text."""

import datetime
import json
import pickle
import shutil
import tempfile

import anndata
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest

import dnmf

TEXTS = ["pear plum fig", "plum fig lime", "oak elm ash", "elm ash yéw"]
FRAME = pd.DataFrame(
    {
        "text": TEXTS,
        "year": pd.array([1999, None, 2001, 2002], "Int64"),
        "score": [0.5, 1.0, np.nan, 2.0],
        "is_new": pd.array([True, False, None, True], "boolean"),
        "code": ["007", None, "12", "9"],
    }
)


@pytest.fixture(autouse=True)
def in_a_new_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def obs_of(source, **settings):
    dnmf.vectorize(source, "V.zarr", min_df=1, overwrite=True, **settings)
    return anndata.read_zarr("V.zarr").obs


def listed(column):
    return column.astype(object).where(column.notna(), None).tolist()


def saved(kind):
    if kind == "frame":
        return FRAME
    if kind == "dask":
        return dd.from_pandas(FRAME, npartitions=2)
    if kind == "jsonl":
        FRAME.to_json("a.jsonl", orient="records", lines=True)
    else:
        getattr(FRAME, f"to_{kind}")(f"a.{kind}", index=False)
    return f"a.{kind}"


@pytest.mark.parametrize("kind", ["frame", "dask", "jsonl", "csv", "parquet"])
def test_types_and_missing_values_survive(kind, compiled_however_small):
    obs = obs_of(saved(kind), metadata="all", excerpts=10)
    assert list(obs) == ["year", "score", "is_new", "code", "excerpt"]
    assert [obs[name].dtype.kind for name in ("year", "score", "is_new")] == ["i", "f", "b"]
    for name in FRAME.columns[1:]:
        assert listed(obs[name]) == listed(FRAME[name])
    assert list(obs["excerpt"]) == [text[:10] for text in TEXTS]
    assert list(obs_of(saved(kind), metadata=["score"])) == ["score"]
    with pytest.raises(dnmf.InputError, match="no column 'yaer'"):
        obs_of(saved(kind), metadata=["yaer"])


def test_categories_dates_and_lists():
    party = pd.Categorical(["b", None, "a", "b"], ["b", "a", "c"], ordered=True)
    day = datetime.date(2020, 2, 29)
    FRAME.assign(party=party, day=day, tags=[["x", "y"]] * 4).to_parquet("a.parquet")
    obs = obs_of("a.parquet", metadata=["party", "day", "tags"])
    assert listed(obs["party"]) == ["b", None, "a", "b"]
    assert obs["party"].cat.ordered
    assert obs.iloc[0].tolist()[1:] == ["2020-02-29", '["x", "y"]']


def test_a_type_that_changes_late_and_a_name_that_is_a_path(tmp_path):
    (tmp_path / "c").mkdir()
    records = [{"n": 1}, {"n": 2.5, "../x": True}, {"meta": {"year": 1999}}]
    for k, record in enumerate(records):
        (tmp_path / f"c/{k}.jsonl").write_text(json.dumps({"text": TEXTS[k], **record}))
    with pytest.warns(UserWarning, match="stored as"):
        obs = obs_of("c", metadata=["n", "../x", "meta.year"])
    assert {name: listed(obs[name]) for name in obs} == {
        "n": [1.0, 2.5, None],
        "_._x": [None, True, None],
        "meta.year": [None, None, 1999],
    }


@pytest.mark.parametrize("kind", ["memory", "h5ad", "zarr"])
@pytest.mark.parametrize("transpose", [False, True])
def test_convert_keeps_an_anndatas_tables(kind, transpose):
    obs = FRAME[["year", "score", "is_new"]].assign(kind=pd.Categorical(["a", None, "b", "a"]))
    obs.index = list("wxyz")
    source = anndata.AnnData(np.ones((4, 2)), obs, pd.DataFrame({"gene": ["p", "q"]}, ["0", "1"]))
    if kind != "memory":
        getattr(source, f"write_{kind}")(f"a.{kind}")
    for _ in range(2):  # overwriting knows these columns as its own
        given = source if kind == "memory" else f"a.{kind}"
        dnmf.convert(given, "V.zarr", transpose=transpose, overwrite=True)
    found = anndata.read_zarr("V.zarr")
    found = found.T if transpose else found
    pd.testing.assert_frame_equal(found.obs, obs, check_index_type=False)
    assert list(found.var["gene"]) == ["p", "q"]


@pytest.mark.parametrize("kind", ["frame", "csv", "parquet"])
def test_convert_keeps_a_tables_text_columns(kind):
    table = pd.DataFrame({"a": [1.0, 2], "b": [3.0, 4], "site": ["north", "south"]}, ["p", "q"])
    if kind != "frame":
        getattr(table, f"to_{kind}")(f"a.{kind}")
    with pytest.warns(UserWarning, match="as metadata"):
        dnmf.convert(table if kind == "frame" else f"a.{kind}", "V.zarr")
    found = anndata.read_zarr("V.zarr")
    assert (found.shape, found.obs["site"].to_dict()) == ((2, 2), {"p": "north", "q": "south"})


@pytest.fixture
def result():
    dnmf.vectorize(TEXTS * 2, "V.zarr", ngram_range=(1, 2), sublinear_tf=True)
    return dnmf.fit("V.zarr", 2, output="result")


def test_a_result_stands_for_its_matrix(result):
    wanted = anndata.read_zarr("V.zarr").to_df()[:4]
    result.save("saved")
    for like in (result, "result", dnmf.load("saved"), pickle.loads(pickle.dumps(result))):
        dnmf.vectorize(TEXTS, "new.zarr", like=like, overwrite=True)
        pd.testing.assert_frame_equal(anndata.read_zarr("new.zarr").to_df(), wanted)


def test_transform_takes_raw_text(result, tmp_path):
    wanted = result.transform("V.zarr")[:4]
    (tmp_path / "lines.txt").write_text("\n".join(TEXTS), "utf-8")
    files = [saved(kind) for kind in ("jsonl", "csv", "parquet")]
    for source in (TEXTS, iter(TEXTS), FRAME["text"], FRAME, "lines.txt", *files):
        np.testing.assert_allclose(result.transform(source), wanted, atol=1e-5)
    renamed = FRAME.rename(columns={"text": "story"})
    np.testing.assert_allclose(result.transform(renamed, text_column="story"), wanted, atol=1e-5)
    anndata.read_zarr("V.zarr").to_df()[:4].to_csv("matrix.csv")
    np.testing.assert_allclose(result.transform("matrix.csv"), wanted, atol=1e-5)
    cells = anndata.read_zarr("V.zarr").to_df()[:4].rename("d{}".format).stack()
    cells.rename_axis(["document", "term"]).rename("value").to_csv("triples.csv")
    np.testing.assert_allclose(result.transform("triples.csv"), wanted, atol=1e-5)
    shutil.make_archive("matrix", "zip", "V.zarr")
    np.testing.assert_allclose(result.transform("matrix.zip")[:4], wanted, atol=1e-5)
    assert not result.transform(["unknown words"]).any()


def test_a_few_texts_need_no_store_and_give_the_same_bits(result, monkeypatch):
    through_a_store = result.transform(iter(TEXTS))
    monkeypatch.setattr(tempfile, "TemporaryDirectory", None)
    for source in (TEXTS, FRAME["text"], FRAME):
        np.testing.assert_array_equal(result.transform(source), through_a_store)


def test_no_texts_give_no_rows(result):
    for nothing in ([], iter(()), FRAME[:0], FRAME["text"][:0]):
        assert result.transform(nothing).shape == (0, 2)
    with pytest.raises(dnmf.InputError, match="no documents"):
        result.transform([], output="new.zarr")


def test_raw_text_on_a_cluster(result, client):
    found = result.transform(dd.from_pandas(FRAME, npartitions=2), client=client)
    np.testing.assert_allclose(found, result.transform("V.zarr")[:4], atol=1e-5)


def test_raw_text_needs_a_vocabulary():
    with pytest.raises(dnmf.InputError, match="no vocabulary"):
        dnmf.fit(np.ones((4, 3)), 1).transform(TEXTS)


def test_the_commands(result, command):
    flags = ("--metadata", "year,code", "--excerpts", "4", "--like", "result")
    command("vectorize", saved("jsonl"), "new.zarr", *flags)
    assert list(anndata.read_zarr("new.zarr").obs) == ["year", "code", "excerpt"]
    command("transform", "result", "a.jsonl", "--text-column", "text", "-o", "W.csv")
    W = pd.read_csv("W.csv", index_col=0)
    assert list(W.index) == [f"a.jsonl:{k}" for k in (1, 2, 3, 4)]
    np.testing.assert_allclose(W, result.transform(TEXTS), atol=1e-5)
