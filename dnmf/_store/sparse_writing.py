"""Writing a CSR matrix from parts of its rows, side by side.

Each task writes the chunks that lie wholly within its own rows. What it has of the chunks at its
two ends goes on a shelf, and a second step joins those fragments. So no chunk has two writers.
"""

from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import accumulate
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from dnmf._store.appending import encoding_of_array
from dnmf._store.arrays import CHUNK_BYTES, StoredArray, create_array
from dnmf._store.location import Location
from dnmf._store.shelves import Bench, Bundle, Shelf
from dnmf._workers.phases import count_bytes


class RowPart(NamedTuple):
    """Some consecutive rows, by whatever their reader knows them by."""

    source: Any
    rows: int
    entries: int


@dataclass(frozen=True)
class SparseRows:
    """All rows of a matrix. `read` turns a part's source into CSR arrays of some rows each."""

    parts: Sequence[RowPart]
    read: Callable[[Any], Iterable[Any]]
    dtype: np.dtype

    @property
    def entries(self) -> int:
        return sum(part.entries for part in self.parts)


@dataclass(frozen=True)
class _Targets:
    """The arrays of the matrix, with their ids."""

    arrays: dict[str, StoredArray]
    data_id: str

    def opened(self) -> dict[str, StoredArray]:
        self.arrays["data"].check_id(self.data_id)
        return self.arrays


class _Fragment(NamedTuple):
    array: str
    first: int
    bundle: Bundle


def write_sparse(place: Location, rows: SparseRows, index_type: np.dtype, bench: Bench) -> int:
    """Write `indptr`, `indices` and `data` below a group, and tell how many rows are empty."""
    parts = rows.parts
    workers = bench.workers
    first_rows = list(accumulate((part.rows for part in parts), initial=0))
    first_entries = list(accumulate((part.entries for part in parts), initial=0))
    arrays = {
        "indptr": _create(place / "indptr", first_rows[-1] + 1, index_type),
        "indices": _create(place / "indices", first_entries[-1], index_type),
        "data": _create(place / "data", first_entries[-1], rows.dtype),
    }
    count_bytes(sum(array.shape[0] * array.dtype.itemsize for array in arrays.values()))
    targets = _Targets(arrays, str(arrays["data"].id))
    shares = [
        ([part.source for part in parts[first:stop]], first_rows[first], first_entries[first])
        for first, stop in workers.spans(len(parts))
    ]
    empty_rows = 0
    by_chunk = defaultdict[tuple[str, int], list[_Fragment]](list)
    write = partial(_write_share, rows.read, targets, bench.shelf)
    for empty, fragments in workers.map(write, shares, name="write entries"):
        empty_rows += empty
        for each in fragments:
            by_chunk[each.array, each.first // arrays[each.array].chunks[0]].append(each)
    chunks = list(by_chunk.values())
    joins = [chunks[first:stop] for first, stop in workers.spans(len(chunks))]
    list(workers.map(partial(_join, targets), joins, name="join chunks"))
    return empty_rows


def _create(place: Location, length: int, dtype: np.dtype) -> StoredArray:
    chunk = min(CHUNK_BYTES // dtype.itemsize, length)
    return create_array(place, [length], [chunk], dtype, None, encoding_of_array(dtype))


class _ChunkCutter:
    """Takes a vector's values from some position on, and writes the chunks that they fill."""

    def __init__(self, array: StoredArray, first: int) -> None:
        self._array = array
        self._first = first  # of the values that wait
        self._waiting: list[NDArray] = []
        self._count = 0
        self._fragments: dict[int, NDArray] = {}  # by their first position

    def extend(self, values: NDArray) -> None:
        (length,) = self._array.chunks
        self._waiting.append(values.astype(self._array.dtype, copy=False))
        self._count += len(values)
        while self._count >= (needed := length - self._first % length):
            *earlier, last = self._waiting
            cut = len(last) - (self._count - needed)
            self._give(np.concatenate([*earlier, last[:cut]]))
            self._waiting = [last[cut:]]
            self._count -= needed

    def _give(self, values: NDArray) -> None:
        (length,) = self._array.chunks
        is_whole = len(values) == length or self._first + len(values) == self._array.shape[0]
        if is_whole and not self._first % length:
            self._array.write_run(self._first, values)
        else:
            self._fragments[self._first] = values
        self._first += len(values)

    def close(self) -> dict[int, NDArray]:
        """Give the fragments."""
        if self._count:
            self._give(np.concatenate(self._waiting))
        return self._fragments


def _write_share(
    read: Callable[[Any], Iterable[Any]], targets: _Targets, shelf: Shelf, share: tuple
) -> tuple[int, list[_Fragment]]:
    sources, first_row, entry = share
    firsts = {"indptr": first_row and first_row + 1, "indices": entry, "data": entry}
    cutters = {name: _ChunkCutter(x, firsts[name]) for name, x in targets.opened().items()}
    if not first_row:
        cutters["indptr"].extend(np.zeros(1, np.int64))
    empty_rows = 0
    for source in sources:
        for rows in read(source):
            cutters["indptr"].extend(rows.indptr[1:].astype(np.int64) + entry)
            cutters["indices"].extend(rows.indices)
            cutters["data"].extend(rows.data)
            entry += int(rows.indptr[-1])
            empty_rows += int(np.count_nonzero(np.diff(rows.indptr) == 0))
    left = {(name, at): x for name, cutter in cutters.items() for at, x in cutter.close().items()}
    if not left:
        return empty_rows, []
    bundle = shelf.put({f"{name}/{first}": values for (name, first), values in left.items()})
    return empty_rows, [_Fragment(name, first, bundle) for name, first in left]


def _join(targets: _Targets, chunks: list[list[_Fragment]]) -> None:
    arrays = targets.opened()
    for fragments in chunks:
        values = [each.bundle.read(f"{each.array}/{each.first}") for each in fragments]
        arrays[fragments[0].array].write_run(fragments[0].first, np.concatenate(values))
