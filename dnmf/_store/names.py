"""Arrays of text, such as names, in chunks that are bounded in bytes as well as in length."""

import pickle
import tempfile
import weakref
from collections.abc import Callable, Iterable, Iterator
from copy import copy
from functools import partial
from operator import or_
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

from dnmf._store.arrays import CHUNK_BYTES, StoredArray, create_array
from dnmf._store.lazy import LINES_IN_A_PART, StoredLines, part_of, parts_of
from dnmf._store.location import Location
from dnmf._types import Json
from dnmf._workers.maps import Here, Workers
from dnmf._workers.phases import count_bytes

_LEAST_PER_CHUNK = 16
_DOUBLINGS = (LINES_IN_A_PART // _LEAST_PER_CHUNK).bit_length() - 1  # up to the longest chunk


class TextSizes:
    """The sizes of an array's texts, from which the length of its chunks follows."""

    def __init__(self) -> None:
        self.count = 0
        self.total = 0
        self._largest = np.zeros(_DOUBLINGS + 1, np.int64)  # chunk, for each possible length
        self._rest = np.empty(0, np.int32)  # the sizes after the last whole chunk of any length

    def add(self, lengths: NDArray) -> None:
        self.count += len(lengths)
        self.total += int(lengths.sum())
        lengths = np.concatenate([self._rest, lengths])
        whole, self._rest = np.split(lengths, [len(lengths) // LINES_IN_A_PART * LINES_IN_A_PART])
        self._largest = np.maximum(self._largest, _largest_chunks(whole))

    def ended(self) -> "TextSizes":
        """These sizes in few bytes, once no more are added."""
        sizes = copy(self)
        sizes._largest = np.maximum(self._largest, _largest_chunks(self._rest))
        sizes._rest = np.empty(0, np.int32)
        return sizes

    def __or__(self, later: "TextSizes") -> "TextSizes":
        """The sizes of both, if the later texts begin at a multiple of `LINES_IN_A_PART`."""
        both = self.ended()
        both.count += later.count
        both.total += later.total
        both._largest = np.maximum(both._largest, later.ended()._largest)
        return both

    def chunk_length(self) -> int:
        """The greatest length that keeps every chunk small, or close to its longest texts."""
        largest = self.ended()._largest
        doublings = int(np.count_nonzero(largest[1:] <= 2 * max(CHUNK_BYTES, largest[0])))
        return max(min(_LEAST_PER_CHUNK << doublings, self.count), 1)


def _largest_chunks(lengths: NDArray) -> NDArray:
    largest = np.zeros(_DOUBLINGS + 1, np.int64)
    sums = lengths.astype(np.int64)
    for level in range(len(largest) if len(lengths) else 0):
        sums = np.add.reduceat(sums, np.arange(0, len(sums), 2 if level else _LEAST_PER_CHUNK))
        largest[level] = sums.max()
    return largest


def _lengths(names: NDArray) -> NDArray:
    return np.fromiter(map(len, names), np.int64, len(names))


def name_parts(names: Any, first: int = 0, stop: int | None = None) -> Iterator[NDArray]:
    """The names as arrays of str. Those in a store are read a chunk at a time."""
    names = np.array(names, object) if isinstance(names, list) else names
    return (np.asarray(part, object) for part in parts_of(names, first, stop))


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
    location: Location,
    names: Any,
    dimension: str | None = None,
    attributes: Json | None = None,
    workers: Workers | None = None,
) -> None:
    """Write an array of str. The workers read it twice, first for the length of its chunks."""
    workers = workers or Here()
    sizes = TextSizes()
    if len(names):
        shares = _shares_of(names, LINES_IN_A_PART, workers)
        sizes = workers.reduce(_sizes_of, shares, or_, name="measure names")
    count_bytes(sizes.total)
    copy_lines(names, _create(location, sizes, dimension, attributes), workers, "write names")


def _shares_of(lines: Any, unit: int, workers: Workers) -> list[tuple[Any, int, int]]:
    return [(part_of(lines, *span), *span) for span in workers.spans(len(lines), unit)]


def _sizes_of(share: tuple[Any, int, int]) -> TextSizes:
    sizes = TextSizes()
    for part in name_parts(*share):
        sizes.add(_lengths(part))
    return sizes.ended()


def _create(
    location: Location, sizes: TextSizes, dimension: str | None, attributes: Json | None
) -> StoredArray:
    dimensions = [dimension] if dimension else None
    return create_array(
        location, [sizes.count], [sizes.chunk_length()], str, dimensions, attributes
    )


def copy_lines(lines: Any, target: StoredArray, workers: Workers, step: str) -> None:
    """Have the workers fill a new vector, each some whole chunks of it."""
    (length,) = target.chunks
    shares = _shares_of(lines, length * max(LINES_IN_A_PART // length, 1), workers)
    list(workers.map(partial(_copy_share, target, str(target.id)), shares, name=step))


def _copy_share(target: StoredArray, target_id: str, share: tuple[Any, int, int]) -> None:
    target.check_id(target_id)
    _write_chunks(target, share[1], parts_of(*share))


def _write_chunks(target: StoredArray, first: int, parts: Iterable[NDArray]) -> None:
    (length,) = target.chunks
    for number, run in enumerate(in_runs(parts, length, np.concatenate)):
        target.write_run(first + number * length, np.asarray(run, target.dtype))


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
        array = _create(self._location, self._sizes, None, self._attributes)
        _write_chunks(array, 0, self._waiting())


def open_names(location: Location) -> StoredLines:
    """An array of any type as names. None is read until it is asked for."""
    array = StoredArray(location)
    return StoredLines(array, array.shape, np.dtype(object), array.id)
