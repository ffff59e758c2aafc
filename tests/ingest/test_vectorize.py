import bz2
import gzip
import json

import anndata
import dask.bag as db
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from sklearn.feature_extraction.text import CountVectorizer, TfidfVectorizer

import dnmf
from tests.support.files import read_back

WORDS = [f"wörd{i}" for i in range(80)] + ["The", "and", "Café", "x"]
TEXTS = [" ".join(np.random.default_rng(i).choice(WORDS, i % 25)) for i in range(60)]
IDS = [f"doc{i:02}" for i in range(60)]
FRAME = pd.DataFrame({"id": IDS, "year": 1900, "text": TEXTS})
DEFAULTS = {"min_df": 2, "max_df": 0.8, "stop_words": "english"}
pytestmark = pytest.mark.usefixtures("compiled_however_small")


def assert_equals_scikit_learn(path, texts=TEXTS, kind=TfidfVectorizer, **settings):
    reference = kind(**{**DEFAULTS, **settings})
    X, rows, terms = read_back(path)
    np.testing.assert_allclose(X, reference.fit_transform(texts).toarray(), rtol=1e-6)
    assert terms == list(reference.get_feature_names_out())
    return rows


@pytest.mark.parametrize(
    "settings",
    [
        {},
        {"min_df": 1, "max_df": 1.0, "stop_words": None, "lowercase": False},
        {"min_df": 0.1, "max_df": 9},
        {"max_features": 20},
        {"ngram_range": (1, 2), "stop_words": ["wörd3", "the"]},
        {"sublinear_tf": True, "token_pattern": r"\S+"},
    ],
    ids=str,
)
def test_the_matrix_equals_tfidf_vectorizers(settings, tmp_path):
    assert_equals_scikit_learn(dnmf.vectorize(TEXTS, tmp_path / "V", **settings), **settings)


def test_counts_equal_count_vectorizers(tmp_path):
    path = dnmf.vectorize(TEXTS, tmp_path / "V", weighting="counts")
    assert_equals_scikit_learn(path, kind=CountVectorizer)


def folder(path):
    (path / "sub").mkdir(parents=True)
    (path / ".DS_Store").write_bytes(b"\0")
    for name, text in zip(IDS, TEXTS, strict=True):
        (path / "sub" / f"{name}.txt.gz").write_bytes(gzip.compress(text.encode()))


FILES = {
    "folder": folder,
    "lines.txt": lambda path: path.write_text("\n".join(TEXTS) + "\n"),
    "lines.bz2": lambda path: path.write_bytes(bz2.compress(("\n".join(TEXTS) + "\n").encode())),
    "a.jsonl": lambda path: FRAME.to_json(path, orient="records", lines=True),
    "a.jsonl.gz": lambda path: FRAME.to_json(path, orient="records", lines=True),
    "a.csv": FRAME.to_csv,
    "a.csv.zip": FRAME.to_csv,
    "a.tsv": lambda path: FRAME.to_csv(path, sep="\t", index=False),
    "a.parquet": FRAME.to_parquet,
}


@pytest.mark.parametrize("name", FILES)
def test_every_kind_of_file_keeps_empty_documents_and_ids(name, tmp_path):
    FILES[name](tmp_path / name)
    rows = assert_equals_scikit_learn(dnmf.vectorize(tmp_path / name, tmp_path / "V"))
    assert rows[7] == {"f": "sub/doc07.txt.gz", "l": f"{name}:8", "a": "doc07"}[name[0]]


def test_a_glob(tmp_path):
    folder(tmp_path / "texts")
    path = dnmf.vectorize(f"{tmp_path}/texts/**/doc[0-2]*.gz", tmp_path / "V")
    assert_equals_scikit_learn(path, TEXTS[:30])


