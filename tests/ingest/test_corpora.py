"""Corpora as they are published."""

import gzip
import io
import json
import os
import tarfile
import zipfile
from pathlib import Path

import anndata
import dask.dataframe as dd
import pandas as pd
import pyarrow as pa
import pyarrow.feather
import pyarrow.parquet as pq
import pytest

import dnmf
from dnmf._text import parts

pytestmark = pytest.mark.usefixtures("compiled_however_small")

TEXTS = ["pear plum, fig", 'plum "fig" lime', "oak elm ash", "elm ash yéw"]
WORDS = [
    ["fig", "pear", "plum"],
    ["fig", "lime", "plum"],
    ["ash", "elm", "oak"],
    ["ash", "elm", "yéw"],
]
IDS = list("abcd")
TABLE = pd.DataFrame({"id": IDS, "text": TEXTS})
RECORDS = TABLE.to_dict("records")
LINES = TABLE.to_json(orient="records", lines=True)


@pytest.fixture(autouse=True)
def in_a_new_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def write(path, content):
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    Path(path).write_bytes(content.encode() if isinstance(content, str) else content)
    return path


def read(source, **settings):
    dnmf.vectorize(source, "V.zarr", min_df=1, max_df=1.0, overwrite=True, **settings)
    return anndata.read_zarr("V.zarr")


def words_of(V):
    return [list(V.var_names[row.indices]) for row in V.X]


def assert_whole(V, ids=IDS):
    assert words_of(V) == WORDS
    assert ids is None or list(V.obs_names) == ids


def arrow_bytes(write_table, table=None):
    sink = io.BytesIO()
    write_table(table or pa.Table.from_pylist(RECORDS), sink)
    return sink.getvalue()


def as_stream(table, sink):
    with pa.ipc.new_stream(sink, table.schema) as writer:
        writer.write_table(table, max_chunksize=3)


def wet(kind="conversion"):
    records = [("warcinfo", "info", "software: a crawler")]
    records += [(kind, *pair) for pair in zip(IDS, TEXTS, strict=True)]
    return b"".join(
        f"WARC/1.0\r\nWARC-Type: {kind}\r\nWARC-Record-ID: {name}\r\n"
        f"Content-Length: {len(text.encode())}\r\n\r\n{text}\r\n\r\n".encode()
        for kind, name, text in records
    )


def archive(kind, members):
    sink = io.BytesIO()
    if kind == "zip":
        with zipfile.ZipFile(sink, "w", zipfile.ZIP_DEFLATED) as out:
            for name, content in members.items():
                out.writestr(name, content)
        return sink.getvalue()
    with tarfile.open(fileobj=sink, mode=f"w:{kind}") as out:
        for name, content in members.items():
            entry = tarfile.TarInfo(f"./{name}")
            entry.size = len(content)
            out.addfile(entry, io.BytesIO(content))
    return sink.getvalue()


CONTENTS = {
    "JSON Lines": LINES,
    "an array": json.dumps(RECORDS),
    "a spread array": json.dumps(RECORDS, indent=2),
    "spread objects": "\n".join(json.dumps(record, indent=2) for record in RECORDS),
    "CSV": TABLE.to_csv(index=False),
    "TSV": TABLE.to_csv(index=False, sep="\t"),
    "Spark's CSV": TABLE.to_csv(index=False).replace('""fig""', '\\"fig\\"'),
    "Parquet": arrow_bytes(pq.write_table),
    "Feather": arrow_bytes(pyarrow.feather.write_feather),
    "an Arrow stream": arrow_bytes(as_stream),
    "WET": wet(),
    "WikiExtractor": "".join(
        f'<doc id="{name}" url="u" title="A &quot;b&quot;">\n{text}\n</doc>\n'
        for name, text in zip(IDS, TEXTS, strict=True)
    ),
}


@pytest.mark.parametrize("kind", CONTENTS)
def test_the_content_tells_the_format(kind):
    content = Path(write("dump_00", CONTENTS[kind])).read_bytes()
    assert_whole(read("dump_00"))
    assert_whole(read(write("dump.gz", gzip.compress(content))))
    assert_whole(read(write("dump.zip", archive("zip", {"inner": content}))))
    write("folder/AA/wiki_00", content)
    assert_whole(read("folder"))


