"""The stage that counts: one batch of documents to rows over terms of its own."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import count

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from dnmf._errors import MemoryLimitError
from dnmf._text.analyzer import Analyzer
from dnmf._text.copies import as_terms
from dnmf._text.kernels import counting as kernels
from dnmf._text.kernels.utf8 import PADDING
from dnmf._text.learned import Learned
from dnmf._text.numbered import NumberedWords, split
from dnmf._text.reading.documents import (
    BATCH_BYTES,
    SMALL_BYTES,
    DocumentInfo,
    Documents,
    TextBlock,
    Texts,
)
from dnmf._text.stages import Stage
from dnmf._text.strings import Strings, TermTable, offsets_of, spans_between
from dnmf._workers.resources import size

_WORDS_FOR_AN_NGRAM = 2  # about, in a batch
_LONG_BYTES = 2 * BATCH_BYTES  # of a batch, which then has a document that is far longer than usual
# The peak while a long document is read and counted, as measured on prose, on Chinese, and on
# words that are all the same or all different.
_COPIES_OF_A_TEXT = 6
_BYTES_FOR_A_USE = 35
_BYTES_FOR_A_TERM = 125
_TIMES_IN_PYTHON = 2.5
_TIMES_WITH_LEARNED = 2  # for each word's run, level and phrase
_SAMPLED_PIECES = 16
_PIECE_BYTES = 1 << 16


@dataclass(frozen=True)
class Tally:
    """Distinct terms, with the number of each one's documents and of its uses."""

    terms: Strings
    totals: NDArray  # terms × 2

    @classmethod
    def joined(cls, tallies: list["Tally"]) -> "Tally":
        """One tally of several, no two of which share a term."""
        terms = Strings.joined([each.terms for each in tallies])
        return cls(terms, np.concatenate([each.totals for each in tallies]))


@dataclass(frozen=True)
class Counts:
    """A batch's rows, over terms of its own. The columns within a row are not sorted."""

    rows: list[DocumentInfo]
    tally: Tally
    matrix: sp.csr_array

    def __sizeof__(self) -> int:
        return 8 * self.matrix.nnz + 100 * self.matrix.shape[0] + 2 * self.tally.terms.nbytes


@dataclass(frozen=True)
class Batch:
    """Blocks that are counted together."""

    blocks: Sequence[TextBlock]
    is_small: bool = False  # and all that its source has, so that no kernel is worth compiling

    @property
    def is_long(self) -> bool:
        """Whether it has a document so long that counting it may take all the memory."""
        return sum(block.nbytes for block in self.blocks) > _LONG_BYTES

    def parsed(self) -> "Batch":
        return Batch([block.parse() for block in self.blocks])


def batched(blocks: Iterable[TextBlock]) -> Iterator[Batch]:
    batch = []
    nbytes = 0
    is_first = True
    for block in blocks:
        batch.append(block)
        nbytes += block.nbytes
        if nbytes >= BATCH_BYTES // 2:
            yield Batch(batch)
            batch = []
            nbytes = 0
            is_first = False
    if batch:
        yield Batch(batch, is_small=is_first and nbytes < SMALL_BYTES)


@dataclass(frozen=True)
class Counter:
    """Counts a batch, in any thread or process."""

    analyzer: Analyzer
    stages: tuple[Stage, ...] = ()
    room: int | None = None  # the bytes that counting a long document may take
    learned: Learned | None = None

    def __call__(self, batch: Batch) -> Counts:
        parts = [block.parse() for block in batch.blocks]
        for stage in self.stages:
            parts = list(map(stage, parts))
        texts = Texts.joined([part.texts for part in parts])
        if self.room and batch.is_long:
            self._check_room(parts, texts.strings, self.room)
        tally, matrix = self._count(texts, batch.is_small)
        return Counts([part.rows for part in parts], tally, matrix)

    def _count(self, texts: Texts, is_small: bool = False) -> tuple[Tally, sp.csr_array]:
        is_for_python = self.analyzer.splitter is None or texts.listed or is_small
        if is_for_python and not self.learned:
            return count_in_python(self.analyzer, texts)
        return count_compiled(self.analyzer, texts, self.learned)

    def _check_room(self, parts: list[Documents], texts: Strings, room: int) -> None:
        """Refuse texts that would not fit, going by the terms of some pieces all over them."""
        firsts = np.linspace(0, len(texts.data), _SAMPLED_PIECES, endpoint=False, dtype=int)
        pieces = [texts.data[first : first + _PIECE_BYTES].tobytes() for first in firsts]
        tally, _ = self._count(Texts.of([piece.decode(errors="ignore") for piece in pieces]))
        of_pieces = _BYTES_FOR_A_USE * tally.totals[:, 1].sum() + _BYTES_FOR_A_TERM * len(
            tally.terms
        )
        of_pieces *= 1 if self.analyzer.splitter else _TIMES_IN_PYTHON
        of_pieces *= _TIMES_WITH_LEARNED if self.learned else 1
        needed = len(texts.data) * (_COPIES_OF_A_TEXT + of_pieces / sum(map(len, pieces)))
        if needed > room:
            at = int(np.argmax(texts.lengths))
            name = [each for part in parts for each in part.rows.ids][at]
            raise MemoryLimitError(
                f"{'A document' if name is None else f'The document {str(name)[:200]!r}'} has "
                f"{size(texts.lengths[at])}. Counting it may take {size(needed)}, and the memory "
                f"limit leaves {size(room)}.",
                "or split the document",
            )


