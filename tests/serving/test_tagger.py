"""A saved model, and the tagger that it gives."""

import io
import json
import pickle
import subprocess
import sys
import urllib.request
import zipfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import nnls
from sklearn.feature_extraction.text import TfidfVectorizer

import dnmf
from tests.support.matrices import planted
from tests.support.prose import FOOTER, nested_prose, with_footers

ROOT = Path(__file__).parents[2]
TEXTS = [
    f"<p>{x} red &amp; herring {x[:20]}</p>" if k % 2 else x
    for k, x in enumerate(nested_prose()[0])
]
TEXTS = with_footers(TEXTS)
FITTED, NEW = TEXTS[:800], TEXTS[800:]
CLEANED = {"weighting": "topics", "strip_markup": True, "drop_boilerplate": True, "phrases": True}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("tagger")
    dnmf.discover(FITTED, 9, output=folder)
    return folder


@pytest.fixture
def result(folder):
    return dnmf.load(folder / "runs")


@pytest.fixture(scope="module")
def tagger(folder):
    return dnmf.load_model(folder / "model.dnmf")


def saved(result, tmp_path, **options):
    result.save_model(tmp_path / "model")
    return dnmf.load_model(tmp_path / "model", **options)


def shares_by(tagger, texts):
    tags = tagger.tag_many(texts, len(tagger.ids))
    frame = pd.DataFrame([{tag.id: tag.share for tag in own} for own in tags])
    return frame.reindex(columns=tagger.ids).fillna(0)


def shares_by_transform(result, texts, **options):
    sizes = np.linalg.norm(result.H, 1 if result.settings.get("loss") == "kl" else 2, axis=1)
    amounts = pd.DataFrame(
        np.asarray(result.transform(texts, **options)) * sizes, columns=result.ids
    )
    return amounts.div(amounts.sum(axis=1), axis=0).fillna(0)


def test_it_agrees_with_scikit_learn_and_scipy(tmp_path):
    result = dnmf.fit(dnmf.vectorize(FITTED, tmp_path / "V"), 9)
    rows = TfidfVectorizer(stop_words="english", min_df=2, max_df=0.8).fit(FITTED).transform(NEW)
    H = result.H.astype(float)
    amounts = np.array([nnls(H.T, row)[0] for row in rows.toarray()]) * np.linalg.norm(H, axis=1)
    found = shares_by(saved(result, tmp_path), NEW)
    np.testing.assert_allclose(found, amounts / amounts.sum(axis=1, keepdims=True), atol=0.01)


@pytest.mark.parametrize(
    "of_text, of_prepare, of_fit",
    [
        (CLEANED, None, {}),
        ({"ngram_range": (1, 2), "sublinear_tf": True, "dtype": "float64"}, None, {}),
        ({"token_pattern": r"[a-z]{3}\w*k\b|red"}, None, {}),
        ({}, None, {"penalty": dnmf.Penalty(l1_w=0.05, l1_h=0.05, l2_w=0.5, l2_h=0.5)}),
        ({"weighting": "counts"}, None, {"loss": "kl"}),
        pytest.param({}, None, {"loss": 1.5}, marks=pytest.mark.slow),
        ({"weighting": "counts"}, {"weighting": "topics", "max_features": 400}, {}),
        ({"weighting": "counts"}, {"weighting": "log-normalize", "min_df": 40}, {}),
        ({}, {"max_df": 0.2}, {}),
    ],
)
def test_it_agrees_with_transform(tmp_path, of_text, of_prepare, of_fit):
    V = dnmf.vectorize(FITTED, tmp_path / "V", **of_text)
    result = dnmf.fit(dnmf.prepare(V, **of_prepare) if of_prepare else V, 9, **of_fit)
    found = shares_by(saved(result, tmp_path), NEW)
    np.testing.assert_allclose(found, shares_by_transform(result, NEW), atol=0.02)


def test_tags_are_records_with_the_largest_first(tagger, result):
    tags = tagger.tag(NEW[0], 2)
    wanted = shares_by_transform(result, NEW[:1]).iloc[0].nlargest(2)
    assert [tag["id"] for tag in tags] == [tag.id for tag in tags] == list(wanted.index)
    assert tags[0].name == result.names[result.ids.tolist().index(tags[0].id)]
    assert json.loads(json.dumps(tags)) == tags and list(tags[0]) == ["id", "name", "share"]
    assert tagger.tag(f"{NEW[1]} {FOOTER}") == tagger.tag(NEW[1])
    assert pickle.loads(pickle.dumps(tagger)).tag(NEW[0], 2) == tags