@pytest.mark.parametrize("kind", ["zip", "gz", ""])
def test_an_archive_is_read_as_its_folder(kind):
    files = {f"news/{name}.txt": text.encode() for name, text in zip(IDS, TEXTS, strict=True)}
    assert_whole(read(write("files", archive(kind, files))), list(files))
    first, *rest = LINES.encode().splitlines(keepends=True)
    shards = {"p-10.jsonl": b"".join(rest), "p-2.jsonl": first, "README.md": b"About it"}
    with pytest.warns(UserWarning, match="README"):
        assert_whole(read(write("shards", archive(kind, shards))))
    with pytest.raises(dnmf.InputError, match="truncated"):
        read(write("cut", archive(kind, files)[:-40] if kind else archive(kind, files)[:1540]))


@pytest.mark.parametrize("kind", ["json", "csv"])
def test_dasks_shards_in_their_natural_order(kind):
    frame = pd.concat([TABLE] * 3, ignore_index=True).assign(id=range(12))
    getattr(dd.from_pandas(frame, npartitions=12), f"to_{kind}")("shards")
    write("shards/12.part", "")
    with pytest.warns(UserWarning, match=r"empty file.*12\.part"):
        V = read("shards")
    assert (list(V.obs_names), words_of(V)) == (list(map(str, range(12))), WORDS * 3)


def test_a_data_set_that_hugging_face_saved():
    write("set/train/data-00000-of-00001.arrow", CONTENTS["an Arrow stream"])
    for name in ("dataset_dict.json", "train/dataset_info.json", "train/state.json"):
        write(f"set/{name}", '{"splits": ["train"]}')
    with pytest.warns(UserWarning, match="skipped 3"):
        assert_whole(read("set"))


def test_a_json_file_for_each_document_and_linked_folders():
    for k, record in enumerate(RECORDS):
        write(
            f"{'corpus/a' if k < 2 else 'elsewhere'}/{k}.json", json.dumps(record, indent=k or None)
        )
    os.symlink("../elsewhere", "corpus/b")
    os.symlink("../corpus", "elsewhere/back")
    assert_whole(read("corpus"))


NESTED = [{"page": {"title": t.split()[0], "body": {"raw": t.partition(" ")[2]}}} for t in TEXTS]


@pytest.mark.parametrize("kind", ["jsonl", "parquet", "dicts", "frame"])
def test_nested_and_joined_text(kind):
    source = {
        "jsonl": lambda: write("a.jsonl", "\n".join(map(json.dumps, NESTED))),
        "parquet": lambda: write("a.pq", arrow_bytes(pq.write_table, pa.Table.from_pylist(NESTED))),
        "dicts": lambda: NESTED,
        "frame": lambda: pd.DataFrame(NESTED),
    }[kind]()
    assert_whole(read(source, text_column=["page.title", "page.body.raw"]), None)
    with pytest.raises(dnmf.InputError, match=r"no column 'page\.bdy'"):
        read(source, text_column="page.bdy")


@pytest.mark.parametrize("encoding", [None, "cp1252"])
def test_binary_text(encoding):
    table = pa.table(
        {
            "id": pa.array(IDS, pa.binary()),
            "text": [text.encode(encoding or "utf-8") for text in TEXTS],
        }
    )
    path = write("a.parquet", arrow_bytes(pq.write_table, table))
    assert_whole(read(path, encoding=encoding))
    if encoding:
        with pytest.raises(dnmf.InputError, match=r"row 4.*encoding"):
            read(path)


def test_csv_without_a_header():
    path = write("train", TABLE.assign(id=[1, 2, 1, 3]).to_csv(index=False, header=False))
    with pytest.raises(dnmf.InputError, match="position"):
        read(path)
    for position in (1, "1"):
        assert_whole(read(path, text_column=position), [f"train:{k}" for k in (1, 2, 3, 4)])


def test_prose_that_begins_like_data_stays_prose():
    write("notes/a.txt", "{braces} and plums\n")
    write("notes/b.txt", "[1] pears\n")
    write("notes/c.txt", "text, figs and limes\nelm, ash\n")
    assert list(read("notes").obs_names) == ["a.txt", "b.txt", "c.txt"]


def test_records_without_text_and_half_an_emoji():
    more = '{"id": "e"}\n{"id": "f", "text": NaN}\n{"id": "g", "text": "fig \\ud83d"}\n'
    with pytest.warns(UserWarning, match="no terms"):
        V = read(write("a.jsonl", LINES + more), tokenizer=str.split)
    assert words_of(V)[4:] == [[], [], ["fig", "\ufffd"]]


