"""Markup, boilerplate, copies and phrases: what each stage takes out, and what it must leave."""

import html
import json
import re
import time
from collections import Counter

import dask.bag
import numpy as np
import pandas as pd
import pytest
from sklearn.metrics import normalized_mutual_info_score as nmi

import dnmf
from dnmf._text import sampling
from tests.support.prose import (
    FOOTER,
    FOOTER_WORDS,
    leading_topics,
    near_copies,
    prose,
    read,
    with_footers,
)

TEXTS, LABELS = prose()
ALL = {"weighting": "topics", "strip_markup": True, "drop_boilerplate": True, "phrases": True}
EVERY_WORD = {"weighting": "counts", "min_df": 1, "max_df": 1.0}
NOTICE = (
    "You receive our weekly bulletin because you once subscribed. Manage preferences, unsubscribe "
    "instantly, or contact customer support whenever convenient."
)


@pytest.fixture
def vectorized(tmp_path):
    def run(source, name="V", **options):
        return read(dnmf.vectorize(source, tmp_path / name, overwrite=True, **options))

    return run


def terms_in(row):
    return Counter(row[row > 0].to_dict())


@pytest.mark.parametrize(
    ("text", "left"),
    [
        ('<p class="big red">one</p><p>two<br/>three</p>', "one two three"),
        (
            "wa<b>ter</b> and <A HREF=/x/y.html>link</A><a href='z>z'>menu</a>",
            "water and link menu",
        ),
        (
            "caf&eacute; cr&#232;me &#x4E2D;&#x6587; rock&amp;roll&nbsp;on",
            "café crème 中文 rock roll on",
        ),
        ("see https://example.org/a-b?c=dd#ee, or (www.example.org/path) now", "see or now"),
        ("write to first.last+tag@mail.example.org today", "write to today"),
        ("one<!-- hidden <b> -->two<script>var no = 1 < 2;</script><STYLE>no{}</STYLE>", "one two"),
        ('<!DOCTYPE html><?xml version="1.0"?><xs:element name="no" hidden/>yes', "yes"),
        ("if low<high and big>small, AT&T; pays @home", "if low high and big small at pays home"),
        (
            "#include <linux/module.h> awww.cute <unclosed",
            "include linux module awww cute unclosed",
        ),
        ("网址https://example.org/x中文 <b>Привет</b>", "网址 中文 привет"),
        ("<!-- never closed <script>nor this", "never closed nor this"),
    ],
)
def test_markup(vectorized, text, left):
    V = vectorized(
        ["plain", text, "<", text, "&"], strip_markup=True, stop_words=None, **EVERY_WORD
    )
    assert terms_in(V.iloc[1]) == terms_in(V.iloc[3]) == Counter(left.split())


def test_random_markup_is_stripped_as_by_regular_expressions(vectorized):
    pieces = ["word", "слово", "<div>", "</div>", '<img src="a b">', "&lt;", "&uuml;ber", "1 < 2"]
    pieces += ["http://a.org/b", "me@a.org", "", "\n"]
    rng = np.random.default_rng(0)
    texts = [" ".join(rng.choice(pieces, rng.integers(12))) for _ in range(300)]
    plain = [html.unescape(re.sub(r"</?[a-z][^>]*>|http\S+|\S+@\S+", " ", x)) for x in texts]
    stripped = vectorized(texts, strip_markup=True, **EVERY_WORD)
    pd.testing.assert_frame_equal(stripped, vectorized(plain, **EVERY_WORD))


@pytest.mark.parametrize("piece", ["<!-- ", "<script>", '<a b="', "a@", "<a ", "a.", "<a b=c "])
def test_unclosed_markup_takes_linear_time(vectorized, piece):
    vectorized(["warm up"], strip_markup=True, **EVERY_WORD)
    began = time.process_time()
    V = vectorized([piece * 300_000 + " end"], strip_markup=True, **EVERY_WORD)
    assert "end" in V and time.process_time() - began < 20  # and else minutes


@pytest.mark.parametrize("words", [50, 4])
def test_a_footer_goes_however_it_is_wrapped_and_nothing_else_does(vectorized, words):
    texts = prose(length=50)[0][:450] + prose(length=words, seed=1)[0][:450]
    cleaned = vectorized(with_footers(texts), drop_boilerplate=True, **EVERY_WORD)
    pd.testing.assert_frame_equal(cleaned, vectorized(texts, **EVERY_WORD))


