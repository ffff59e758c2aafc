"""The stage that joins phrases (Mikolov et al. 2013, scored by NPMI as in Bouma 2009).

Two terms are joined if they are neighbours, or have one stop word between them, far more often than
by chance. A second round joins the phrases of the first.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import accumulate, chain
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from dnmf._text.kernels.sequences import BASE, join_phrases
from dnmf._text.numbered import KeyIndex, NumberedWords, hashes_of
from dnmf._text.strings import Strings
from dnmf._text.words import is_unspaced

_LEAST_NPMI = 0.5
_LEAST_DOCUMENTS = 10  # of the sample; a rarer phrase tells less than its words do
_ROUNDS = 2
_MOST_IN_A_ROUND = 20_000
_BITS = 21  # for each of a candidate's three words


class _Prefixes(NamedTuple):
    """The hashes of all beginnings of phrases, from their first word on."""

    places: KeyIndex
    phrases: NDArray  # at each place the phrase that is complete there, or −1
    terms: Strings


@dataclass(frozen=True)
class Phrases:
    """Sequences of words, with spaces between them, that count as one term."""

    terms: list[str]

    def __getstate__(self) -> dict[str, Any]:
        return {"terms": self.terms}

    @classmethod
    def learned(cls, sample: Sequence[NumberedWords], has_pairs_as_words: bool) -> Self:
        """Find the phrases of a sample, whose parts share their table.

        With `has_pairs_as_words`, the words of scripts without spaces overlap, and so join none.
        """
        phrases = cls([])
        for _ in range(_ROUNDS):
            joined = [replace(words, numbers=words.numbers.copy()) for words in sample]
            for words in joined:
                phrases.join(words)
            found = _frequent_pairs(sample, joined, set(phrases.terms), has_pairs_as_words)
            phrases = cls(sorted({*phrases.terms, *found}))
        return phrases

    @cached_property
    def _prefixes(self) -> _Prefixes:
        split = [term.split(" ") for term in self.terms]
        hashes = iter(hashes_of(Strings.of(list(chain.from_iterable(split)))).tolist())
        by_key: dict[int, int] = {}
        for number, words in enumerate(split):
            own = (next(hashes) for _ in words)
            _, *keys = accumulate(
                own, lambda key, word: (key + word) * int(BASE) % 2**64, initial=0
            )
            by_key |= {key: by_key.get(key, -1) for key in keys[:-1]} | {keys[-1]: number}
        keys = sorted(by_key)
        phrases = np.array([by_key[key] for key in keys], np.int32)
        return _Prefixes(KeyIndex(np.array(keys, np.uint64)), phrases, Strings.of(self.terms))

    def join(self, words: NumberedWords) -> None:
        """Put the longest phrases, from the left, in place of their words."""
        prefixes = self._prefixes
        numbers = words.numbers
        hashes = np.append(words.hashes(), np.uint64(0))  # a dropped word's is last
        begins = prefixes.places.find(hashes * BASE) >= 0
        is_last = np.zeros(len(numbers) + 1, bool)
        is_last[words.ranges[:, 1] - 1] = True
        starts = np.flatnonzero(begins[numbers])
        lengths = np.zeros(len(starts), np.int32)
        phrases = np.full(len(starts), -1, np.int32)
        open_ones, keys = np.arange(len(starts)), hashes[numbers[starts]] * BASE
        length = 1
        while len(open_ones):
            goes_on = ~is_last[starts[open_ones] + length - 1]
            open_ones = open_ones[goes_on]
            keys = (keys[goes_on] + hashes[numbers[starts[open_ones] + length]]) * BASE
            length += 1
            places = prefixes.places.find(keys)
            open_ones, keys, places = (each[places >= 0] for each in (open_ones, keys, places))
            is_complete = prefixes.phrases[places] >= 0
            lengths[open_ones[is_complete]] = length
            phrases[open_ones[is_complete]] = prefixes.phrases[places[is_complete]]
        found = np.flatnonzero(lengths)
        new = words.table.add(prefixes.terms[phrases[found]])
        join_phrases(starts[found], lengths[found], new, numbers)


def _frequent_pairs(
    sample: Sequence[NumberedWords],
    joined: Sequence[NumberedWords],
    known: set[str],
    has_pairs_as_words: bool,
) -> list[str]:
    """The best pairs of terms in a sample, as it is once the `known` phrases are `joined`."""
    terms = sample[0].table.terms()
    first_term = sample[0].first_term
    counts = sum(np.bincount(x.numbers[x.numbers >= 0], minlength=len(terms)) for x in joined)
    counts = np.asarray(counts)
    common = np.flatnonzero(counts >= _LEAST_DOCUMENTS)[: (1 << _BITS) - 1]
    names = ["", *terms[common].tolist()]
    codes = np.zeros(len(terms) + 1, np.int64)  # 0 for a word that cannot be in a phrase
    codes[common] = [
        code * (name in known or _is_a_word(name, has_pairs_as_words))
        for code, name in enumerate(names[1:], 1)
    ]
    found = [_pairs_in(*pair, codes) for pair in zip(sample, joined, strict=True)]
    pairs, uses = np.unique(np.concatenate([own for own, _ in found]), return_counts=True)
    pairs, uses = pairs[uses >= _LEAST_DOCUMENTS], uses[uses >= _LEAST_DOCUMENTS]
    left, between, right = (pairs >> shift & (1 << _BITS) - 1 for shift in (2 * _BITS, _BITS, 0))

    total = counts[first_term:].sum() + 1
    by_chance = counts[common[left - 1]] * (counts[common[right - 1]] / total)
    npmi = np.log(uses / by_chance) / -np.log(uses / total)
    best = np.flatnonzero((npmi > _LEAST_NPMI) & (left != right))
    documents = _documents_with(pairs[best], found)
    best = best[np.argsort(-documents, kind="stable")][: np.sum(documents >= _LEAST_DOCUMENTS)]
    return [
        " ".join(names[code] for code in (left[k], between[k], right[k]) if code)
        for k in best[:_MOST_IN_A_ROUND]
    ]


def _is_a_word(term: str, has_pairs_as_words: bool) -> bool:
    """Whether a phrase may have this term. Numbers would make a phrase of every date and amount."""
    return (
        any(map(str.isalpha, term))
        and " " not in term
        and not (has_pairs_as_words and is_unspaced(term))
    )


def _pairs_in(
    words: NumberedWords, joined: NumberedWords, codes: NDArray
) -> tuple[NDArray, NDArray]:
    """Each pair of neighbours with any stop word between, as a number; and its document."""
    stays = (joined.numbers >= 0) | (words.numbers < 0)  # a dropped word parts its neighbours
    numbers, documents = joined.numbers[stays], words.documents[stays]
    own = codes[numbers]
    places = np.flatnonzero((numbers >= words.first_term) & (own > 0))
    left, right = places[:-1], places[1:]
    has_stop_word = (right - left == 2) & (own[left + 1] > 0)
    is_pair = ((right - left == 1) | has_stop_word) & (documents[left] == documents[right])
    pairs = own[left] << 2 * _BITS | (own[left + 1] * has_stop_word) << _BITS | own[right]
    return pairs[is_pair], documents[left[is_pair]]


def _documents_with(pairs: NDArray, found: list[tuple[NDArray, NDArray]]) -> NDArray:
    """How many documents have each of these ascending pairs."""
    counts = np.zeros(len(pairs), np.int64)
    for own, documents in found:
        is_wanted = np.isin(own, pairs)
        distinct = np.unique(pairs.searchsorted(own[is_wanted]) << 32 | documents[is_wanted])
        counts += np.bincount(distinct >> 32, minlength=len(pairs))
    return counts