SERIES = pd.Series(TEXTS, IDS)
OBJECTS = {
    "generator": (lambda: iter(TEXTS), False),
    "pairs": (lambda: zip(IDS, TEXTS, strict=True), True),
    "series": (lambda: SERIES.replace("", None), True),
    "bag": (lambda: db.from_sequence(TEXTS, npartitions=4), False),
    "Dask series": (lambda: dd.from_pandas(SERIES, npartitions=4), True),
}


@pytest.mark.parametrize("name", OBJECTS)
def test_python_objects(name, tmp_path):
    source, has_ids = OBJECTS[name]
    assert (assert_equals_scikit_learn(dnmf.vectorize(source(), tmp_path / "V")) == IDS) == has_ids


def test_many_batches_in_processes_and_a_vocabulary_that_spills(tmp_path):
    rng = np.random.default_rng(0)
    texts = [" ".join(f"w{k}" for k in rng.zipf(1.3, 12)) + "." * 12_000 for _ in range(2000)]
    expected = TfidfVectorizer(**DEFAULTS).fit_transform(texts)
    for limit in ("2GB", "2MB"):
        path = dnmf.vectorize(texts, tmp_path / limit, memory_limit=limit)
        assert abs(anndata.read_zarr(path).X - expected).max() < 1e-6


@pytest.mark.parametrize("lowercase", [True, False])
def test_any_characters_are_tokenized_as_scikit_learn_does(lowercase, tmp_path):
    rng, ascii_only = np.random.default_rng(0), list(map(chr, range(128)))
    texts = ["".join(rng.choice(ascii_only + extra, 200)) for extra in ([], [*"éßİ²語"]) * 50]
    peer = TfidfVectorizer(**{**DEFAULTS, "min_df": 1}, lowercase=lowercase)
    options = {"min_df": 1, "lowercase": lowercase, "token_pattern": peer.token_pattern}
    path = dnmf.vectorize(texts, tmp_path / "V", **options)
    found = anndata.read_zarr(path)
    assert abs(found.X - peer.fit_transform(texts)).max() < 1e-6
    assert list(found.var_names) == list(peer.get_feature_names_out())


def test_new_documents_are_vectorized_alike_and_transformed(tmp_path):
    path = dnmf.vectorize(TEXTS[:40], tmp_path / "V", sublinear_tf=True)
    new = dnmf.vectorize([*TEXTS[40:], "unheard of"], tmp_path / "new", like=path)
    reference = TfidfVectorizer(**DEFAULTS, sublinear_tf=True).fit(TEXTS[:40])
    expected = reference.transform([*TEXTS[40:], "unheard of"])
    np.testing.assert_allclose(read_back(new)[0], expected.toarray(), rtol=1e-6)
    result = dnmf.fit(path, 3)
    np.testing.assert_allclose(result.transform(new), result.transform(expected), atol=1e-5)


@pytest.mark.parametrize(
    ("name", "text", "match"),
    [
        ("a.jsonl", json.dumps({"text": "ok"}) + '\n{"text": "cut', "a.jsonl, line 2"),
        ("a.jsonl", '{"words": "ok"}', "--text-column.*words"),
        ("a.jsonl", '{"text": 5}', "line 1: the text is int"),
        ("a.csv", 'id,text\n1,ok\n2,"never closed\n3,x\n', "line 3: broken quotes"),
        ("a.csv", "id,text\n1,ok\n2,one, two\n", "line 3: 3 fields"),
        ("a.csv", "id,words\n1,ok\n", "--text-column.*words"),
        ("a.txt", "", "no documents"),
        ("a.txt", "the and\nof\n", "No term"),
        ("a.txt", "x" * 64_000_001, "longer than the limit"),
    ],
    ids=lambda value: value[:20],
)
def test_what_is_broken_is_named(name, text, match, tmp_path):
    (tmp_path / name).write_text(text)
    with pytest.raises(dnmf.InputError, match=match):
        dnmf.vectorize(tmp_path / name, tmp_path / "V")
    assert [each.name for each in tmp_path.iterdir()] == [name]
