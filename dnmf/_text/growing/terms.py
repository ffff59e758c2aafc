"""Every term that a corpus has ever had, with its number and its frequencies.

Those grow without bound, so no process holds them. The segments' arrays are read a chunk at a time,
against a table of some of tonight's terms, or into the sums of a range of numbers.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import accumulate, chain
from typing import Protocol

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from dnmf._store.corpus import COUNT, FrequencyChanges, NewTerms, Selection, write_term_changes
from dnmf._store.crew import side_by_side
from dnmf._store.frequencies import Frequencies
from dnmf._store.location import Location
from dnmf._store.shelves import Bench, Bundle, Shelf
from dnmf._text.choosing import TermLimits
from dnmf._text.counting import Tally
from dnmf._text.kernels.utf8 import PADDING
from dnmf._text.runs import RunCounts
from dnmf._text.strings import Strings, offsets_of, padded, spans_between
from dnmf._text.vocabulary import (
    LeftOut,
    RunningTally,
    ShelvedTally,
    in_columns,
    in_partitions,
    partitions_of,
    passing,
    ranges_of_partitions,
)
from dnmf._workers.phases import count_bytes

_BYTES_FOR_A_SUM = 48  # of one term: its two frequencies, and the copies that choosing makes


class TermChanges(Protocol):
    """What some rows add to the vocabulary, in parts of bounded size."""

    def new_terms(self) -> Iterator[NewTerms]: ...

    def frequencies(self) -> Iterator[FrequencyChanges]: ...


def _terms_of(changes: Sequence[TermChanges]) -> Iterator[Strings]:
    """All terms that these bring, in the order of their numbers."""
    for data, lengths in chain.from_iterable(each.new_terms() for each in changes):
        yield Strings(padded(data), spans_between(offsets_of(lengths)))


@dataclass(frozen=True)
class _NumberedRange:
    """Tonight's terms in one range of partitions, with their numbers.

    Until all ranges know how many new terms they have, the k-th new term has the number −1 − k.
    """

    bundle: Bundle
    new_count: int
    first_new: int = 0

    def _settled(self, numbers: NDArray) -> NDArray:
        return np.where(numbers < 0, self.first_new - 1 - numbers, numbers)

    def new_terms(self) -> Iterator[NewTerms]:
        yield NewTerms(self.bundle.read("new_bytes"), self.bundle.read("new_lengths"))

    def frequencies(self) -> Iterator[FrequencyChanges]:
        numbers = self._settled(self.bundle.read("numbers"))
        yield FrequencyChanges(numbers, *self.bundle.read("totals").T)

    def numbers_in(self, run: int) -> NDArray:
        """The numbers of the terms that a run has in this range."""
        return self._settled(self.bundle.read("of_runs", *self.bundle.read("firsts", run, run + 2)))


@dataclass(frozen=True)
class Numbering:
    """The numbers that tonight's terms have in the corpus."""

    ranges: list[_NumberedRange]
    width: int  # how many terms the corpus has with them

    @classmethod
    def of(
        cls,
        tallies: Sequence[ShelvedTally],
        earlier: Sequence[TermChanges],
        known: int,
        bench: Bench,
    ) -> "Numbering":
        """Look tonight's terms up among the `known` ones. The others get the next numbers."""
        count_bytes(sum(tally.bundle.nbytes for tally in tallies))
        ranges = ranges_of_partitions(tallies, bench) if tallies else []
        number = partial(_numbered_range, tallies, earlier, bench.shelf)
        found = list(bench.workers.map(number, ranges, name="number terms"))
        firsts = list(accumulate((count for _, count in found), initial=known))
        settled = [_NumberedRange(*each, first) for each, first in zip(found, firsts, strict=False)]
        return cls(settled, firsts[-1])

    def rows(self, run: tuple[int, RunCounts]) -> Iterator[sp.csr_array]:
        """The plain counts of the run at this position, over the corpus's numbers."""
        position, counts = run
        each = side_by_side if counts.bundle.shelf.is_remote else map
        numbers = np.concatenate(list(each(lambda own: own.numbers_in(position), self.ranges)))
        for batch in counts.batches(numbers.astype(np.int32)):
            rows = in_columns(*batch, max(self.width, 1))
            rows.data = rows.data.astype(COUNT)
            yield rows


def _numbered_range(
    tallies: Sequence[ShelvedTally],
    earlier: Sequence[TermChanges],
    shelf: Shelf,
    partitions: tuple[int, int],
) -> tuple[Bundle, int]:
    total = RunningTally()
    of_runs = [total.add(tally) for tally in in_partitions(tallies, partitions)]
    tonight = total.tally()
    numbers = np.full(len(tonight.terms), -1, np.int64)
    first = 0
    for terms in _terms_of(earlier):  # the few new terms make the table, and the many old pass by
        found = total.table.find(terms)
        old = np.flatnonzero(found >= 0)
        numbers[found[old]] = first + old
        first += len(terms)
    # In this order the numbers do not depend on how the corpus was divided, or among how many.
    new = np.flatnonzero(numbers < 0)
    new = new[np.argsort(partitions_of(tonight.terms[new]), kind="stable")]
    numbers[new] = -1 - np.arange(len(new))
    new_terms = tonight.terms[new].compact()
    arrays = {
        "new_bytes": new_terms.data[:-PADDING],
        "new_lengths": new_terms.lengths.astype(np.int32),
        "numbers": numbers,
        "totals": tonight.totals,
        "firsts": offsets_of(list(map(len, of_runs))),
        "of_runs": numbers[np.concatenate(of_runs)],
    }
    return shelf.put(arrays), len(new)