@pytest.mark.parametrize(
    "content, settings, cause",
    [
        ('<mediawiki xmlns="x">\n<page>pear</page>\n', {}, "wikiextractor"),
        ('<?xml version="1.0"?>\n<PubmedArticleSet/>\n', {}, "pubmed"),
        (wet("response"), {}, "WET"),
        (wet()[:-9], {}, "truncated"),
        (LINES, {"text_column": "body"}, "no column 'body'"),
        (LINES, {"text_column": "text", "format": "lines"}, "text_column"),
        ("pear plum\nplum fig\n", {"text_column": "text"}, "no column 'text'"),
        ("pear plum\nplum fig\n", {"metadata": "all"}, "metadata"),
    ],
    ids=range(8),
)
def test_what_would_give_wrong_rows_is_refused(content, settings, cause):
    with pytest.raises(dnmf.InputError, match=cause):
        read(write("dump", content), **settings)
    assert not Path("V.zarr").exists()


def test_a_file_without_any_text_is_named():
    write("corpus/a.jsonl", LINES * 2)
    write("corpus/notes.json", '{"version": 2}')
    with pytest.warns(UserWarning, match=r"without a text field.*notes\.json"):
        read("corpus")


def test_a_description_among_json_documents():
    for name, record in zip(("a", "b", "c", "index"), RECORDS, strict=True):
        write(f"corpus/{name}.json", json.dumps(record))
    write("corpus/metadata.json", '{"name": "trees"}')
    with pytest.warns(UserWarning, match=r"skipped 1.*metadata\.json"):
        assert_whole(read("corpus"))


def test_records_beside_plain_files_get_a_warning():
    write("corpus/a.jsonl", LINES)
    write("corpus/urls.txt", "pear")
    with pytest.warns(UserWarning, match=r"both records.*urls\.txt"):
        read("corpus")


def test_tabs_make_a_table_of_a_shard_only():
    dialogue = "ANNA\tpears\nBEN\tplums\nANNA\tfigs\n"
    write("plays/1", dialogue)
    assert read("plays").n_obs == 1
    write("shards/part-00000", dialogue)
    assert read("shards", text_column=1).n_obs == 3
    with pytest.raises(dnmf.InputError, match="position"):
        read("shards")


def test_an_array_of_texts_and_a_position_under_a_header():
    assert_whole(read(write("a.json", json.dumps(TEXTS))), None)
    with pytest.warns(UserWarning, match="header"):
        assert_whole(read(write("a.csv", CONTENTS["CSV"]), text_column=1), None)


def test_hive_partitions_are_columns():
    TABLE.assign(year=[1999, 1999, 2001, 2001]).to_parquet("hive", partition_cols=["year"])
    for metadata in ("all", ["year"]):
        V = read("hive", metadata=metadata)
        assert V.obs["year"].to_dict() == {"a": 1999, "b": 1999, "c": 2001, "d": 2001}


def test_a_stop_word_removes_its_parts_and_a_phrase_does_not():
    V = read(["pears didn't fall", "new york"], stop_words=["Didn’t", "new york"])
    assert list(V.var_names) == ["fall", "new", "pears", "york"]


@pytest.mark.parametrize("kind", ["jsonl", "txt"])
def test_workers_share_one_file(kind, client, monkeypatch, caplog):
    monkeypatch.setattr(parts, "_PART_BYTES", (300, 300))
    texts = [f"{TEXTS[k % 4]} word{k}" * (1 + 40 * (k == 30)) for k in range(60)]
    lines = [json.dumps({"text": text, "k": k}) for k, text in enumerate(texts)]
    path = write(f"all.{kind}", "\r\n".join(lines if kind == "jsonl" else texts))
    settings = {"excerpts": 9, "ngram_range": (1, 2)}
    there = read(path, client=client, **settings)
    assert "client reads" not in caplog.text
    assert list(there.obs_names) == [f"all.{kind}:{k + 1}" for k in range(60)]
    assert list(there.obs["excerpt"]) == [text[:9] for text in texts]
    here = read(texts, **settings)
    assert list(here.var_names) == list(there.var_names)
    assert (here.X != there.X).nnz == 0


def test_a_workers_error_has_the_line_of_the_file(client, monkeypatch):
    monkeypatch.setattr(parts, "_PART_BYTES", (300, 300))
    with pytest.raises(dnmf.InputError, match="line 81: not one JSON"):
        read(write("all.jsonl", LINES * 20 + "{broken\n" + LINES), client=client)


def test_a_pipe_is_refused_as_one(tmp_path):
    os.mkfifo(tmp_path / "texts")
    with pytest.raises(dnmf.InputError, match="is a pipe"):
        dnmf.vectorize(tmp_path / "texts", tmp_path / "corpus.zarr")
