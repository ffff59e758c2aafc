"""Arrays of text, such as names, in chunks that are bounded in bytes as well as in length."""

import pickle
import tempfile
import weakref
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

from dnmf._store.arrays import CHUNK_BYTES, StoredArray, as_names, create_array
from dnmf._store.location import Location
from dnmf._types import Array, Json

NAMES_PER_CHUNK = 1 << 16
_LEAST_PER_CHUNK = 16
_MOST_NAMES_IN_MEMORY = 1_000_000
_MOST_BYTES_IN_MEMORY = 128_000_000
_BYTES_BESIDE_A_NAME = 57  # in Python


class TextSizes:
    """The sizes of an array's texts, from which the length of its chunks follows."""

    def __init__(self) -> None:
        self.count = 0
        self._sums: list[NDArray] = []  # over runs of the least length
        self._rest = np.empty(0, np.int64)

    def add(self, lengths: NDArray) -> None:
        self.count += len(lengths)
        lengths = np.concatenate([self._rest, lengths])
        runs, self._rest = np.split(lengths, [len(lengths) // _LEAST_PER_CHUNK * _LEAST_PER_CHUNK])
        self._sums.append(runs.reshape(-1, _LEAST_PER_CHUNK).sum(axis=1))

    def chunk_length(self) -> int:
        """The greatest length that keeps every chunk small, or close to its longest texts."""
        sums = np.concatenate([*self._sums, [self._rest.sum()]])
        most = 2 * max(CHUNK_BYTES, sums.max())
        length = _LEAST_PER_CHUNK
        while length < NAMES_PER_CHUNK:
            sums = np.add.reduceat(sums, np.arange(0, len(sums), 2))
            if sums.max() > most:
                break
            length *= 2
        return max(min(length, self.count), 1)


def _lengths(names: Sequence[str] | NDArray) -> NDArray:
    return np.fromiter(map(len, names), np.int64, len(names))


def name_parts(names: Array) -> Iterator[NDArray]:
    """The names as arrays of str. Those in a store are read a chunk at a time."""
    if not hasattr(names, "compute"):
        for first in range(0, len(names), NAMES_PER_CHUNK):
            yield np.asarray(names[first : first + NAMES_PER_CHUNK], object)
        return
    lazy: Any = names
    for block in lazy.blocks:
        yield np.asarray(block.compute(scheduler="sync"), object)


def in_runs(parts: Iterable[Any], length: int, join: Callable[[list[Any]], Any]) -> Iterator[Any]:
    """The same values in runs of this length, and then the rest."""
    waiting: list[Any] = []
    count = 0
    for part in parts:
        while count + len(part) >= length:
            yield join([*waiting, part[: length - count]])
            part = part[length - count :]
            waiting = []
            count = 0
        if len(part):
            waiting.append(part)
            count += len(part)
    if waiting:
        yield join(waiting)


def write_names(
    location: Location, names: Array, dimension: str | None = None, attributes: Json | None = None
) -> None:
    sizes = TextSizes()
    for part in name_parts(names):
        sizes.add(_lengths(part))
    _write(location, name_parts(names), sizes, dimension, attributes)


def _write(
    location: Location,
    parts: Iterable[NDArray],
    sizes: TextSizes,
    dimension: str | None,
    attributes: Json | None,
) -> None:
    step = sizes.chunk_length()
    dimensions = [dimension] if dimension else None
    array = create_array(location, [sizes.count], [step], str, dimensions, attributes)
    for number, run in enumerate(in_runs(parts, step, np.concatenate)):
        array.write_run(number * step, run)


class NameAppender:
    """Writes names whose number is not known.

    They wait in a file until all their sizes are known.
    """

    def __init__(self, location: Location, attributes: Json) -> None:
        self._location = location
        self._attributes = attributes
        self._sizes = TextSizes()
        self._file: IO[bytes] | None = None
        self._parts = 0

    @property
    def length(self) -> int:
        return self._sizes.count

    def extend(self, names: Any) -> None:
        if self._file is None:
            self._file = tempfile.TemporaryFile(prefix="dnmf-")  # noqa: SIM115
            weakref.finalize(self, self._file.close)  # a write that fails never calls `close`
        for part in name_parts(names):
            self._sizes.add(_lengths(part))
            pickle.dump(part.tolist(), self._file)
            self._parts += 1

    def _waiting(self) -> Iterator[NDArray]:
        if self._file:
            with self._file as file:
                file.seek(0)
                yield from (np.array(pickle.load(file), object) for _ in range(self._parts))

    def close(self) -> None:
        _write(self._location, self._waiting(), self._sizes, None, self._attributes)


def read_names(location: Location, share: float = 1.0) -> Array:
    """An array of str, left in the store as a Dask array if it would take much memory.

    `share` is its part of the names that will be held together.
    """
    array = StoredArray(location)
    n = array.shape[0]
    if n <= _MOST_NAMES_IN_MEMORY and (names := _read_if_small(array, share)) is not None:
        return names
    lazy = array.lazy()
    return lazy if lazy.dtype == object else lazy.map_blocks(as_names, dtype=object)


def _read_if_small(array: StoredArray, share: float) -> NDArray | None:
    """All names, or None as soon as the names read so far show that all would be too large."""
    (n,) = array.shape
    step = array.chunks[0] if array.id else max(array.chunks[0], NAMES_PER_CHUNK)
    parts = [np.empty(0, object)]
    nbytes = 0
    for first in range(0, n, step):
        part = array[first : first + step]
        parts.append(part if part.dtype == object else as_names(part))
        nbytes += int(_lengths(parts[-1]).sum()) + _BYTES_BESIDE_A_NAME * len(part)
        if nbytes * n / (first + len(part)) > share * _MOST_BYTES_IN_MEMORY:
            return None
    return np.concatenate(parts)


def names_of_numbers(numbers: NDArray) -> Array:
    """The numbers as names, which are made only when they are read if there are very many."""
    if len(numbers) <= _MOST_NAMES_IN_MEMORY:
        return as_names(numbers.tolist())
    import dask.array as da

    return da.from_array(numbers, NAMES_PER_CHUNK, name=False).map_blocks(as_names, dtype=object)
