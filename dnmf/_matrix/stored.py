"""V in a Zarr store: a dense array, or AnnData's CSR or CSC group."""

import logging
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import replace
from functools import partial
from itertools import chain, pairwise
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dnmf._errors import ChangedMatrixError, DamagedStoreError, InputError
from dnmf._matrix.base import BlockLimits, Layout, Matrix, Span, cut_dense, cut_sparse
from dnmf._matrix.blocks import Block
from dnmf._matrix.dense_block import DenseBlock, PanelledBlock
from dnmf._matrix.fill_values import FillValues
from dnmf._matrix.in_memory import DenseInMemory, SparseInMemory
from dnmf._matrix.sparse_block import SparseBlock, broken_pointers
from dnmf._store.arrays import CHUNK_BYTES, StoredArray
from dnmf._store.corpus import COUNT
from dnmf._store.location import Location

log = logging.getLogger("dnmf")

EASY_STRIP_ENTRIES = 1 << 24  # a strip of chunks this small is no burden either way


def reads_by_columns(shape: tuple[int, ...], chunk: tuple[int, ...]) -> bool:
    """Whether a chunked array is cut into blocks of columns.

    The longer side is cut, unless its strips of chunks are large and the other side's are not.
    """
    by_rows = min(chunk[0], shape[0]) * shape[1]
    by_columns = min(chunk[1], shape[1]) * shape[0]
    if max(by_rows, by_columns) > max(EASY_STRIP_ENTRIES, 4 * min(by_rows, by_columns)):
        return by_columns < by_rows
    return shape[1] > shape[0]


class _Stored(Matrix):
    """A matrix in Zarr arrays, which notices if they are replaced."""

    def __init__(self, location: Location, arrays: list[StoredArray]) -> None:
        self._location = location
        self._parts = arrays
        self._descriptions = [array.description() for array in arrays]
        self._stamps = [array.stamps() for array in arrays]
        self._checksums: list[list[bytes]] | None = None  # as the client sees them

    @property
    def marks(self) -> list[Any]:
        """What changes if the arrays are written again."""
        return [*self._descriptions, *chain(*self._stamps)]

    def reader(self) -> str:
        return "store"

    def probes_values(self) -> bool:
        return all(array.id for array in self._parts)

    def part(self, first: int, stop: int) -> Matrix:
        if self._checksums is None and self.probes_values():
            self._checksums = [array.checksums() for array in self._parts]
        return self

    def probe(self) -> None:
        is_same = [array.description() for array in self._parts] == self._descriptions
        if is_same and self._checksums:
            is_same = [array.checksums() for array in self._parts] == self._checksums
        if not is_same:
            raise ChangedMatrixError.on_a_worker(self._location)

    def check_unchanged(self) -> None:
        arrays = [StoredArray(array.location) for array in self._parts]
        with suppress(DamagedStoreError):
            descriptions = [array.description() for array in arrays]
            if descriptions == self._descriptions and [x.stamps() for x in arrays] == self._stamps:
                return
        raise ChangedMatrixError.during_a_fit(self._location)