@pytest.mark.parametrize(
    ("footer", "options"),
    [
        ("本邮件及其附件含有保密信息，仅限于发送给上面地址中列出的个人或群组。", {}),
        ("Это письмо и все его вложения только для того, кому оно было прямо адресовано", {}),
        (FOOTER, {"tokenizer": str.split}),
        (FOOTER, {"ngram_range": (1, 2)}),
    ],
    ids=["Chinese", "Russian", "tokenizer", "bigrams"],
)
def test_footers_in_other_scripts_and_settings(vectorized, footer, options):
    texts = [f"{text} {footer * (k % 2)}" for k, text in enumerate(TEXTS[:100])]
    cleaned = vectorized(texts, drop_boilerplate=True, **EVERY_WORD, **options)
    pd.testing.assert_frame_equal(cleaned, vectorized(TEXTS[:100], **EVERY_WORD, **options))


def test_a_subject_that_is_a_form_keeps_its_topic(tmp_path):
    rng = np.random.default_rng(0)
    form = (
        "Company {} reported quarterly net profit of {} million dollars compared with {} million "
        "in the same period last year and declared a regular dividend of {} cents payable on {}"
    )
    forms = [form.format(*rng.integers(10, 9999, 5)) for _ in range(150)]
    result = dnmf.fit(dnmf.vectorize(with_footers(TEXTS + forms), tmp_path / "V", **ALL), 7)
    assert nmi([*LABELS, *[6] * 150], leading_topics(result)) > 0.98
    assert not FOOTER_WORDS & set(" ".join(result.column_names).split())


@pytest.mark.parametrize("weighting", ["topics", "tfidf"])
@pytest.mark.parametrize("append", [False, True])
def test_copies_count_for_little_and_keep_their_words(tmp_path, weighting, append):
    texts = TEXTS + near_copies(TEXTS[0], 300) + [TEXTS[1]] * 300
    options = {"weighting": weighting, "drop_boilerplate": True, "append": append}
    V = dnmf.vectorize(texts, tmp_path / "V", **options)
    squares = np.square(read(V)).sum(axis=1).to_numpy()
    usual = np.median(squares[:900])
    assert squares[900:1200].sum() < 5 * usual and squares[1200:].sum() < 3 * usual
    assert (squares[2:900] > usual / 2).all()
    assert nmi([*LABELS, *np.repeat(LABELS[:2], 300)], leading_topics(dnmf.fit(V, 6))) > 0.98


def with_phrases(texts):
    said = ["machine learning", "Bank of England", "deep neural network", "we've; didn't", "bank"]
    return [f"{text[:97]} {said[k % 5]} {text[97:]}" for k, text in enumerate(texts)]


def test_phrases_replace_their_words(vectorized):
    V = vectorized(with_phrases(TEXTS), phrases=True, **EVERY_WORD)
    phrases = {term for term in V if " " in term}
    assert phrases == {"machine learning", "bank of england", "deep neural network"}
    assert (V[[*phrases, "bank"]].sum() == 180).all()
    assert not {"machine", "england", "neural", "ve", "didn"} & set(V)


def test_a_phrase_ends_with_its_document(vectorized, tmp_path):
    vectorized([*with_phrases(TEXTS), "machine, then learning"], phrases=True, **EVERY_WORD)
    new = vectorized(["machine", "learning", "", "machine learning"], "new", like=tmp_path / "V")
    assert [list(terms_in(row)) for _, row in new.iterrows()] == [
        ["machine"],
        ["learning"],
        [],
        ["machine learning"],
    ]


def test_scripts_without_spaces_have_no_phrases(vectorized):
    V = vectorized([f"{text} {'机器学习' * (k % 2)}" for k, text in enumerate(TEXTS)], phrases=True)
    assert "学习" in V and not any(" " in term for term in V)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"phrases": True, "ngram_range": (1, 2)}, "phrases does not go with ngram_range"),
        ({"weighting": "topics", "sublinear_tf": True}, "sublinear_tf does not go with"),
        ({"drop_boilerplate": "no"}, "drop_boilerplate must be true or false"),
    ],
)
def test_refusals(vectorized, options, message):
    with pytest.raises(dnmf.InputError, match=message):
        vectorized(TEXTS, **options)


