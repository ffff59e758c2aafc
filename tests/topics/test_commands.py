import io
import re

import numpy as np
import pandas as pd
import pytest

import dnmf
from tests.support.subjects import in_reverse, topic_of, vectorized


def exported(command, *words):
    code, out, errors = command("export", *words)
    assert code == 0, errors
    return pd.read_csv(io.StringIO(out))


def test_topics_prints_coherence_prevalence_and_documents(command, folder, result):
    flags = "--coherence", "--prevalence", "date", "--freq", "Y", "--documents", 2
    lines = command("topics", folder / "topics", *flags, "--metadata", "region")[1].splitlines()
    bird = topic_of(result, "bird")
    head, groups, first, _ = lines[4 * bird :][:4]
    assert f"coherence {result.coherence()[bird]:.2f}  bird0, " in head
    assert re.match(r"\s+by date: 202[12] 3\d\.\d%, ", groups)
    wanted = result.top_documents(1, metadata="region", excerpts=True)[bird][0]
    assert first.strip() == f"{wanted['name']} (region=north): {wanted['excerpt'].strip()}"


def test_export_gives_the_tables_of_the_methods(command, folder, result, tmp_path):
    table = exported(command, folder / "topics", "--what", "coherence", "-k", 5)
    np.testing.assert_allclose(table["coherence"], result.coherence(k=5))

    flags = "--what", "prevalence", "--by", "date", "--freq", "Q"
    table = exported(command, folder / "topics", *flags)
    np.testing.assert_allclose(table.iloc[:, 2:], result.prevalence("date", freq="Q"))
    assert table["date"][0] == "2019 Q1" and table["date"].isna().iloc[-1]
    assert table["rows"].sum() == 600

    in_reverse(folder / "V").write_zarr(tmp_path / "reversed")
    flags = "--what", "documents", "--metadata", "all", "--matrix", tmp_path / "reversed"
    assert command("export", folder / "topics", *flags, "-o", tmp_path / "a.parquet")[0] == 0
    table = pd.read_parquet(tmp_path / "a.parquet")
    assert list(table["row"]) == [name for own in result.top_documents() for name in own]
    assert list(table)[4:] == ["excerpt", "date", "year", "region", "score"]


def test_users_text_stays_text_in_the_terminal_and_in_csv(command, frame, tmp_path):
    hostile = frame.assign(text="=\x1b[2J\n" + frame["text"], **{"=sum": "@a\x07", "weight": 1})
    dnmf.fit(vectorized(hostile, tmp_path / "V"), 3, output=tmp_path / "out")
    flags = "--documents", 1, "--metadata", "all", "--prevalence", "=sum"
    printed = command("topics", tmp_path / "out", *flags)[1]
    assert printed.count("\n") == 9 and not re.search("[\x1b\x07]", printed)
    table = exported(command, tmp_path / "out", "--what", "documents", "--metadata", "all")
    assert table["excerpt"][0].startswith("'=") and table["'=sum"][0].startswith("'@")
    assert table["weight_"][0] == 1 != table["weight"][0]


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("topics --freq Y", "--freq goes with --prevalence"),
        ("topics --excerpts", "--excerpts goes with --documents"),
        ("topics --matrix V", "--matrix goes with --coherence"),
        ("export --by year", "--by goes with --what prevalence"),
        ("export --what W --metadata year", "--metadata goes with --what documents"),
        ("export --what prevalence", "Name it with --by"),
        ("report -o - --by region,nothing", "no column 'nothing'"),
        ("report -o - --by region --freq M", "the report has none"),
        ("report -o - --image-shape 3x3", "matches neither"),
        ("report -o - --matrix nowhere", "does not exist"),
    ],
)
def test_refusals(command, folder, words, message):
    name, *flags = words.split()
    code, out, errors = command(name, folder / "topics", *flags)
    assert code == 2 and message in errors and not out
