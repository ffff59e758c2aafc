"""A corpus's terms: the frequencies of more than memory holds, and the chosen ones as columns.

A hash divides the terms into partitions. A task merges some partitions of every run's tally, so it
has those terms' whole frequencies, and only the terms that pass the limits leave it. Those are
divided again by their first letters, and sorted side by side.
"""

from collections.abc import Callable, Iterator, Sequence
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
from dnmf._matrix.weighted import UNIT_LENGTH, DiscountCopies
from dnmf._store.frequencies import Frequencies
from dnmf._store.shelves import Bench, Bundle, Shelf
from dnmf._text.choosing import TermLimits
from dnmf._text.copies import Families, are_signatures, as_terms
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
_MOST_TOO_COMMON = 2000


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


def _by_first_letters(terms: Strings) -> NDArray:
    """Partitions that are in the order of the alphabet."""
    starts, lengths = terms.spans[:, 0], terms.lengths
    first, second = (terms.data[starts + k] * (lengths > k) for k in range(2))
    return (first.astype(np.uint16) << 8 | second) // np.uint16((1 << 16) // PARTITIONS)


@dataclass(frozen=True)
class ShelvedTally:
    """A tally on a shelf, with its terms sorted by their partitions."""

    bundle: Bundle
    memory: int  # that a table of its terms takes

    @classmethod
    def put(
        cls, tally: Tally, shelf: Shelf, divide: Callable[[Strings], NDArray] = partitions_of
    ) -> tuple[Self, NDArray]:
        """Put a tally on the shelf. Each term's position there is given too."""
        partitions = divide(tally.terms)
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


@dataclass(frozen=True)
class LeftOut:
    """What is worth keeping of the entries of a tally that do not become terms."""

    families: Families
    too_common: list[str]  # the first few, so that a search can say why it finds none of them

    @classmethod
    def of(cls, tally: Tally, n: int, limits: TermLimits, first: int = 0) -> Self:
        """The families' positions count from `first` on."""
        documents = tally.totals[:, 0]
        common = tally.terms[(documents > limits.bounds(n)[1]) & ~are_signatures(tally.terms)]
        listed = common[common.argsort()[:_MOST_TOO_COMMON]].tolist()
        return cls(Families.among(tally.terms, documents, first), listed)

    def __or__(self, later: "LeftOut") -> Self:
        too_common = sorted(self.too_common + later.too_common)[:_MOST_TOO_COMMON]
        return type(self)(Families.joined([self.families, later.families]), too_common)


def choose(
    tallies: Sequence[ShelvedTally], n: int, limits: TermLimits, bench: Bench
) -> tuple[Strings, Frequencies, LeftOut]:
    """The terms that stay among n documents, and the frequencies of their counts."""
    count_bytes(sum(tally.bundle.nbytes for tally in tallies))
    workers = bench.workers
    ranges = ranges_of_partitions(tallies, bench)
    merge = partial(_merged_and_passed, tallies, n, limits, bench.shelf)
    passed: list[ShelvedTally] = []
    left_out = None
    for tally, more in workers.map(merge, ranges, name="merge terms"):
        passed.append(tally)
        left_out = left_out | more if left_out else more
    alphabet = workers.run(partial(_even_ranges, passed, len(ranges)), "divide terms")
    ordered = list(workers.map(partial(_sorted, passed, bench.shelf), alphabet, name="sort terms"))
    terms, frequencies = workers.run(partial(_most_frequent, ordered, limits), "choose terms")
    if not len(terms):
        least, most = limits.bounds(n)
        raise InputError(
            f"No term is in at least {least:g} and at most {most:g} of the {n:,} "
            "documents. Lower min_df, raise max_df, or check how the documents are split."
        )
    assert left_out
    return terms, frequencies, left_out


def passing(tally: Tally, n: int, limits: TermLimits) -> NDArray:
    """A mask of the terms within the limits.

    A tally also lists signatures, and words whose uses have all been dropped, joined or replaced.
    """
    documents = tally.totals[:, 0]
    return limits.allow(documents, n) & (documents > 0) & ~are_signatures(tally.terms)


