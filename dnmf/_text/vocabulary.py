"""A corpus's terms: the frequencies of more than memory holds, and the chosen ones as columns.

A hash divides the terms into partitions. A task merges some partitions of every run's tally, so it
has those terms' whole frequencies, and only the terms that pass the limits leave it.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import pairwise
from operator import methodcaller
from typing import Any, Self

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from dnmf._errors import InputError
from dnmf._factors import Csr
from dnmf._matrix.block_base import Place
from dnmf._matrix.weighted import UNIT_LENGTH
from dnmf._store.frequencies import Frequencies
from dnmf._store.shelves import Bench, Bundle, Shelf
from dnmf._text.choosing import TermLimits
from dnmf._text.counting import Tally
from dnmf._text.kernels.counting import add_rows
from dnmf._text.kernels.terms import fill_partitions
from dnmf._text.kernels.utf8 import PADDING
from dnmf._text.strings import Strings, TermTable, offsets_of, padded, spans_between
from dnmf._text.weighting import Weighting
from dnmf._workers.maps import Here, Threads
from dnmf._workers.phases import count_bytes

PARTITIONS = 1 << 12
_BYTES_BESIDE_A_TERM = 200  # in a table that doubles, and in the copies that sorting it makes
_COPIES_OF_A_TERM = 4
_MOST_BYTES = 1 << 30  # a larger table only misses the caches more
_BYTES_WORTH_A_TASK = 32 << 20
_READS_AT_ONCE = 8


def _memory_for(terms: int, nbytes: int) -> int:
    return _BYTES_BESIDE_A_TERM * terms + _COPIES_OF_A_TERM * nbytes


class RunningTally:
    """The sum of some tallies, in memory."""

    def __init__(self) -> None:
        self.table = TermTable()
        self._totals = np.zeros((0, 2), np.int64)

    @property
    def memory(self) -> int:
        return _memory_for(len(self.table), self.table.term_bytes)

    def add(self, tally: Tally) -> NDArray:
        """Add some frequencies, and return their terms' numbers in the sum."""
        numbers = self.table.add(tally.terms)
        if len(self.table) > len(self._totals):
            self._totals = np.pad(self._totals, [(0, len(self.table)), (0, 0)])
        add_rows(np.require(tally.totals, requirements="W"), numbers, self._totals)
        return numbers

    def tally(self) -> Tally:
        return Tally(self.table.terms(), self._totals[: len(self.table)])


def partitions_of(terms: Strings) -> NDArray:
    hashes = np.empty(len(terms), np.uint16)
    fill_partitions(terms.data, terms.spans, hashes)
    return hashes // np.uint16((1 << 16) // PARTITIONS)


@dataclass(frozen=True)
class ShelvedTally:
    """A tally on a shelf, with its terms sorted by their partitions."""

    bundle: Bundle
    memory: int  # that a table of its terms takes

    @classmethod
    def put(cls, tally: Tally, shelf: Shelf) -> tuple[Self, NDArray]:
        """Put a tally on the shelf. Each term's position there is given too."""
        partitions = partitions_of(tally.terms)
        order = np.argsort(partitions, kind="stable")
        terms = tally.terms[order].compact()
        lengths = terms.lengths
        first_terms = offsets_of(np.bincount(partitions, minlength=PARTITIONS))
        figures = np.column_stack([lengths, tally.totals.take(order, axis=0)])
        arrays = {
            "firsts": np.column_stack([first_terms, offsets_of(lengths)[first_terms]]),
            "figures": figures.astype(np.min_scalar_type(figures.max(initial=0))),
            "bytes": terms.data[:-PADDING],
        }
        positions = np.empty(len(order), np.int32)
        positions[order] = np.arange(len(order))
        return cls(shelf.put(arrays), _memory_for(len(terms), len(terms.data))), positions

    def read(self, partitions: tuple[int, int] = (0, PARTITIONS)) -> Tally:
        """The terms of a range of partitions."""
        low, high = partitions
        (first, start), (stop, end) = self.bundle.read("firsts", low, high + 1)[[0, -1]]
        figures = self.bundle.read("figures", first, stop).astype(np.int64)
        data = padded(self.bundle.read("bytes", start, end))
        return Tally(Strings(data, spans_between(offsets_of(figures[:, 0]))), figures[:, 1:].copy())