def test_it_follows_edits_and_the_tree(folder, tmp_path):
    tree = dnmf.hierarchy(folder / "corpus.zarr", (3, 9))
    a, b, c = tree.ids[[0, -1, 4]].tolist()
    edited = tree.edit(names={a: "<b>Ours\ud800</b>"}, merge=[[a, b]], hide=[c])
    wanted = shares_by_transform(tree, NEW)
    wanted[a] += wanted.pop(b)
    wanted = wanted.drop(columns=c)
    wanted = wanted.div(wanted.sum(axis=1), axis=0).fillna(0)
    leaves = saved(edited, tmp_path)
    is_clear = shares_by_transform(tree, NEW)[c] < 0.8
    np.testing.assert_allclose(shares_by(leaves, NEW)[is_clear], wanted[is_clear], atol=0.02)
    assert leaves.names[0] == "<b>Ours\ud800</b>" and leaves.parents[0] == tree.parents[0]
    areas = shares_by(saved(tree.level(0), tmp_path), NEW)
    np.testing.assert_allclose(areas, shares_by_transform(tree.level(0), NEW), atol=0.02)


def test_a_text_is_only_ever_text(tagger, result, tmp_path, monkeypatch, command, folder):
    monkeypatch.chdir(tmp_path)
    word = result.top_terms(1)[0][0].split()[0]
    Path(f"{word}.txt").write_text(NEW[5] * 9)
    wanted = tagger.tag(word)
    assert wanted and tagger.tag(f"{word}.txt") == tagger.tag_many([f"{word}.txt"])[0] == wanted
    for V in (f"{word}.txt", [f"{word}.txt"], iter([f"{word}.txt"])):
        np.testing.assert_array_equal(result.transform(V, as_text=True), result.transform([word]))
    assert json.loads(command("tag", folder, "-k", 3, f"{word}.txt")[1]) == wanted
    assert len(command("transform", folder / "runs", word, "--as-text")[1].splitlines()) == 2
    without = [
        "",
        " \n",
        "the and of",
        "zzzz qqqq",
        "\0\ud800",
        "/etc/passwd",
        "http://127.0.0.1:1/",
    ]
    assert tagger.tag_many(without) == [[]] * len(without) and tagger.tag_many([]) == []


def test_what_is_no_text_is_refused(tagger):
    for wrong in (None, b"text", Path("notes.txt"), ["a list"], float("nan")):
        with pytest.raises(dnmf.InputError, match="must be a str"):
            tagger.tag(wrong)
    for wrong in ("one text", {"a": "text"}, pd.DataFrame({"text": NEW}), 3):
        with pytest.raises(dnmf.InputError, match="a list or a column"):
            tagger.tag_many(wrong)
    with pytest.raises(dnmf.InputError, match="k must be"):
        tagger.tag("text", 0)


def test_threads_share_a_new_tagger_and_batches_do_not_matter(folder, tagger):
    texts = [f"{text} {chr(0x400 + 37 * k) * 3}" for k, text in enumerate(NEW * 3)]
    with ThreadPoolExecutor(8) as pool:
        found = list(pool.map(dnmf.load_model(folder / "model.dnmf").tag, texts))
    wanted = tagger.tag_many(iter(texts * 20))[-len(texts) :]
    assert [[x.id for x in own] for own in found] == [[x.id for x in own] for own in wanted]
    shares = ([x.share for own in tags for x in own] for tags in (found, wanted))
    np.testing.assert_allclose(*shares, atol=1e-5)


def test_tagging_imports_neither_dask_nor_zarr(folder, tmp_path):
    dnmf.fit(folder / "corpus.zarr", 3, loss="kl").save_model(tmp_path / "kl")
    program = """import sys, dnmf
print([len(dnmf.load_model(path).tag(sys.argv[1], 1)) for path in sys.argv[2:]])
print({"dask", "distributed", "zarr", "pyarrow", "pandas"} & set(sys.modules))"""
    command = [sys.executable, "-c", program, NEW[1], folder / "model.dnmf", tmp_path / "kl"]
    assert subprocess.check_output(command, text=True).split("\n")[:2] == ["[1, 1]", "set()"]


