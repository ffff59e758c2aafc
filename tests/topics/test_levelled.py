"""`weighting="topics"`, the lists of terms that it gives, and the flaws of topics."""

import logging
import re

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp

import dnmf
from dnmf._results.word_forms import first_forms, name_from
from tests.support.prose import WORDS, prose, read, with_footers

TEXTS, LABELS = prose()
TEXTS = [
    text + " key keys keys study studies" * int(label == 0 and k % 3 > 0)
    for k, (text, label) in enumerate(zip(TEXTS, LABELS, strict=True))
]


@pytest.fixture(scope="module")
def counts(tmp_path_factory):
    return dnmf.vectorize(TEXTS, tmp_path_factory.mktemp("levelled") / "V", weighting="counts")


def by_the_formula(C):
    """The weighted counts, and the factors that take H to TF-IDF's units."""
    shares = (1 + (C > 0).sum(axis=0)) / (1 + len(C))
    levels = shares + 1e-5 * shares.sum()
    X = 2 * C / (C + 1) / np.sqrt(levels)
    lengths = np.linalg.norm(X, axis=1, keepdims=True)
    rows = X * lengths / (lengths**2 + 0.2 * np.sum(shares / levels))
    return rows, np.sqrt(levels) * (1 - np.log(shares))


@pytest.mark.parametrize("way", ["vectorize", "append", "prepare", "by columns", "dense"])
def test_every_way_gives_the_formula(counts, tmp_path, way):
    C = read(counts).to_numpy()
    V = tmp_path / "V"
    if way == "vectorize":
        dnmf.vectorize(TEXTS, V, weighting="topics")
    elif way == "append":
        for texts in (TEXTS[:300], TEXTS[300:]):
            dnmf.vectorize(texts, V, weighting="topics", append=True)
    else:
        given = {"prepare": counts, "by columns": sp.csc_array(C), "dense": C}[way]
        dnmf.convert(dnmf.prepare(given, weighting="topics"), V)
    values = dnmf.open_matrix(V).compute(scheduler="sync")
    values = values if way == "dense" else values.todense()
    np.testing.assert_allclose(values, by_the_formula(C)[0], rtol=1e-5)


def test_columns_that_new_counts_lack_are_zeros(counts):
    frame = read(counts)
    result = dnmf.fit(dnmf.prepare(frame, weighting="topics"), 6)
    with pytest.warns(UserWarning):
        without = result.transform(frame.iloc[:9, 200:])
    frame.iloc[:, :200] = 0
    np.testing.assert_allclose(without, result.transform(frame[:9]), atol=1e-5)


@pytest.mark.parametrize("way", ["vectorize", "prepare", "chosen afterwards"])
def test_terms_are_ranked_for_reading_in_one_form(counts, tmp_path, command, way):
    frame = read(counts)
    units = pd.Series(by_the_formula(frame.to_numpy())[1], frame.columns)
    V = dnmf.vectorize(TEXTS, tmp_path / "V", weighting="topics")
    if way != "vectorize":
        V = (
            dnmf.prepare(counts, weighting="topics")
            if way == "prepare"
            else dnmf.prepare(V, min_df=30)
        )
    dnmf.fit(V, 6, output=tmp_path / "result")
    result = dnmf.load(tmp_path / "result")
    lists = result.top_terms(10)
    for h, terms in zip(result.H, lists, strict=True):
        scores = units[result.column_names] * h
        passed_over = scores.drop([*terms, "key", "study", "studies"], errors="ignore")
        assert np.all(np.diff(scores[terms]) < 1e-6) and scores[terms[-1]] >= passed_over.max()
        assert len(terms) == 10 and not {"study", "studies"} <= set(terms) and "key" not in terms
    assert any(terms[0] == "keys" for terms in lists)
    assert result.names == [", ".join(terms[:3]) for terms in lists]
    _, printed, _ = command("topics", tmp_path / "result")
    assert all(", ".join(terms) in printed for terms in lists)


def test_a_default_fit_lists_both_forms_as_before(tmp_path):
    result = dnmf.fit(dnmf.vectorize(TEXTS, tmp_path / "V"), 6)
    assert any({"key", "keys"} <= set(terms) for terms in result.top_terms(10))


def test_forms_and_names():
    terms = [
        "matrix",
        "new",
        "matrices",
        "news",
        "neural_nets",
        "gas",
        "class",
        "classes",
        "bus",
        "women",
        "woman",
        "Key",
        "keys",
    ]
    kept = [terms[k] for k in first_forms(terms)]
    assert kept == ["matrix", "new", "news", "neural_nets", "gas", "class", "bus", "women", "Key"]
    terms = ["black hole", "holes", "black", "horizon", "spin", "mass"]
    assert name_from(terms) == "black hole, horizon, spin"
    assert dnmf.fit(np.eye(3), 2).names == ["component 0", "component 1"]


def with_loud_words(texts):
    """Ten words that are frequent, and have nothing to do with any subject."""
    return [text + f" {WORDS[k % 10]}loud" * 9 for k, text in enumerate(texts)]


@pytest.mark.parametrize("weighting", ["tfidf", "topics"])
def test_the_log_names_the_remedy_for_single_words(tmp_path, caplog, weighting):
    caplog.set_level(logging.WARNING, "dnmf")
    dnmf.fit(dnmf.vectorize(with_loud_words(TEXTS), tmp_path / "V", weighting=weighting), 6)
    assert bool(re.search('single word.*weighting="topics"', caplog.text)) == (weighting == "tfidf")


def marks_of(result, folder):
    result.report(folder / "report.html")
    page = (folder / "report.html").read_text()
    return re.findall(r'class="mark"[^>]*>([a-z ]+?)(?: \d+)?<', page)


def test_sound_topics_are_not_marked_and_are_counted(tmp_path):
    V = dnmf.vectorize(TEXTS, tmp_path / "V", weighting="topics")
    assert not marks_of(dnmf.fit(V, 6), tmp_path)
    assert dnmf.select_rank(V, [3, 6]).sound == [3, 6]


def test_boilerplate_is_marked_and_earns_no_coherence(tmp_path):
    V = dnmf.vectorize(with_footers(TEXTS), tmp_path / "V")
    result = dnmf.fit(V, 7)
    assert marks_of(result, tmp_path) == ["boilerplate"]
    selection = dnmf.select_rank(V, [7])
    assert selection.table[0]["sound_topics"] == 6 and "sound topics" in repr(selection)
    assert selection.coherence[0] < result.coherence().mean() - 0.1


def test_two_spellings_of_one_subject_are_twins(tmp_path):
    spellings = [(" xs", " xsd")[k % 2] * 25 * int(label == 0) for k, label in enumerate(LABELS)]
    V = dnmf.vectorize(list(map(str.__add__, prose()[0], spellings)), tmp_path / "V")
    assert sorted(marks_of(dnmf.fit(V, 7), tmp_path)) == ["one word"] * 2 + ["twin of"] * 2
