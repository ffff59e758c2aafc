"""A corpus's terms: the frequencies of more than memory holds, and the chosen ones as columns."""

import tempfile
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from dnmf._errors import InputError
from dnmf._factors import Csr
from dnmf._matrix.block_base import Place
from dnmf._matrix.weighted import UNIT_LENGTH
from dnmf._store.frequencies import Frequencies
from dnmf._text.choosing import TermLimits
from dnmf._text.counting import Tally
from dnmf._text.kernels.counting import add_rows
from dnmf._text.kernels.terms import fill_partitions
from dnmf._text.kernels.utf8 import PADDING
from dnmf._text.strings import Strings, TermTable, offsets_of, padded, spans_between
from dnmf._text.weighting import Weighting

_PARTITIONS = 1 << 16
_BYTES_BESIDE_A_TERM = 200  # in a table that doubles, and in the copies that a spill makes
_COPIES_OF_A_TERM = 4
_MOST_BYTES = 1 << 30  # a larger table only misses the caches more
_FIGURES = 3  # that a spilled term has: its length, its documents and its uses
_NUMBER_BYTES = 8


def _memory_for(terms: NDArray | int, nbytes: NDArray | int) -> NDArray | int:
    return _BYTES_BESIDE_A_TERM * terms + _COPIES_OF_A_TERM * nbytes


@dataclass(frozen=True)
class _Spill:
    """Where a table lies in the file, with its terms sorted by their partitions."""

    firsts: int  # for each partition and for the end: the first term, and its first byte
    figures: int
    data: int


class RunningTally:
    """The sum of some tallies, in memory."""

    def __init__(self) -> None:
        self.table = TermTable()
        self._totals = np.zeros((0, 2), np.int64)

    def add(self, tally: Tally) -> NDArray:
        """Add some frequencies, and return their terms' numbers in the sum."""
        numbers = self.table.add(tally.terms)
        if len(self.table) > len(self._totals):
            self._totals = np.pad(self._totals, [(0, len(self.table)), (0, 0)])
        add_rows(np.require(tally.totals, requirements="W"), numbers, self._totals)
        return numbers

    def tally(self) -> Tally:
        return Tally(self.table.terms(), self._totals[: len(self.table)])


class Vocabulary:
    """Adds up terms in a table, and spills that to a temporary file whenever it is full.

    A hash divides the terms into partitions. The spills are merged some partitions at a time.
    """

    def __init__(self, budget: int) -> None:
        self._budget = min(budget, _MOST_BYTES)
        self._file = tempfile.TemporaryFile(prefix="dnmf-")  # noqa: SIM115
        self._spills: list[_Spill] = []
        self._memory = np.zeros(_PARTITIONS + 1, np.int64)  # that the partitions before each need
        self._sum = RunningTally()

    def close(self) -> None:
        self._file.close()

    @property
    def is_full(self) -> bool:
        table = self._sum.table
        return bool(_memory_for(len(table), table.term_bytes) > self._budget)

    def terms(self) -> Strings:
        """The terms since the last spill, by their numbers."""
        return self._sum.table.terms()

    def add(self, tally: Tally) -> NDArray:
        """Add some frequencies, and return the terms' numbers, which hold until the next spill."""
        return self._sum.add(tally)

    def _take(self) -> Tally:
        tally = self._sum.tally()
        self._sum = RunningTally()
        return tally

    def spill(self) -> None:
        tally = self._take()
        partitions = np.empty(len(tally.terms), np.uint16)
        fill_partitions(tally.terms.data, tally.terms.spans, partitions)
        order = np.argsort(partitions, kind="stable")
        terms = tally.terms[order].compact()
        lengths = terms.lengths
        first_terms = offsets_of(np.bincount(partitions, minlength=_PARTITIONS))
        first_bytes = offsets_of(lengths)[first_terms]
        self._memory += _memory_for(first_terms, first_bytes)
        self._spills.append(
            _Spill(
                self._append(np.column_stack([first_terms, first_bytes])),
                self._append(np.column_stack([lengths, tally.totals.take(order, axis=0)])),
                self._append(terms.data[:-PADDING]),
            )
        )

    def _append(self, array: NDArray) -> int:
        position = self._file.tell()
        self._file.write(array.ravel().data)
        return position

    def _read(self, position: int, nbytes: int) -> bytes:
        self._file.seek(position)
        return self._file.read(nbytes)

    def _read_rows(self, position: int, width: int, first: int, stop: int) -> NDArray:
        row_bytes = width * _NUMBER_BYTES
        content = self._read(position + first * row_bytes, (stop - first) * row_bytes)
        return np.frombuffer(content, np.int64).reshape(-1, width)

    def _read_partitions(self, spill: _Spill, low: int, high: int) -> Tally:
        (first, start), (stop, end) = self._read_rows(spill.firsts, 2, low, high + 1)[[0, -1]]
        figures = self._read_rows(spill.figures, _FIGURES, first, stop)
        data = padded(self._read(spill.data + start, end - start))
        return Tally(Strings(data, spans_between(offsets_of(figures[:, 0]))), figures[:, 1:].copy())

    def _merged(self) -> Iterator[Tally]:
        """Each term once, with its totals in the whole corpus."""
        if not self._spills:
            yield self._take()
            return
        self.spill()
        groups = self._memory // self._budget
        edges = [0, *(np.flatnonzero(np.diff(groups[:-1])) + 1).tolist(), _PARTITIONS]
        for low, high in pairwise(edges):
            for spill in self._spills:
                self.add(self._read_partitions(spill, low, high))
            yield self._take()

    def all_terms(self) -> Tally:
        return _joined([Tally(each.terms.compact(), each.totals) for each in self._merged()])

    def choose(self, n: int, limits: TermLimits) -> tuple[Strings, Frequencies]:
        """The terms that stay among n documents, and the frequencies of their counts."""
        terms, frequencies, _ = chosen_terms(self._merged(), n, limits)
        if not len(terms):
            least, most = limits.bounds(n)
            raise InputError(
                f"No term is in at least {least:g} and at most {most:g} of the {n:,} "
                "documents. Lower min_df, raise max_df, or check how the documents are split."
            )
        return terms, frequencies