class DenseStored(_Stored):
    """A 2-D Zarr array."""

    def __init__(self, array: StoredArray, transposed: bool | None = None) -> None:
        super().__init__(array.location, [array])
        self.fill = FillValues.of_array(array.array)
        n, m = array.shape
        self._array = array
        self.dtype = array.dtype
        height = min(array.chunks[0], n)
        width = min(array.chunks[1], m)
        if transposed is None:
            transposed = reads_by_columns((n, m), (height, width))
        shape, chunk = ((m, n), (width, height)) if transposed else ((n, m), (height, width))
        chunk_bytes = height * width * self.dtype.itemsize
        self.layout = Layout(shape, transposed, n * m, False, chunk, chunk_bytes)

    def cut(self, limits: BlockLimits, itemsize: int) -> list[int]:
        return cut_dense(self.layout, limits, itemsize)

    def blocks(self, spans: Iterable[Span], dtype: np.dtype, most_bytes: int) -> Iterator[Block]:
        m = self.layout.shape[1]
        unit = self.layout.chunk[1]
        for first, stop in spans:
            width = max(most_bytes // ((stop - first) * dtype.itemsize * unit), 1) * unit
            panels = partial(self._panels, first, stop, width, dtype)
            yield next(panels()) if width >= m else PanelledBlock(panels, self.place(first))

    def _panels(self, first: int, stop: int, width: int, dtype: np.dtype) -> Iterator[DenseBlock]:
        for left in range(0, self.layout.shape[1], width):
            rows = slice(first, stop)
            columns = slice(left, left + width)
            transposed = self.layout.transposed
            values = self._array[columns, rows].T if transposed else self._array[rows, columns]
            yield DenseBlock.of(values, dtype, replace(self.place(first), column=left))

    def turned(self) -> Matrix:
        return DenseStored(self._array, not self.layout.transposed)

    def loaded(self, dtype: np.dtype) -> Matrix:
        matrix = DenseInMemory(self._array[:, :])
        matrix.fill = self.fill
        return matrix


class SparseStored(_Stored):
    """A CSR or CSC group."""

    _has_warned = False

    def __init__(self, location: Location, shape: tuple[int, int], transposed: bool) -> None:
        parts = [StoredArray(location / name) for name in ("indptr", "indices", "data")]
        indptr, indices, data = parts
        shape = shape[::-1] if transposed else shape
        self.dtype = data.dtype
        if (
            indptr.shape != (shape[0] + 1,)
            or indices.shape != data.shape
            or data.ndim != 1
            or not {indptr.dtype.kind, indices.dtype.kind} <= {"i", "u"}
        ):
            raise InputError(
                f"The indptr {indptr.shape}, indices {indices.shape} and data {data.shape} of "
                f"{location} do not make a sparse matrix of its shape. Write it again."
            )
        super().__init__(location, parts)
        held = sum(min(part.chunks[0], part.shape[0]) * part.dtype.itemsize for part in self._parts)
        self.layout = Layout(shape, transposed, data.shape[0], sparse=True, chunk_bytes=held)

    def cut(self, limits: BlockLimits, itemsize: int) -> list[int]:
        cursor = _Cursor(self._parts[0])
        n, _ = self.layout.shape

        def pointers(first: int, stop: int) -> NDArray:
            ends = cursor.read(first, stop)
            if (first == 0 and ends[0] != 0) or (stop > n and ends[-1] != self.layout.entries):
                raise broken_pointers(first)
            return ends

        return cut_sparse(self.layout, pointers, limits, itemsize)

    def blocks(self, spans: Iterable[Span], dtype: np.dtype, most_bytes: int) -> Iterator[Block]:
        indptr, indices, data = map(_Cursor, self._parts)
        for first, stop in spans:
            ends = indptr.read(first, stop + 1)
            entries = int(ends[0]), int(ends[-1])
            if not 0 <= entries[0] <= entries[1] <= self.layout.entries:
                raise broken_pointers(first)
            arrays = ends, indices.read(*entries), data.read(*entries)
            self._check_for_lost_chunks(*arrays)
            yield SparseBlock.checked(*arrays, dtype, self.place(first))

    def loaded(self, dtype: np.dtype) -> Matrix:
        indptr, indices, data = (part[:] for part in self._parts)
        if indptr[-1] != len(data):
            raise broken_pointers(len(indptr) - 1)
        self._check_for_lost_chunks(indptr, indices, data)
        matrix = SparseInMemory(indptr, indices, data, self.layout.shape, self.layout.transposed)
        matrix.added_repeats = self.added_repeats
        return matrix

    def _check_for_lost_chunks(self, ends: NDArray, indices: NDArray, data: NDArray) -> None:
        """Raise or warn if a chunk has been lost.

        Other people's stores leave out chunks of zeros. But no row has column 0 twice.
        """
        first = int(ends[0])
        _, stored_indices, stored_data = self._parts
        for span in _filled_in(stored_indices, indices, first):
            if (np.diff(np.clip(ends, *span).astype(np.int64)) > 1).any():
                raise DamagedStoreError(
                    f"{stored_indices.location} is damaged: the chunk with entry {span[0]} is "
                    "missing. Restore it, or write it again."
                )
        if (blank := next(_filled_in(stored_data, data, first), None)) and not self._has_warned:
            self._has_warned = True
            log.warning(
                "%s has no chunk for entry %d. Unless V stores only zeros there, it is damaged.",
                stored_data.location,
                blank[0],
            )


def _filled_in(array: StoredArray, values: NDArray, first: int) -> Iterator[Span]:
    """The parts of `values`, which begin at entry `first`, that no stored chunk holds."""
    step = array.chunks[0]
    stop = first + len(values)
    for a, b in pairwise([first, *range(first // step * step + step, stop, step), stop]):
        is_blank = a < b and not values[a - first] and not values[a - first : b - first].any()
        if is_blank and array.lacks_file_at(a):
            yield a, b


class _Cursor:
    """Reads ascending ranges of a 1-D array. Chunks ignore row ends, so the last one is kept."""

    def __init__(self, array: StoredArray) -> None:
        self._array = array
        self._chunk = array.chunks[0]
        self._first = 0
        self._kept = np.empty(0, array.dtype)

    def read(self, first: int, stop: int) -> NDArray:
        end = self._first + len(self._kept)
        if not self._first <= first <= end:
            self._first = end = first
            self._kept = self._kept[:0]
        held = self._kept[first - self._first : stop - self._first]
        if stop <= end:
            return held.copy()  # a cached view would pin the whole chunk
        fresh = self._array[end : -(-stop // self._chunk) * self._chunk]
        # From stop − 1 on, since neighbouring ranges of indptr overlap by one.
        self._first = stop - 1
        self._kept = fresh[stop - 1 - end :].copy()
        return np.concatenate([held, fresh[: stop - end]])


class SegmentCounts(SparseStored):
    """The counts of one segment of a corpus. Its commit tells their size, so nothing is opened.

    A segment has a name of its own and is never written again. So whoever finds it has the right
    one, and it can only be deleted.
    """

    def __init__(
        self, location: Location, shape: tuple[int, int], entries: int, is_watched: bool
    ) -> None:
        """Only a segment that `is_watched` looks whether it is still there."""
        self._location = location
        self._parts = [StoredArray(location / name) for name in ("indptr", "indices", "data")]
        self._is_watched = is_watched
        self.dtype = COUNT
        held = sum(min(CHUNK_BYTES, COUNT.itemsize * x) for x in (shape[0] + 1, entries, entries))
        self.layout = Layout(shape, False, entries, sparse=True, chunk_bytes=held)

    def probes_values(self) -> bool:
        return True

    def part(self, first: int, stop: int) -> Matrix:
        return self

    def probe(self) -> None:
        if self._parts[-1].shape != (self.layout.entries,):
            raise ChangedMatrixError.on_a_worker(self._location)

    def check_unchanged(self) -> None:
        if self._is_watched and self._location.find() is None:
            raise ChangedMatrixError.during_a_fit(self._location)
