"""The stage that drops boilerplate.

It goes by *runs* of a few words that many documents share, so line breaks and punctuation do not
matter. A run is boilerplate if it usually stands beside a *body*, which is a text of the document's
own. The runs of copies and of filled-in forms do not, and their words stay.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from operator import itemgetter
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from dnmf._text.kernels import sequences
from dnmf._text.numbered import KeyIndex, NumberedWords
from dnmf._types import Json

_LEAST_NOTED = 3  # documents with a run, which later nights may add to
_LEAST_DOCUMENTS = 10  # with a run of boilerplate,
_LEAST_SHARE = 1 / 2000  # and so many of a large corpus; a rarer passage could win no topic
_SHARE_WITH_A_BODY = 1 / 4  # of those documents
_SHORTEST_PASSAGE = 12  # words; shorter formulas, such as the name of a law, tell of the subject
_LEAST_WORDS_LEFT = 2  # or else the document keeps all its words
_MOST_RUNS = 1 << 18
_EXAMPLES = 10
_WORDS_IN_AN_EXAMPLE = 40


@dataclass(frozen=True)
class Passages:
    """The runs that recur. Their figures are estimates for all the text that was sampled."""

    keys: NDArray  # ascending
    documents: NDArray  # that have each run
    bodies: NDArray  # how many of those have a body
    total: float  # of all documents

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if not name.startswith("_")}

    @classmethod
    def learned(cls, sample: Sequence[NumberedWords], share: float) -> Self:
        """Count the runs of a sample that has this share of the documents."""
        hashes = sample[0].hashes()
        keys = [_run_keys(words, hashes) for words in sample]
        distinct = [
            _once_for_each_document(own, words)[0] for own, words in zip(keys, sample, strict=True)
        ]
        runs, counts = np.unique(np.concatenate(distinct), return_counts=True)
        recurs = counts >= _LEAST_NOTED
        total = sum(len(words.ranges) for words in sample) / share
        documents = (counts[recurs] / share).astype(np.float32)
        known = cls(runs[recurs], documents, np.zeros_like(documents), total)._commonest()
        for own, words in zip(keys, sample, strict=True):
            known._count_bodies(own, words, 1 / share)
        return known

    def _count_bodies(self, keys: NDArray, words: NumberedWords, weight: float) -> None:
        found = self._index.find(keys)
        is_common = self.documents >= self._least_documents
        has_body = np.empty(len(words.ranges), bool)
        sequences.find_bodies(_levels(found, is_common, words), words.ranges, has_body)
        places, documents = _once_for_each_document(found + 1, words)
        self.bodies[:] += weight * np.bincount(places - 1, has_body[documents], len(self.keys))

    def __or__(self, later: "Passages") -> Self:
        keys, places = np.unique(np.concatenate([self.keys, later.keys]), return_inverse=True)
        documents, bodies = (
            np.bincount(places, np.concatenate(pair), len(keys)).astype(np.float32)
            for pair in ((self.documents, later.documents), (self.bodies, later.bodies))
        )
        return type(self)(keys, documents, bodies, self.total + later.total)._commonest()

    def _commonest(self) -> Self:
        return self._chosen(np.sort(np.argsort(-self.documents, kind="stable")[:_MOST_RUNS]))

    def only_boilerplate(self) -> Self | None:
        """Without the runs that only later nights could make boilerplate. None if those are all."""
        kept = np.flatnonzero(self._boilerplate)
        return self._chosen(kept) if len(kept) else None

    def _chosen(self, kept: NDArray) -> Self:
        return type(self)(self.keys[kept], self.documents[kept], self.bodies[kept], self.total)

    @cached_property
    def _index(self) -> KeyIndex:
        return KeyIndex(self.keys)

    @property
    def _least_documents(self) -> float:
        return max(_LEAST_DOCUMENTS, _LEAST_SHARE * self.total)

    @cached_property
    def _boilerplate(self) -> NDArray:
        """The number of each run's documents if it is boilerplate, and else 0."""
        least = np.maximum(self._least_documents, _SHARE_WITH_A_BODY * self.documents)
        return np.where(self.bodies >= least, self.documents, 0)

    def _passages_in(self, words: NumberedWords) -> tuple[NDArray, NDArray]:
        """The run that ends at each word, and a level that is positive if it is dropped."""
        found = self._index.find(_run_keys(words, words.hashes()))
        levels = _levels(found, self._boilerplate, words)
        sequences.keep_passages(levels, words.ranges, _SHORTEST_PASSAGE, _LEAST_WORDS_LEFT)
        return found, levels

    def drop(self, words: NumberedWords) -> None:
        words.numbers[self._passages_in(words)[1] > 0] = -1

    def examples(self, sample: Sequence[NumberedWords], share: float) -> list[Json]:
        """The passages that are dropped most often. Those with the same commonest run are one."""
        by_run: dict[int, list[tuple[int, int, NumberedWords]]] = {}
        for words in sample:
            found, levels = self._passages_in(words)
            dropped = np.flatnonzero(levels)
            is_first = np.diff(dropped, prepend=-2) > 1
            is_first |= np.isin(dropped, words.ranges[:, 0])
            firsts = np.flatnonzero(is_first)
            runs = found[dropped].astype(np.int64)
            counts = np.where(runs >= 0, self._boilerplate[runs], 0).astype(np.int64)
            commonest = np.maximum.reduceat(counts * _MOST_RUNS + runs, firsts) % _MOST_RUNS
            lengths = np.diff(firsts, append=len(dropped))
            for run, length, first in zip(commonest, lengths, dropped[firsts], strict=True):
                by_run.setdefault(int(self.keys[run]), []).append((length, first, words))
        examples = []
        for key, uses in sorted(by_run.items(), key=lambda item: -len(item[1]))[:_EXAMPLES]:
            if len(uses) == 1:
                break
            length, first, words = sorted(uses, key=itemgetter(0))[len(uses) // 2]
            text = words.text(first, first + min(length, _WORDS_IN_AN_EXAMPLE))
            text += " …" * int(length > _WORDS_IN_AN_EXAMPLE)
            examples.append({"key": key, "text": text, "times": round(len(uses) / share)})
        return examples


def joined_examples(earlier: list[Json], later: list[Json]) -> list[Json]:
    by_key: dict[int, Json] = {}
    for example in earlier + later:
        by_key.setdefault(example["key"], example | {"times": 0})["times"] += example["times"]
    return sorted(by_key.values(), key=lambda example: -example["times"])[:_EXAMPLES]


def _run_keys(words: NumberedWords, hashes: NDArray) -> NDArray:
    keys = np.empty(len(words.numbers), np.uint32)
    sequences.hash_runs(hashes, words.numbers, words.ranges, keys)
    return keys


def _once_for_each_document(keys: NDArray, words: NumberedWords) -> tuple[NDArray, NDArray]:
    """The distinct pairs of a word's key, unless that is 0, and its document."""
    has_key = keys > 0
    pairs = np.sort(keys[has_key].astype(np.uint64) << 32 | words.documents[has_key].view("u4"))
    pairs = pairs[np.diff(pairs, prepend=np.uint64(0)) > 0]
    return (pairs >> 32).astype(np.uint32), pairs.astype(np.uint32)


def _levels(found: NDArray, values: NDArray, words: NumberedWords) -> NDArray:
    levels = np.zeros(len(found), np.float32)
    sequences.cover(found, np.require(values, np.float32, "W"), words.ranges, levels)
    return levels
