"""Frequencies of more distinct terms than memory holds, and the choice among them."""

import tempfile
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from dnmf._errors import InputError
from dnmf._ingest.strings import Strings, offsets_of, padded, spans_between
from dnmf._ingest.term_table import TermTable
from dnmf._ingest.text.counting import Tally
from dnmf._ingest.text.frequencies import least_and_most, most_frequent
from dnmf._kernels.text.counting import add_rows
from dnmf._kernels.text.terms import fill_partitions
from dnmf._kernels.text.utf8 import PADDING
from dnmf._store.frequencies import Frequencies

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

    def within(self, least: float, most: float) -> Tally:
        """The terms that are in at least and at most so many documents."""
        parts = []
        for tally in self._merged():
            is_kept = (least <= tally.totals[:, 0]) & (tally.totals[:, 0] <= most)
            parts.append(Tally(tally.terms[is_kept].compact(), tally.totals[is_kept]))
        terms = Strings.joined([part.terms for part in parts])
        return Tally(terms, np.concatenate([part.totals for part in parts]))

    def choose(
        self, n: int, min_df: float, max_df: float, max_features: int | None
    ) -> tuple[Strings, Frequencies]:
        """The terms that scikit-learn would keep, in its order, and their counts' frequencies."""
        least, most = least_and_most(min_df, max_df, n)
        tally = self.within(least, most)
        if not len(tally.terms):
            raise InputError(
                f"No term is in at least {least:g} and at most {most:g} of the {n:,} "
                "documents. Lower min_df, raise max_df, or check how the documents are split."
            )
        order = in_column_order(tally.terms, tally.totals[:, 1], max_features)
        documents, uses = tally.totals[order].T.astype(float)
        return tally.terms[order].compact(), Frequencies(documents, uses, fractions=0)


def in_column_order(terms: Strings, uses: NDArray, max_features: int | None) -> NDArray:
    """The positions of the terms in sorted order, of only the most used if there is a limit."""
    order = terms.argsort()
    return order if max_features is None else order[most_frequent(uses[order], max_features)]