def _joined(tallies: list[Tally]) -> Tally:
    terms = Strings.joined([each.terms for each in tallies])
    return Tally(terms, np.concatenate([each.totals for each in tallies]))


def chosen_terms(
    tallies: Iterable[Tally], n: int, limits: TermLimits
) -> tuple[Strings, Frequencies, NDArray]:
    """Choose among the terms of some tallies, no two of which share a term.

    Gives the terms in scikit-learn's order, their frequencies, and their positions in the tallies
    as if those were one.
    """
    passed = []
    positions = []
    first = 0
    for tally in tallies:
        documents = tally.totals[:, 0]
        # A corpus that grows still lists a term whose documents have all been replaced.
        is_kept = limits.allow(documents, n) & (documents > 0)
        passed.append(Tally(tally.terms[is_kept].compact(), tally.totals[is_kept]))
        positions.append(first + np.flatnonzero(is_kept))
        first += len(is_kept)
    kept = _joined(passed)
    order = kept.terms.argsort()
    order = order[limits.most_frequent(kept.totals[order, 1])]
    documents, uses = kept.totals[order].T.astype(float)
    frequencies = Frequencies(documents, uses, fractions=0)
    return kept.terms[order].compact(), frequencies, np.concatenate(positions)[order]


@dataclass(frozen=True)
class TermColumns:
    """The chosen terms as the columns of a matrix. It turns any batch's counts into its rows."""

    terms: Strings
    weighting: Weighting
    idf: NDArray
    dtype: np.dtype
    # In a corpus that grows: each term's column, and how many columns there are in all.
    numbers: NDArray | None = None
    all_terms: int | None = None

    @property
    def width(self) -> int:
        return self.all_terms or len(self.terms)

    @cached_property
    def _table(self) -> TermTable:
        table = TermTable(len(self.terms))
        table.add(self.terms)
        return table

    def columns_of(self, terms: Strings) -> NDArray:
        """The column of each of these terms, or −1 for one that was not chosen."""
        found = self._table.find(terms)
        return found if self.numbers is None else self.numbers[found].astype(np.int32)

    def rows(self, counts: sp.csr_array, columns: NDArray) -> sp.csr_array:
        """Weigh some counts, whose own columns go to these."""
        kept = np.flatnonzero(columns >= 0)
        # NumPy sorts numbers far faster than it finds their order.
        kept = np.sort(columns[kept].astype(np.int64) << 32 | kept) & 0xFFFFFFFF
        # Going through columns sorts all rows in linear time.
        chosen = counts.tocsc()[:, kept].tocsr()
        shape = counts.shape[0], self.width
        indices = columns[kept].take(chosen.indices)
        values = chosen.data.astype(float)
        csr = chosen.indptr.astype(np.int64), indices, values
        for change in self.weighting.changes(self.idf):
            change = _to_unit_length if change is UNIT_LENGTH else change
            change(csr, Place(0, shape, transposed=False), values)
        return sp.csr_array((values.astype(self.dtype), indices, chosen.indptr), shape)


def _to_unit_length(csr: Csr, place: Place, out: NDArray) -> None:
    """`UNIT_LENGTH` by a division, which rounds as `vectorize` always has.

    A checkpoint knows its matrix by its bits, also after the same text is vectorized again.
    """
    indptr, _, values = csr
    lengths = np.diff(indptr)
    squares = np.add.reduceat(values * values, indptr[:-1][lengths > 0])
    np.divide(values, np.repeat(np.sqrt(squares), lengths[lengths > 0]), out=out)