MESSY = [f"<p>{x}</p>" for x in with_footers(with_phrases(TEXTS)) + near_copies(TEXTS[1], 40)]


@pytest.mark.parametrize("kept", ["matrix", "corpus", "copy of a corpus", "result", "prepared"])
def test_new_text_is_treated_alike(tmp_path, vectorized, kept):
    V = like = dnmf.vectorize(MESSY, tmp_path / "first", append="corpus" in kept, **ALL)
    if kept == "copy of a corpus":
        like = dnmf.convert(V, tmp_path / "copy")
    if kept in ("result", "prepared"):
        like = tmp_path / "result"
        dnmf.fit(dnmf.prepare(V, min_df=3) if kept == "prepared" else V, 6, output=like)
        result = dnmf.load(like)
        np.testing.assert_allclose(result.transform(MESSY[-50:]), result.W[-50:], atol=2e-3)
    np.testing.assert_allclose(vectorized(MESSY[-50:], like=like), read(V)[-50:], rtol=1e-5)


def test_every_source_and_the_workers_give_the_same_matrix(client, tmp_path, vectorized):
    expected = vectorized(MESSY, **ALL)
    for k in range(2):
        lines = (json.dumps({"text": text}) + "\n" for text in MESSY[500 * k : 500 * k + 500])
        (tmp_path / f"{k}.jsonl").write_text("".join(lines))
    files, bag = tmp_path / "*.jsonl", dask.bag.from_sequence(MESSY, npartitions=3)
    for source, where in [
        (iter(MESSY), None),
        (files, None),
        (bag, None),
        (files, client),
        (bag, client),
    ]:
        pd.testing.assert_frame_equal(vectorized(source, client=where, **ALL), expected)


def test_a_sample_reaches_the_end_of_a_corpus(monkeypatch, vectorized):
    monkeypatch.setattr(sampling, "_SAMPLE_BYTES", 200_000)
    texts = prose(4000)[0]
    texts[-400:] = with_footers(texts[-400:], every=1)
    assert not FOOTER_WORDS & set(vectorized(iter(texts), drop_boilerplate=True))


def test_text_beyond_what_is_sampled_is_counted_too(monkeypatch, vectorized):
    monkeypatch.setattr(sampling, "_SAMPLE_BYTES", 50_000)
    texts = prose(8000)[0]
    cleaned = vectorized(iter(with_footers(texts)), drop_boilerplate=True, **EVERY_WORD)
    pd.testing.assert_frame_equal(cleaned, vectorized(texts, **EVERY_WORD))


def test_a_growing_corpus_learns_new_boilerplate_and_keeps_its_phrases(tmp_path, command):
    def add(texts):
        return read(dnmf.vectorize(texts, tmp_path / "V", append=True, **ALL | EVERY_WORD))

    first = add(with_footers(with_phrases(TEXTS[:450])))
    later = [
        f"{x[:97]} quantum computer {x[97:]}" if k % 2 else x for k, x in enumerate(TEXTS[450:])
    ]
    both = add([*with_footers(later, NOTICE), f"machine learning helps {FOOTER}"])
    pd.testing.assert_frame_equal(both[first.columns][:450], first)
    assert "quantum" in both and not {"quantum computer", "bulletin", *FOOTER_WORDS} & set(both)
    assert terms_in(both.iloc[-1]) == {"machine learning": 1, "helps": 1}
    _, told, _ = command("info", tmp_path / "V")
    assert "times: you receive our weekly" in told and "times: this message is" in told


def test_boilerplate_that_trickles_in_goes_once_it_is_common(tmp_path):
    for night in range(3):
        texts = with_footers(TEXTS[20 * night : 20 * night + 20], every=5)
        V = dnmf.vectorize(texts, tmp_path / "V", append=True, drop_boilerplate=True, **EVERY_WORD)
    assert read(V)["addressee"].to_numpy().reshape(3, 20).sum(axis=1).tolist() == [4, 4, 0]


def test_a_growing_corpus_refuses_other_stages(tmp_path):
    dnmf.vectorize(TEXTS[:50], tmp_path / "V", append=True, **ALL)
    with pytest.raises(dnmf.InputError, match="phrases=True"):
        dnmf.vectorize(TEXTS[50:], tmp_path / "V", append=True, **ALL | {"phrases": False})
