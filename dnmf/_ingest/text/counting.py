"""The term counts of one batch of documents."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import count

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from dnmf._errors import InputError
from dnmf._ingest.corpora.documents import BATCH_BYTES, SMALL_BYTES, Block, Documents, Rows, Texts
from dnmf._ingest.strings import Strings, spans_between
from dnmf._ingest.term_table import TermTable
from dnmf._ingest.text.analyzer import Analyzer
from dnmf._ingest.text.splitter import Splitter
from dnmf._kernels.text import counting as kernels
from dnmf._kernels.text.utf8 import PADDING
from dnmf._store.columns import TEXT, Column
from dnmf._store.metadata import EXCERPT

_WORDS_FOR_A_TERM = 16  # about, in a batch
_WORDS_FOR_AN_NGRAM = 2


@dataclass(frozen=True)
class Tally:
    """Distinct terms, with the number of each one's documents and of its uses."""

    terms: Strings
    totals: NDArray  # terms × 2


@dataclass(frozen=True)
class Counts:
    """A batch's rows, over terms of its own. The columns within a row are not sorted."""

    rows: list[Rows]
    tally: Tally
    matrix: sp.csr_array

    def __sizeof__(self) -> int:
        return 8 * self.matrix.nnz + 100 * self.matrix.shape[0] + 2 * self.tally.terms.nbytes


class Batch:
    """Blocks that are counted together.

    It is a plain class, so that Dask does not look through the texts for keys.
    """

    def __init__(self, blocks: Sequence[Block], is_small: bool = False) -> None:
        self.blocks = blocks
        self.is_small = is_small  # and all that its source has

    def parsed(self) -> "Batch":
        return Batch([block.parse() for block in self.blocks])


def batched(blocks: Iterable[Block]) -> Iterator[Batch]:
    batch = []
    size = 0
    is_first = True
    for block in blocks:
        batch.append(block)
        size += block.nbytes
        if size >= BATCH_BYTES // 2:
            yield Batch(batch)
            batch = []
            size = 0
            is_first = False
    if batch:
        yield Batch(batch, is_small=is_first and size < SMALL_BYTES)


@dataclass(frozen=True)
class Counter:
    """Counts a batch, in any thread or process."""

    analyzer: Analyzer
    excerpts: int = 0  # characters

    def __call__(self, batch: Batch) -> Counts:
        parts = [block.parse() for block in batch.blocks]
        texts = Texts.joined([part.texts for part in parts])
        splitter = self.analyzer.splitter
        if splitter is None or texts.listed or batch.is_small:
            tally, matrix = count_in_python(self.analyzer, texts)
        else:
            tally, matrix = count_compiled(self.analyzer, splitter, texts.strings)
        return Counts(list(map(self._rows, parts)), tally, matrix)

    def _rows(self, documents: Documents) -> Rows:
        rows = documents.rows
        if not self.excerpts:
            return rows
        if EXCERPT in rows.metadata:
            raise InputError(f"Both metadata and excerpts give a column {EXCERPT!r}. Drop one.")
        column = Column(documents.texts.excerpts(self.excerpts), TEXT)
        return replace(rows, metadata=rows.metadata | {EXCERPT: column})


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
    analyzer: Analyzer, splitter: Splitter, texts: Strings
) -> tuple[Tally, sp.csr_array]:
    words, ranges = splitter.split(texts, analyzer.words)
    table = TermTable(len(words) // _WORDS_FOR_A_TERM)
    table.add(Strings.of(list(analyzer.stop_words)))  # so they have the lowest numbers
    first_term = len(table)
    numbers = table.add(words)
    if analyzer.ngram_range == (1, 1):
        return _count_rows(table.terms(first_term), numbers, ranges, first_term)

    low, high = analyzer.ngram_range
    joined = np.empty(words.lengths.sum() + len(words) + PADDING, np.uint8)
    longest = int(np.diff(ranges).max(initial=0))
    spans = np.empty((len(words) * max(min(high, longest) - low + 1, 0), 2), np.int64)
    ngram_ranges = np.empty_like(ranges)
    size = kernels.fill_ngrams(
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
    table = TermTable(size // _WORDS_FOR_AN_NGRAM)
    numbers = table.add(Strings(joined, spans[:size]))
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
