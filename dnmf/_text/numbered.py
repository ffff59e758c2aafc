"""The words of some documents as numbers, which is the form that passages and phrases work on."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import NDArray

from dnmf._text.analyzer import Analyzer
from dnmf._text.kernels import sequences
from dnmf._text.reading.documents import Texts
from dnmf._text.strings import Strings, TermTable, offsets_of, spans_between

_WORDS_FOR_A_TERM = 16  # about, in a batch


@dataclass(frozen=True)
class NumberedWords:
    """Every word of some documents, the stop words too. Those have the lowest numbers."""

    table: TermTable
    first_term: int  # the lowest number that is no stop word's
    numbers: NDArray  # of each word in the table, or −1 once it is dropped
    ranges: NDArray  # each document's first word and stop

    @classmethod
    def of(
        cls, analyzer: Analyzer, words: Strings, ranges: NDArray, table: TermTable | None = None
    ) -> Self:
        """Number these words, in a new table or in that of earlier ones."""
        table = TermTable(len(words) // _WORDS_FOR_A_TERM) if table is None else table
        first_term = int(table.add(analyzer.stopped_strings).max(initial=-1)) + 1
        return cls(table, first_term, table.add(words), ranges)

    @property
    def documents(self) -> NDArray:
        """The document of each word."""
        order = np.argsort(self.ranges[:, 0], kind="stable").astype(np.int32)
        return np.repeat(order, np.diff(self.ranges[order])[:, 0])

    def hashes(self) -> NDArray:
        """A hash for each number."""
        return hashes_of(self.table.terms())

    def text(self, first: int, stop: int) -> str:
        return " ".join(self.table.terms()[self.numbers[first:stop]].tolist())


def split(analyzer: Analyzer, texts: Texts) -> tuple[Strings, NDArray]:
    """The words, and each text's first word and stop among them."""
    if (splitter := analyzer.splitter) and not texts.listed:
        return splitter.split(texts.strings, analyzer.words)
    found = list(map(analyzer.words, texts.contents()))
    words = Strings.of([word for each in found for word in each])
    return words, spans_between(offsets_of(list(map(len, found))))


def hashes_of(terms: Strings) -> NDArray:
    hashes = np.empty(len(terms), np.uint64)
    sequences.hash_terms(terms.data, terms.spans, hashes)
    return hashes


class KeyIndex:
    """Finds hashes among some ascending ones, by their leading bits."""

    def __init__(self, keys: NDArray) -> None:
        self._keys = np.require(keys, requirements="W")
        bits = max(len(keys), 2).bit_length() + 1
        self._shift = keys.dtype.type(8 * keys.itemsize - bits)
        counts = np.bincount((keys >> self._shift).astype(np.int64), minlength=1 << bits)
        self._firsts = offsets_of(counts).astype(np.int32)

    def find(self, keys: NDArray) -> NDArray:
        """Each key's place, or −1."""
        found = np.empty(len(keys), np.int32)
        sequences.look_up(keys, self._keys, self._firsts, self._shift, found)
        return found
