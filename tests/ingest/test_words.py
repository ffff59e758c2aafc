"""Words in every script, and what else a corpus may hold."""

import threading
import unicodedata
import zipfile

import pandas as pd
import pytest
from sklearn.feature_extraction.text import CountVectorizer
from tqdm import tqdm

import dnmf
from tests.support.processes import ROOT

ALL = {"min_df": 1, "max_df": 1.0, "stop_words": None, "weighting": "counts"}
TEXTS = ["pear plum fig", "plum fig lime", "oak elm ash", "elm ash yew"]


@pytest.fixture
def terms(tmp_path):
    def of(source, **options):
        store = dnmf.vectorize(source, tmp_path / "V", overwrite=True, **ALL | options)
        return set(dnmf.fit(store, 1, max_iter=1).column_names)

    return of


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("किताब पानी है।", "किताब पानी है"),
        ("புத்தகம் தண்ணீர், বিদ্যালয়", "புத்தகம் தண்ணீர் বিদ্যালয়"),
        ("İstanbul ISTANBUL", "istanbul"),
        (unicodedata.normalize("NFD", "Crème brûlée Việt 한국어"), "crème brûlée việt 한국어"),
        ("كَتَبَ שָׁלוֹם می\u200cخواهم", "كَتَبَ שָׁלוֹם می\u200cخواهم"),
        ("ﬁnal Ｔｏｋｙｏ co\xadoperate “it’s” 1️⃣ Привет", "final tokyo cooperate it привет"),
        ("我们喜欢iPhone。水", "我们 们喜 喜欢 iphone 水"),
        ("ｺｰﾋｰを飲む", "コー ーヒ ヒー ーを を飲 飲む"),
        ("น้ำดี", "น้ำ ำดี"),
    ],
)
def test_the_default_words(terms, text, expected):
    assert terms([text]) == set(unicodedata.normalize("NFC", expected).split())


def test_an_explicit_pattern_is_scikit_learns(terms):
    texts = ["किताब İstanbul 我们喜欢", unicodedata.normalize("NFD", "crème brûlée")]
    theirs = CountVectorizer().fit(texts)
    assert terms(texts, token_pattern=theirs.token_pattern) == set(theirs.vocabulary_)


def test_like_a_store_of_format_1_splits_as_it_did(tmp_path):
    zipfile.ZipFile(ROOT / "tests/fixtures/format-1.zip").extractall(tmp_path)
    like = next(tmp_path.glob("*/var/idf")).parents[1]
    word = dnmf.fit(like, 1).column_names[0]
    new = dnmf.vectorize([f"{word}\u0301 {word}\u0301"], tmp_path / "new", like=like)
    assert dnmf.open_matrix(new).compute().todense().sum() == pytest.approx(1)


def test_a_tokenizer_and_lists_of_terms(terms, tmp_path):
    expected = {"new york", "c++", "a", "new york c++"}
    options = {"ngram_range": (1, 2), "stop_words": ["the"]}
    lists = [["New York", "the", "C++"], ["a"]]
    pd.DataFrame({"text": lists}).to_parquet(tmp_path / "terms.parquet")
    pd.DataFrame({"text": lists}).to_json(tmp_path / "terms.jsonl", orient="records", lines=True)
    for source in (lists, pd.Series(lists), enumerate(lists), *tmp_path.glob("terms.*")):
        assert terms(source, **options) == expected
    assert (
        terms(map("|".join, lists), tokenizer=lambda text: text.split("|"), **options) == expected
    )
    with pytest.raises(dnmf.InputError, match="Pass it again"):
        dnmf.vectorize(["a|b"], tmp_path / "new", like=tmp_path / "V")


def test_a_tokenizer_on_workers(terms, client):
    assert terms(["a-b", "b-c"], tokenizer=lambda t: t.split("-"), client=client) == set("abc")
    lock = threading.Lock()
    with pytest.raises(dnmf.InputError, match="pickled"):
        terms(["a-b"], tokenizer=lambda text: lock and text.split("-"), client=client)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"tokenizer": str.upper}, "list of str"),
        ({"tokenizer": str.split, "token_pattern": "a"}, "only one"),
        ({"stop_words": "klingon"}, "german"),
    ],
)
def test_bad_settings(terms, options, cause):
    with pytest.raises(dnmf.InputError, match=cause):
        terms(TEXTS, **options)


@pytest.mark.parametrize(
    ("language", "text", "kept"),
    [("german", "Der Hund und die Katze", "hund katze"), ("hi", "यह किताब है", "किताब")],
)
def test_stop_words_by_language(terms, language, text, kept):
    assert terms([text], stop_words=language) == set(kept.split())


def test_many_empty_rows_are_told(terms):
    with pytest.warns(UserWarning, match="2 of 4 documents have no terms"):
        terms(["oak", "oak", "elm", "ash"], min_df=2)


def test_like_tells_what_it_overrides(terms, tmp_path, recwarn):
    terms(TEXTS)
    dnmf.vectorize(TEXTS, tmp_path / "same", like=tmp_path / "V", **ALL)
    assert not [each for each in recwarn if "overrides" in str(each.message)]
    with pytest.warns(UserWarning, match="overrides min_df, ngram_range"):
        dnmf.vectorize(TEXTS, tmp_path / "new", like=tmp_path / "V", min_df=3, ngram_range=(1, 2))


def test_what_a_folder_holds_beside_documents_is_skipped(terms, tmp_path, caplog):
    (folder := tmp_path / "corpus/_temporary").mkdir(parents=True)
    pd.DataFrame({"body": TEXTS, "content": "x"}).to_parquet(folder.parent / "part-0.parquet")
    for name in ("_SUCCESS", "_committed_42", "_temporary/part", "a.pdf", "b.PNG", "README.md"):
        (folder.parent / name).write_text("litter")
    with pytest.warns(UserWarning, match="skipped 6.*_committed_42.*a.pdf"):
        assert terms(folder.parent) == set(" ".join(TEXTS).split())
    assert "column 'body', not 'content'" in caplog.text


@pytest.mark.parametrize("name", ["paper.pdf", "paper"])
def test_pdfs_alone_are_refused(terms, tmp_path, name):
    (folder := tmp_path / "papers").mkdir()
    (folder / name).write_text("%PDF-1.4\n1 0 obj\nendobj\n")
    for source in (folder, folder / name):
        with pytest.raises(dnmf.InputError, match="pdftotext"):
            terms(source)


def test_strings_that_all_name_files_are_read(terms, tmp_path):
    paths = [tmp_path / f"{k}.txt" for k in range(4)]
    for path, text in zip(paths, TEXTS, strict=True):
        path.write_text(text)
    with pytest.warns(UserWarning, match="names a file"):
        assert terms(map(str, paths)) == terms(iter(paths)) == terms(TEXTS)
    assert terms(tqdm(iter(["first", "second"]), disable=True)) == {"first", "second"}
    assert {"txt", "oak"} <= terms(iter([str(paths[0]), "oak", "elm"]))


def test_the_command_takes_a_tokenizer_and_a_language(command, tmp_path):
    (tmp_path / "a.txt").write_text("der c++\nc++ und c#\n")
    flags = "--tokenizer builtins:str.split --stop-words de --min-df 1 --max-df 1.0".split()  # noqa: SIM905
    assert command("vectorize", tmp_path / "a.txt", tmp_path / "V", *flags)[0] == 0
    assert list(dnmf.fit(tmp_path / "V", 1).column_names) == ["c#", "c++"]