@dataclass(frozen=True)
class Decrement:
    """What the frequencies lose with some rows that are replaced."""

    bundles: list[Bundle]

    @classmethod
    def of(cls, blocks: Iterator[sp.csr_array], shelf: Shelf) -> "Decrement":
        bundles = []
        for rows in blocks:
            numbers, places = np.unique(rows.indices, return_inverse=True)
            lost = [np.bincount(places), np.bincount(places, rows.data).astype(np.int64)]
            bundles.append(shelf.put({"changes": np.stack([numbers, -lost[0], -lost[1]])}))
        return cls(bundles)

    def new_terms(self) -> Iterator[NewTerms]:
        return iter(())

    def frequencies(self) -> Iterator[FrequencyChanges]:
        return (FrequencyChanges(*bundle.read("changes")) for bundle in self.bundles)


def _sums(changes: Sequence[TermChanges], width: int, budget: int) -> Iterator[tuple[int, NDArray]]:
    """The terms' frequencies, as terms × 2, in ranges of numbers, each with its first number."""
    step = max(budget // _BYTES_FOR_A_SUM, 1)
    for first in range(0, width, step):
        sums = np.zeros((2, min(step, width - first)), np.int64)
        for numbers, *figures in chain.from_iterable(each.frequencies() for each in changes):
            is_inside = (first <= numbers) & (numbers < first + step)
            for total, own in zip(sums, figures, strict=True):
                np.add.at(total, numbers[is_inside] - first, own[is_inside])
        yield first, sums.T


def write_sum(changes: Sequence[TermChanges], width: int, budget: int, segment: Location) -> None:
    """Write several changes as those of one segment."""

    def frequencies() -> Iterator[FrequencyChanges]:
        for first, sums in _sums(changes, width, budget):
            changed = np.flatnonzero(sums.any(axis=1))
            yield FrequencyChanges(first + changed, *sums[changed].T)

    new_terms = chain.from_iterable(each.new_terms() for each in changes)
    write_term_changes(segment, new_terms, frequencies())


def write_selection(
    changes: Sequence[TermChanges],
    width: int,
    limits: TermLimits,
    n: int,
    replaced: NDArray,
    budget: int,
    place: Location,
) -> tuple[int, LeftOut]:
    """Write the terms that `vectorize` would choose among n documents, and tell their number."""
    tallies = _tallies(changes, width, budget)
    terms, frequencies, numbers, left_out = _chosen_terms(tallies, n, limits)
    names = np.array([term for some in terms.lists() for term in some], object)
    Selection(numbers, names, frequencies, replaced).write(place)
    return len(numbers), left_out


def _chosen_terms(
    tallies: Iterable[Tally], n: int, limits: TermLimits
) -> tuple[Strings, Frequencies, NDArray, LeftOut]:
    """Choose among the terms of some tallies, no two of which share a term.

    Gives the terms in scikit-learn's order, their frequencies, and their positions in the tallies
    as if those were one.
    """
    passed = []
    positions = []
    first = 0
    left_out = None
    for tally in tallies:
        more = LeftOut.of(tally, n, limits, first)
        left_out = left_out | more if left_out else more
        is_kept = passing(tally, n, limits)
        passed.append(Tally(tally.terms[is_kept].compact(), tally.totals[is_kept]))
        positions.append(first + np.flatnonzero(is_kept))
        first += len(is_kept)
    kept = Tally.joined(passed)
    order = kept.terms.argsort()
    order = order[limits.most_frequent(kept.totals[order, 1])]
    documents, uses = kept.totals[order].T.astype(float)
    frequencies = Frequencies(documents, uses, fractions=0)
    assert left_out
    return kept.terms[order].compact(), frequencies, np.concatenate(positions)[order], left_out


def _tallies(changes: Sequence[TermChanges], width: int, budget: int) -> Iterator[Tally]:
    """All terms with their frequencies, in the order of their numbers."""
    yield Tally(Strings.of([]), np.zeros((0, 2), np.int64))  # for a corpus that has none
    ranges = _sums(changes, width, budget)
    sums = np.zeros((0, 2), np.int64)
    for terms in _terms_of(changes):
        while len(terms):
            sums = sums if len(sums) else next(ranges)[1]
            count = min(len(terms), len(sums))
            yield Tally(terms[:count], sums[:count])
            terms, sums = terms[count:], sums[count:]
