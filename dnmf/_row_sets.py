"""The numbers of chosen rows, in a form that is small to hold and to send."""

from bisect import bisect_right
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from operator import itemgetter
from typing import Any, Self, TypeAlias

import numpy as np
from numpy.typing import NDArray

STRETCH = 1 << 16  # rows


@dataclass(frozen=True, eq=False)
class RowSet:
    """Ascending numbers of rows, which are indexed and searched as an array of them would be.

    The rows are divided into stretches. A stretch of which only some rows are chosen has a bit for
    each row, and any other has nothing but its count.
    """

    total: int  # of the rows that were chosen from
    length: int  # how many were chosen
    ranks: NDArray  # how many are chosen before each stretch, and before the end of the last
    bits: dict[int, NDArray]  # by the number of their stretch
    first_stretch: int = 0  # of those that `ranks` tells of; only a part lacks the earlier ones

    @classmethod
    def of_mask(cls, mask: NDArray) -> Self:
        stretches = np.split(mask, range(STRETCH, len(mask), STRETCH))
        counts = list(map(np.count_nonzero, stretches))
        return cls._of(len(mask), counts, dict(enumerate(map(np.packbits, stretches))))

    @classmethod
    def of_numbers(cls, parts: Iterable[NDArray], total: int) -> Self:
        """The rows that have these ascending numbers, which come some at a time."""
        counts = np.zeros(-(-total // STRETCH), np.int64)
        bits: dict[int, NDArray] = {}
        for numbers in filter(len, parts):
            stretches = range(int(numbers[0]) // STRETCH, int(numbers[-1]) // STRETCH + 1)
            cuts = numbers.searchsorted([number * STRETCH for number in stretches[1:]])
            for number, own in zip(stretches, np.split(numbers, cuts), strict=True):
                mask = np.zeros(STRETCH, bool)
                mask[own - number * STRETCH] = True
                counts[number] += len(own)
                bits[number] = np.packbits(mask) | bits.get(number, 0)
        return cls._of(total, counts, bits)

    @classmethod
    def union(cls, sets: Sequence["RowSet"]) -> Self:
        """The rows of several choices from the same rows, no two of which share a row."""
        bits: dict[int, NDArray] = {}
        for each in sets:
            bits |= {number: own | bits.get(number, 0) for number, own in each.bits.items()}
        return cls._of(sets[0].total, np.sum([np.diff(each.ranks) for each in sets], axis=0), bits)

    @classmethod
    def _of(cls, total: int, counts: Any, bits: dict[int, NDArray]) -> Self:
        """The set with these counts in its stretches, without the bits that the counts imply."""
        needed = {
            number: own
            for number, own in bits.items()
            if 0 < counts[number] < min(STRETCH, total - number * STRETCH)
        }
        return cls(total, int(np.sum(counts)), np.cumsum([0, *counts]), needed)

    @classmethod
    def without(cls, runs: Iterable[Sequence[int]], total: int) -> Self:
        """All rows but those in some runs, each of which is a first row and a stop."""
        counts = np.diff([*range(0, total, STRETCH), total])
        masks: dict[int, NDArray] = {}
        for first, stop in runs:
            for number in range(first // STRETCH, -(-stop // STRETCH)):
                top = number * STRETCH
                untouched = np.full(min(STRETCH, total - top), counts[number] > 0)
                mask = masks.pop(number, untouched)
                mask[max(first - top, 0) : stop - top] = False
                counts[number] = np.count_nonzero(mask)
                if 0 < counts[number] < len(mask):
                    masks[number] = mask
        bits = {number: np.packbits(mask) for number, mask in masks.items()}
        return cls._of(total, counts, bits)

    @classmethod
    def joined(cls, parts: Sequence["RowSet"]) -> Self:
        """The choices from consecutive rows. Each but the last is from whole stretches."""
        counts: list[int] = []
        bits: dict[int, NDArray] = {}
        for part in parts:
            bits |= {len(counts) + number: own for number, own in part.bits.items()}
            counts += np.diff(part.ranks).tolist()
        return cls._of(sum(part.total for part in parts), counts, bits)

    def complement(self) -> Self:
        """The rows that are not chosen."""
        lengths = np.diff([*range(0, self.total, STRETCH), self.total])
        bits = {
            k: np.packbits(np.unpackbits(~own, count=lengths[k])) for k, own in self.bits.items()
        }
        return self._of(self.total, lengths - np.diff(self.ranks), bits)

    def __len__(self) -> int:
        return self.length

    def _stretches_of(self, positions: Any) -> NDArray:
        return self.first_stretch + self.ranks.searchsorted(positions, "right") - 1

    def _stretch(self, number: int) -> tuple[int, NDArray]:
        """How many rows are chosen before this stretch, and the numbers of its own."""
        before, after = self.ranks[number - self.first_stretch :][:2]
        top = number * STRETCH
        if after - before in (0, min(STRETCH, self.total - top)):
            return before, np.arange(top, top + after - before)
        return before, top + np.flatnonzero(np.unpackbits(self.bits[number]).view(bool))

    def __getitem__(self, key: Any) -> Any:
        if isinstance(key, slice):
            return self._run(range(len(self))[key])
        positions = np.asarray(key, np.int64).reshape(-1) % len(self)
        numbers = np.empty(len(positions), np.int64)
        for number, own in _grouped(self._stretches_of(positions)):
            before, chosen = self._stretch(number)
            numbers[own] = chosen[positions[own] - before]
        return numbers if np.ndim(key) else int(numbers[0])

    def _run(self, positions: range) -> NDArray:
        if not positions:
            return np.empty(0, np.int64)
        lowest, highest = self._stretches_of([positions[0], positions[-1]])
        befores, chosen = zip(*map(self._stretch, range(lowest, highest + 1)), strict=True)
        return np.concatenate(chosen)[positions.start - befores[0] : positions.stop - befores[0]]

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> NDArray:
        return np.asarray(self[:], dtype)

    def searchsorted(self, rows: Any) -> NDArray:
        """How many chosen rows lie before each of these."""
        rows = np.asarray(rows, np.int64)
        counts = np.full(len(rows), len(self))
        inside = np.flatnonzero(rows < self.total)
        for number, own in _grouped(rows[inside] // STRETCH):
            before, chosen = self._stretch(number)
            counts[inside[own]] = before + chosen.searchsorted(rows[inside[own]])
        return counts

    def part(self, first: int, stop: int) -> "RowSet":
        """The same set, with only what the numbers at these positions need."""
        lowest, highest = self._stretches_of([first, stop - 1]).tolist()
        ranks = self.ranks[lowest - self.first_stretch : highest - self.first_stretch + 2]
        bits = {k: self.bits[k] for k in range(lowest, highest + 1) if k in self.bits}
        return RowSet(self.total, self.length, ranks, bits, lowest)


def _grouped(keys: NDArray) -> Iterator[tuple[int, NDArray]]:
    """Each distinct key with its positions."""
    order = np.argsort(keys, kind="stable")
    for own in np.split(order, np.flatnonzero(np.diff(keys[order])) + 1) if len(keys) else ():
        yield int(keys[own[0]]), own


@dataclass(frozen=True, eq=False)
class _SomeNumbers:
    """The numbers of an array from the position `first` on, under their old positions."""

    first: int
    numbers: NDArray

    def __getitem__(self, key: Any) -> Any:
        if isinstance(key, slice):
            return self.numbers[key.start - self.first : key.stop - self.first]
        return self.numbers[key - self.first]

    def part(self, first: int, stop: int) -> "_SomeNumbers":
        return _SomeNumbers(first, self[first:stop])


Numbers: TypeAlias = RowSet | NDArray  # an array where the rows are few, or in another order


def own_part(numbers: Any, first: int, stop: int) -> Any:
    """What a worker needs of some numbers, to look up those from `first` to `stop`."""
    if isinstance(numbers, np.ndarray):
        return _SomeNumbers(first, numbers[first:stop])
    return numbers if isinstance(numbers, range) else numbers.part(first, stop)


def do_ascend(numbers: Numbers) -> bool:
    if isinstance(numbers, RowSet):
        return True
    return bool((numbers[:1] >= 0).all() and (np.diff(numbers) > 0).all())


def are_all(numbers: Numbers, total: int) -> bool:
    """Whether these are all rows, in their order."""
    return len(numbers) == total and do_ascend(numbers) and numbers[-1] == total - 1


def compact(numbers: Numbers, total: int) -> Numbers:
    """The numbers of some of `total` rows, as a set if they ascend."""
    if isinstance(numbers, RowSet) or not do_ascend(numbers):
        return numbers
    return RowSet.of_numbers([numbers], total)


def among(outer: Any, numbers: Numbers) -> Numbers:
    """The numbers that `outer` has at these positions."""
    if isinstance(outer, RowSet) and isinstance(numbers, RowSet):
        firsts = range(0, len(numbers), STRETCH)
        return RowSet.of_numbers((outer[numbers[k : k + STRETCH]] for k in firsts), outer.total)
    return np.asarray(outer[np.asarray(numbers)])


def chosen_parts(read: Any, numbers: Any, first: int, stop: int) -> Iterator[Any]:
    """The values of the rows whose ascending numbers stand from `first` to `stop`, in parts.

    `read(first, stop)` gives the values of a range in parts, each of which can `take` rows. Parts
    without any chosen row are not read.
    """
    waiting = np.empty(0, np.int64)
    while first < stop or len(waiting):
        if len(waiting) < STRETCH and first < stop:  # so that no part is cut short and read again
            more = min(first + 8 * STRETCH, stop)
            waiting = np.concatenate([waiting, numbers[first:more]])
            first = more
        top = int(waiting[0])
        part = next(read(top, int(waiting[-1]) + 1))
        count = np.searchsorted(waiting, top + len(part))
        rows = waiting[:count] - top
        yield part[rows] if isinstance(part, np.ndarray) else part.take(rows)
        waiting = waiting[count:]


def overlaps(
    pieces: Sequence[tuple[int, Any]], first: int, stop: int
) -> Iterator[tuple[int, Any, tuple[int, int]]]:
    """The pieces of a stack that have some of these rows, each with its own range of them.

    A piece is the number of its first row, and something that has a length.
    """
    for at in range(max(bisect_right(pieces, first, key=itemgetter(0)) - 1, 0), len(pieces)):
        top, piece = pieces[at]
        if top >= stop:
            return
        span = max(first - top, 0), min(stop - top, len(piece))
        if span[0] < span[1]:
            yield top, piece, span