def _merged_and_passed(
    tallies: Sequence[ShelvedTally],
    n: int,
    limits: TermLimits,
    shelf: Shelf,
    partitions: tuple[int, int],
) -> tuple[ShelvedTally, LeftOut]:
    total = RunningTally()
    for tally in in_partitions(tallies, partitions):
        total.add(tally)
    merged = total.tally()
    passes = passing(merged, n, limits)
    passed = Tally(merged.terms[passes], merged.totals[passes])
    return ShelvedTally.put(passed, shelf, _by_first_letters)[0], LeftOut.of(merged, n, limits)


def _even_ranges(tallies: Sequence[ShelvedTally], count: int) -> list[tuple[int, int]]:
    """At most so many ranges of partitions, with about equally many terms."""
    firsts = np.sum([tally.bundle.read("firsts")[:, 0] for tally in tallies], axis=0)
    edges = firsts.searchsorted(firsts[-1] * np.arange(1, count) // count)
    return list(pairwise(sorted({0, *edges.tolist(), PARTITIONS})))


def _sorted(
    tallies: Sequence[ShelvedTally], shelf: Shelf, partitions: tuple[int, int]
) -> ShelvedTally:
    tally = Tally.joined(list(in_partitions(tallies, partitions)))
    order = tally.terms.argsort()
    in_order = Tally(tally.terms[order], tally.totals[order])
    return ShelvedTally.put(in_order, shelf, _by_first_letters)[0]


def _most_frequent(
    ordered: Sequence[ShelvedTally], limits: TermLimits
) -> tuple[Strings, Frequencies]:
    """One task has the uses of all terms, since scikit-learn's ties depend on all of them."""
    uses = [tally.bundle.read("figures")[:, 2] for tally in ordered]
    is_chosen = np.zeros(sum(map(len, uses)), bool)
    is_chosen[limits.most_frequent(np.concatenate(uses))] = True
    masks = np.split(is_chosen, offsets_of(list(map(len, uses)))[1:-1])
    pairs = zip(in_partitions(ordered, (0, PARTITIONS)), masks, strict=True)
    chosen = Tally.joined(
        [Tally(own.terms[mask].compact(), own.totals[mask]) for own, mask in pairs]
    )
    documents, totals = chosen.totals.T.astype(float)
    return chosen.terms.compact(), Frequencies(documents, totals, fractions=0)


@dataclass(frozen=True)
class TermColumns:
    """The chosen terms as the columns of a matrix."""

    terms: Strings
    weighting: Weighting
    idf: NDArray
    dtype: np.dtype
    families: Families | None = None  # whose rows are scaled down

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_table"}

    @cached_property
    def _table(self) -> TermTable:
        table = TermTable(len(self.terms))
        table.add(self.terms)
        if self.families:
            table.add(as_terms(self.families.keys))
        return table

    def columns_of(self, terms: Strings) -> NDArray:
        """The column of each of these terms, or −1 for one that was not chosen.

        The families' signatures have columns after the last.
        """
        return self._table.find(terms)

    def weighed(self, counts: sp.csr_array, columns: NDArray) -> sp.csr_array:
        """Weigh some counts, whose own columns go to these."""
        m = len(self.terms)
        width = len(self._table)
        rows = in_columns(counts, columns, width)
        values = rows.data.astype(float)
        csr = rows.indptr.astype(np.int64), rows.indices, values
        changes = self.weighting.changes(self.idf)
        changes = [_to_unit_length if change is UNIT_LENGTH else change for change in changes]
        if self.families:
            changes = [DiscountCopies.after(changes, m, self.families.scales)]
        for change in changes:
            change(csr, Place(0, rows.shape, transposed=False), values)
        rows.data = values.astype(self.dtype)
        return rows[:, :m] if width > m else rows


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
    squares[squares == 0] = 1  # of a row that has only signatures
    np.divide(values, np.repeat(np.sqrt(squares), lengths[lengths > 0]), out=out)