def count_in_python(analyzer: Analyzer, texts: Texts) -> tuple[Tally, sp.csr_array]:
    """Count the terms that `analyzer.terms` gives, whatever it splits by."""
    distinct = defaultdict[str, int](count().__next__)
    found = list[int]()
    ends = [0]
    for content in texts.contents():
        found.extend(map(distinct.__getitem__, analyzer.terms(content)))
        ends.append(len(found))
    table = TermTable(len(distinct))
    numbers = table.add(Strings.of(list(distinct)))[np.array(found, np.int32)]
    return _count_rows(table.terms(), numbers, spans_between(np.array(ends)), first_term=0)


def count_compiled(
    analyzer: Analyzer, texts: Texts, learned: Learned | None = None
) -> tuple[Tally, sp.csr_array]:
    words, ranges = split(analyzer, texts)
    numbered = NumberedWords.of(analyzer, words, ranges)
    signatures = learned.apply(numbered) if learned else None
    if analyzer.ngram_range == (1, 1):
        first_term = numbered.first_term
        counted = _count_rows(
            numbered.table.terms(first_term), numbered.numbers, ranges, first_term
        )
    else:
        counted = _count_ngrams(analyzer, words, numbered)
    return counted if signatures is None else _with_signatures(*counted, signatures)


def _with_signatures(
    tally: Tally, matrix: sp.csr_array, signatures: NDArray
) -> tuple[Tally, sp.csr_array]:
    """The counts with further columns, which count the documents' signatures as terms."""
    table = TermTable(signatures.size)
    numbers = table.add(as_terms(signatures[signatures > 0]))
    ranges = spans_between(offsets_of(np.count_nonzero(signatures, axis=1)))
    more_terms, more_columns = _count_rows(table.terms(), numbers, ranges, first_term=0)
    return Tally.joined([tally, more_terms]), sp.hstack([matrix, more_columns], "csr")


def _count_ngrams(
    analyzer: Analyzer, words: Strings, numbered: NumberedWords
) -> tuple[Tally, sp.csr_array]:
    numbers, ranges, first_term = numbered.numbers, numbered.ranges, numbered.first_term
    low, high = analyzer.ngram_range
    joined = np.empty(words.lengths.sum() + len(words) + PADDING, np.uint8)
    longest = int(np.diff(ranges).max(initial=0))
    spans = np.empty((len(words) * max(min(high, longest) - low + 1, 0), 2), np.int64)
    ngram_ranges = np.empty_like(ranges)
    filled = kernels.fill_ngrams(
        words.data,
        words.spans,
        numbers,
        ranges,
        first_term,
        (low, high),
        joined,
        spans,
        ngram_ranges,
    )
    table = TermTable(filled // _WORDS_FOR_AN_NGRAM)
    numbers = table.add(Strings(joined, spans[:filled]))
    return _count_rows(table.terms(), numbers, ngram_ranges, first_term=0)


def _count_rows(
    terms: Strings, numbers: NDArray, ranges: NDArray, first_term: int
) -> tuple[Tally, sp.csr_array]:
    places = np.full(len(terms), -1, np.int32)
    counts = np.empty(len(numbers), np.int32)
    indices = np.empty(len(numbers), np.int32)
    indptr = np.zeros(len(ranges) + 1, np.int32)
    totals = np.zeros((len(terms), 2), np.int64)
    kernels.count_rows(numbers, ranges, first_term, places, counts, indices, indptr, totals)
    arrays = (counts[: indptr[-1]].copy(), indices[: indptr[-1]].copy(), indptr)
    return Tally(terms, totals), sp.csr_array(arrays, (len(ranges), len(terms)))