def test_a_tokenizer_is_given_again(tmp_path, folder):
    result = dnmf.fit(dnmf.vectorize(FITTED, tmp_path / "V", tokenizer=str.split), 9)
    found = shares_by(saved(result, tmp_path, tokenizer=str.split), NEW)
    np.testing.assert_allclose(
        found, shares_by_transform(result, NEW, tokenizer=str.split), atol=0.02
    )
    with pytest.raises(dnmf.InputError, match="Pass it as tokenizer="):
        dnmf.load_model(tmp_path / "model")
    with pytest.raises(dnmf.InputError, match="without a tokenizer"):
        dnmf.load_model(folder / "model.dnmf", tokenizer=str.split)


def rewritten(path, target, name, change):
    with zipfile.ZipFile(path) as old, zipfile.ZipFile(target, "w") as new:
        for member in old.namelist():
            new.writestr(member, (change if member == name else bytes)(old.read(member)))
    return target


def as_npy(array):
    np.save(file := io.BytesIO(), array)
    return file.getvalue()


def test_other_files_are_named_for_what_they_are(folder, tmp_path):
    model = folder / "model.dnmf"
    (tmp_path / "cut").write_bytes(model.read_bytes()[:-200])
    changes = {
        "Upgrade dnmf": ("dnmf-model.json", lambda x: x.replace(b'"format": 1', b'"format": 2')),
        "do not fit": ("entry_components.npy", lambda x: as_npy(np.load(io.BytesIO(x)) + 99)),
        "allow_pickle": ("sums.npy", lambda x: as_npy(np.array([print], object))),
    }
    cases = {x: rewritten(model, tmp_path / own[0], *own) for x, own in changes.items()}
    cases |= {"damaged": tmp_path / "cut", "not a model": folder / "report.html"}
    for cause, path in {**cases, "is no file": folder / "runs"}.items():
        with pytest.raises(dnmf.InputError, match=cause):
            dnmf.load_model(path)


def test_only_a_model_is_replaced_and_only_text_is_saved(result, folder, tmp_path, command):
    path = tmp_path / "notes.txt"
    path.write_text("mine")
    with pytest.raises(dnmf.InputError, match="exists"):
        result.save_model(path)
    with pytest.raises(dnmf.InputError, match="no vocabulary"):
        dnmf.fit(planted(), 2).save_model(path, overwrite=True)
    assert path.read_text() == "mine" and len(list(tmp_path.iterdir())) == 1
    result.save_model(path, overwrite=True)
    assert command("export", folder / "runs", "--what", "model", "-o", path)[0] == 0
    assert path.read_bytes() == (folder / "model.dnmf").read_bytes()


def test_a_model_in_a_bucket(result, tagger, s3):
    url, options = s3
    for _ in range(2):
        result.save_model(f"{url}/model.dnmf", storage_options=options)
    remote = dnmf.load_model(f"{url}/model.dnmf", storage_options=options)
    assert remote.tag(NEW[0]) == tagger.tag(NEW[0])


def test_the_first_format_still_tags():
    tagger = dnmf.load_model(ROOT / "tests/fixtures/model-format-1.dnmf")
    text = "<i>Heavy</i> rain and wind. " + FOOTER
    assert [(tag.name, round(tag.share, 2)) for tag in tagger.tag(text)] == [("Weather", 1.0)]


def test_the_example_serves_each_nights_model(result, tmp_path):
    result.save_model(tmp_path / "model")
    command = [sys.executable, ROOT / "examples/serve.py", tmp_path / "model", "0"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as server:
        try:
            url = server.stdout.readline().split()[-1]
            direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
            first = json.load(direct.open(url, NEW[0].encode()))[0]
            result.edit(names={first["id"]: "Renamed"}).save_model(tmp_path / "model")
            assert json.load(direct.open(url, NEW[0].encode()))[0] == first | {"name": "Renamed"}
        finally:
            server.terminate()


def test_the_command_answers_each_line_as_it_comes(folder, tagger):
    command = [sys.executable, "-m", "dnmf", "tag", folder]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as process:
        for text in (NEW[1], ""):
            process.stdin.write(f"{text}\n".encode())
            process.stdin.flush()
            assert json.loads(process.stdout.readline()) == tagger.tag(text)