def ranges_of_partitions(tallies: Sequence[ShelvedTally], bench: Bench) -> list[tuple[int, int]]:
    """Ranges whose terms fit a task's budget, even if no two tallies share a term."""
    memory = sum(tally.memory for tally in tallies)
    worthwhile = min(bench.workers.threads, memory // _BYTES_WORTH_A_TASK)
    count = min(max(-(-memory // min(bench.budget, _MOST_BYTES)), worthwhile, 1), PARTITIONS)
    return list(pairwise(PARTITIONS * number // count for number in range(count + 1)))


def in_partitions(tallies: Sequence[ShelvedTally], partitions: tuple[int, int]) -> Iterator[Tally]:
    """What each tally has in a range of partitions."""
    is_remote = any(tally.bundle.shelf.is_remote for tally in tallies)
    with Threads(_READS_AT_ONCE) if is_remote else Here() as readers:
        yield from readers.map(methodcaller("read", partitions), tallies)


def choose(
    tallies: Sequence[ShelvedTally], n: int, limits: TermLimits, bench: Bench
) -> tuple[Strings, Frequencies]:
    """The terms that stay among n documents, and the frequencies of their counts."""
    count_bytes(sum(tally.bundle.nbytes for tally in tallies))
    workers = bench.workers
    ranges = ranges_of_partitions(tallies, bench)
    merge = partial(_merged_and_passed, tallies, n, limits, bench.shelf)
    passed = list(workers.map(merge, ranges, name="merge terms"))
    terms, frequencies = workers.run(partial(_chosen_among, passed, n, limits), "choose terms")
    if not len(terms):
        least, most = limits.bounds(n)
        raise InputError(
            f"No term is in at least {least:g} and at most {most:g} of the {n:,} "
            "documents. Lower min_df, raise max_df, or check how the documents are split."
        )
    return terms, frequencies


def _merged_and_passed(
    tallies: Sequence[ShelvedTally],
    n: int,
    limits: TermLimits,
    shelf: Shelf,
    partitions: tuple[int, int],
) -> ShelvedTally:
    total = RunningTally()
    for tally in in_partitions(tallies, partitions):
        total.add(tally)
    merged = total.tally()
    passes = limits.allow(merged.totals[:, 0], n)
    return ShelvedTally.put(Tally(merged.terms[passes], merged.totals[passes]), shelf)[0]


def _chosen_among(
    passed: Sequence[ShelvedTally], n: int, limits: TermLimits
) -> tuple[Strings, Frequencies]:
    """One task has all terms that have passed, since scikit-learn's ties depend on all of them."""
    terms, frequencies, _ = chosen_terms(in_partitions(passed, (0, PARTITIONS)), n, limits)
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
    """The chosen terms as the columns of a matrix."""

    terms: Strings
    weighting: Weighting
    idf: NDArray
    dtype: np.dtype

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_table"}

    @cached_property
    def _table(self) -> TermTable:
        table = TermTable(len(self.terms))
        table.add(self.terms)
        return table

    def columns_of(self, terms: Strings) -> NDArray:
        """The column of each of these terms, or −1 for one that was not chosen."""
        return self._table.find(terms)

    def weighed(self, counts: sp.csr_array, columns: NDArray) -> sp.csr_array:
        """Weigh some counts, whose own columns go to these."""
        rows = in_columns(counts, columns, len(self.terms))
        values = rows.data.astype(float)
        csr = rows.indptr.astype(np.int64), rows.indices, values
        for change in self.weighting.changes(self.idf):
            change = _to_unit_length if change is UNIT_LENGTH else change
            change(csr, Place(0, rows.shape, transposed=False), values)
        rows.data = values.astype(self.dtype)
        return rows


def in_columns(counts: sp.csr_array, columns: NDArray, width: int) -> sp.csr_array:
    """Move each column of some counts to its new place, or drop it if that is −1."""
    kept = np.flatnonzero(columns >= 0)
    # NumPy sorts numbers far faster than it finds their order.
    kept = np.sort(columns[kept].astype(np.int64) << 32 | kept) & 0xFFFFFFFF
    # Going through columns sorts all rows in linear time.
    chosen = counts.tocsc()[:, kept].tocsr()
    indices = columns[kept].take(chosen.indices)
    return sp.csr_array((chosen.data, indices, chosen.indptr), (counts.shape[0], width))


def _to_unit_length(csr: Csr, place: Place, out: NDArray) -> None:
    """`UNIT_LENGTH` by a division, which rounds as `vectorize` always has.

    A checkpoint knows its matrix by its bits, also after the same text is vectorized again.
    """
    indptr, _, values = csr
    lengths = np.diff(indptr)
    squares = np.add.reduceat(values * values, indptr[:-1][lengths > 0])
    np.divide(values, np.repeat(np.sqrt(squares), lengths[lengths > 0]), out=out)
