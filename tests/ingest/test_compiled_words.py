"""The compiled splitter and counter, against plain Python."""

import collections
import sys
import unicodedata

import numba
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from sklearn.feature_extraction.text import ENGLISH_STOP_WORDS

from dnmf._store.shelves import Bench, TemporaryShelf
from dnmf._text.analyzer import Analyzer
from dnmf._text.choosing import TermLimits
from dnmf._text.counting import Tally, count_compiled
from dnmf._text.kernels import terms as kernels
from dnmf._text.reading.documents import Texts
from dnmf._text.stop_words import ENGLISH as STOP_WORDS
from dnmf._text.strings import Strings, TermTable
from dnmf._text.vocabulary import ShelvedTally, choose, ranges_of_partitions
from dnmf._workers.maps import Here

seeded = settings(derandomize=True, database=None, deadline=None, max_examples=150)

# Characters whose meaning depends on their neighbours.
DELICATE = (
    "aAeE1_ .'\n\0ΣσςΑʰİıßẞǅȺﬁＡｶﾞ，\xad\u200c\u200d\ufe0f\u20e3\u0301\u0323\u0338<\u0345"
    "कन\u093c\u093e\u094dে\u09beกั้\u0e33中文あア\u3099ー가\u1100\u1161\u11a8ЖжЙ\u0306ا\u0653😀²\u212b"
)
any_text = st.text(st.sampled_from(DELICATE), max_size=12) | st.text(max_size=12)
documents = st.lists(st.lists(any_text, max_size=4).map("".join), max_size=12)
PATTERNS = [
    None,
    r"(?u)\b\w\w+\b",
    "[A-Za-z]{3,20}",
    "[a-zσ]{2,3}",
    r"\S+",
    r"\w",
    r"\b[a-z]{2,4}\b",
    r"\b[\w']+\b",
    r"[^\W\d_]{2,}",
]


def analyzer(pattern=None, lowercase=True, ngrams=(1, 1), stop_words=None):
    return Analyzer.checked(stop_words, ngrams, lowercase, pattern, None)


def compiled_counts(analyzer, texts):
    tally, matrix = count_compiled(analyzer, Texts.of(texts))
    terms = tally.terms.tolist()
    assert len(set(terms)) == len(terms)
    bounds = zip(matrix.indptr[:-1], matrix.indptr[1:], strict=True)
    return [{terms[matrix.indices[k]]: matrix.data[k] for k in range(*each)} for each in bounds]


def assert_as_in_python(analyzer, texts):
    wanted = [collections.Counter(analyzer.terms(text)) for text in texts]
    for text, found, counts in zip(texts, compiled_counts(analyzer, texts), wanted, strict=True):
        assert found == counts, ascii(text)


@pytest.mark.parametrize("pattern", PATTERNS)
@settings(seeded, max_examples=60)
@given(documents, st.booleans(), st.sampled_from([(1, 1), (1, 2), (2, 4)]))
def test_counts_are_those_of_python(pattern, texts, lowercase, ngrams):
    assert_as_in_python(analyzer(pattern, lowercase, ngrams, ["aa", "中文", "aa ee"]), texts)


@pytest.mark.parametrize("pattern", PATTERNS[:2])
@pytest.mark.parametrize("lowercase", [True, False])
def test_many_mixtures_of_delicate_characters(pattern, lowercase):
    picks = np.random.default_rng(0).choice(list(DELICATE), (30_000, 5))
    assert_as_in_python(analyzer(pattern, lowercase), list(map("".join, picks.tolist())))


@pytest.mark.parametrize("stop", [0x3100, pytest.param(sys.maxunicode + 1, marks=pytest.mark.slow)])
def test_every_code_point(stop):
    characters = [chr(code) for code in range(stop) if not 0xD800 <= code < 0xE000]
    assert_as_in_python(analyzer(), [f"a{c}b {c}{c} AΣ{c}" for c in characters])


@pytest.mark.parametrize(
    "text",
    [
        "Ёжик в тумане — «фильм»",
        "ΟΔΟΣ Σωκράτης",
        "天下大势，分久必合。",
        "こんにちは、世界",
        "안녕하세요 세계",
        "हिन्दी भाषा",
        "বাংলা ভাষা",
        "ภาษาไทยง่ายนิดเดียว",
        "اللُّغَة العربية",
        "Tiếng Việt, İstanbul’da ❤️",
    ],
)
def test_usual_text_of_any_script_needs_no_python(text):
    def refuse(text):
        raise AssertionError("The table declined it.")

    text = unicodedata.normalize("NFC", text)
    words, _ = analyzer().splitter.split(Strings.of([text]), refuse)
    assert words.tolist() == analyzer().words(text)


@pytest.mark.parametrize("pattern", [r"\w+\b", r"\w*", r"(\w+)'s", r"\w+?", "(?i)[a-z]+", "a|b"])
def test_other_patterns_stay_in_python(pattern):
    assert analyzer(pattern).splitter is None


def test_english_stop_words_are_scikit_learns():
    assert STOP_WORDS == ENGLISH_STOP_WORDS


@seeded
@given(st.lists(st.text("a\0é😀", max_size=20), max_size=60))
def test_terms_are_numbered_and_sorted_as_in_python(terms):
    distinct = list(dict.fromkeys(terms))
    table = TermTable()
    assert table.add(Strings.of(terms)).tolist() == list(map(distinct.index, terms))
    assert table.terms()[table.terms().argsort()].tolist() == sorted(distinct)


def test_terms_with_the_same_hash_stay_apart():
    key_of = kernels._key
    compiled_key = numba.njit(lambda data, start, stop: key_of(data, start, stop))

    def key(term):
        return int(compiled_key(np.frombuffer(term + bytes(8), np.uint8).copy(), 0, len(term)))

    # A long term's last eight bytes enter its key by an exclusive or, so they can cancel the rest.
    one = b"aaaaaaaa" + bytes(8)
    other = b"bbbbbbbb" + (key(one) ^ key(b"bbbbbbbb" + bytes(8))).to_bytes(8, "little")
    assert key(one) == key(other)
    data = np.frombuffer(one + other + bytes(8), np.uint8).copy()
    assert TermTable().add(Strings(data, np.array([[0, 16], [16, 32]]))).tolist() == [0, 1]


def test_a_vocabulary_that_is_merged_in_many_partitions_counts_exactly():
    rng = np.random.default_rng(0)
    bench = Bench(Here(), TemporaryShelf(), budget=200_000)
    frequencies = collections.Counter()
    tallies = []
    for _ in range(40):
        terms = sorted({f"term{'-' * (k % 30)}{k}" for k in rng.zipf(1.1, 1000) % 50_000})
        frequencies.update(terms)
        tally = Tally(Strings.of(terms), np.ones((len(terms), 2), np.int64))
        tallies.append(ShelvedTally.put(tally, bench.shelf)[0])
    assert len(ranges_of_partitions(tallies, bench)) > 5
    terms, found, _ = choose(tallies, 40, TermLimits(2, 39), bench)
    wanted = sorted(pair for pair in frequencies.items() if 2 <= pair[1] <= 39)
    assert list(zip(terms.tolist(), found.nonzeros, strict=True)) == wanted
