"""Arrays that stay in their stores until some of their lines are read: names, and W.

Choosing or stacking lines reads nothing, and reading some lines costs the same however many there
are. A Dask array does neither, so only users are given those.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from contextlib import suppress
from copy import copy
from itertools import accumulate
from numbers import Integral
from operator import attrgetter
from typing import Any, Self
from weakref import WeakSet

import numpy as np
from numpy.typing import DTypeLike, NDArray

from dnmf._errors import InputError
from dnmf._row_sets import RowSet, chosen_parts, overlaps, own_part
from dnmf._store.arrays import StoredArray, as_names
from dnmf._store.crew import cached_property, side_by_side, stores_of
from dnmf._store.location import Location
from dnmf._types import Array

LINES_IN_A_PART = 1 << 16
_MOST_NAMES_IN_MEMORY = 1_000_000
_MOST_BYTES_IN_MEMORY = 128_000_000
_BYTES_BESIDE_A_NAME = 57  # in Python
_CACHED = ("loaded", "for_the_user")


class LazyArray(ABC):
    """Lines that are read in parts. Indexing chooses lines, and `numpy.asarray` reads them."""

    shape: tuple[int, ...]
    dtype: np.dtype

    @abstractmethod
    def parts(self, first: int, stop: int) -> Iterator[NDArray]:
        """These lines in parts that are not empty, and whose size is bounded."""

    @property
    @abstractmethod
    def stores(self) -> list[Location] | None:
        """What a process must see to read the lines. None if some are in this process's memory."""

    @property
    def chunk_length(self) -> int:
        """How many lines are best read together."""
        return LINES_IN_A_PART

    def part(self, first: int, stop: int) -> "LazyArray":
        """What a worker needs to read these lines, which keep their numbers."""
        return self

    def __len__(self) -> int:
        return self.shape[0]

    @property
    def ndim(self) -> int:
        return len(self.shape)

    def __getitem__(self, key: Any) -> Any:
        """Takes a slice, or the numbers of lines. A single number gives that line at once."""
        key, *within = key if isinstance(key, tuple) else (key,)  # as Dask asks
        if within:
            return np.asarray(self[key])[(..., *within)]
        if isinstance(key, Integral):
            return np.asarray(self[np.array([range(len(self))[key]])])[0]  # type: ignore[call-overload]
        if not isinstance(key, slice):
            return ChosenLines(self, key)
        lines = range(len(self))[key]
        if lines.step != 1:
            return ChosenLines(self, np.asarray(lines))
        return ChosenLines(self.part(lines.start, lines.stop) if lines else self, lines)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> NDArray:
        whole = np.empty(self.shape, dtype or self.dtype)
        first = 0
        for part in self.parts(0, len(self)):
            whole[first : first + len(part)] = part
            first += len(part)
        return whole

    @cached_property
    def loaded(self) -> NDArray | None:
        """All lines, unless they would take much memory."""
        return self._read_if_small()

    @cached_property
    def for_the_user(self) -> Array:
        return self._as_dask_array() if self.loaded is None else self.loaded

    def _as_dask_array(self) -> Array:
        import dask.array as da

        meta = np.empty((0,) * self.ndim, self.dtype)
        chunks = self.chunk_length, *self.shape[1:]
        return da.from_array(self, chunks, name=False, asarray=True, meta=meta, fancy=False)

    def _read_if_small(self) -> NDArray | None:
        return np.asarray(self) if self.is_small else None

    @property
    @abstractmethod
    def is_small(self) -> bool:
        """Whether users get the lines in memory. Finding that out may read them."""

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name not in _CACHED}


def for_the_user(array: Any) -> Any:
    """The array as the public names give it."""
    return array.for_the_user if isinstance(array, LazyArray) else array


def loaded_if_small(array: Any) -> Any:
    is_small = isinstance(array, LazyArray) and array.loaded is not None
    return array.loaded if is_small else array


_NOT_YET_LOADED = WeakSet["StoredLines"]()


class StoredLines(LazyArray):
    """The lines of one Zarr array, which are refused once that array has been replaced."""

    def __init__(
        self,
        array: StoredArray,
        shape: tuple[int, ...],
        dtype: np.dtype,
        mark: str | None = None,
        fits_memory: bool = False,
    ) -> None:
        """Nothing is opened here. `mark` is the array's id, unless it can never be replaced.

        Numbers are given to the user in memory if they fit there. Names tell their own size.
        """
        self._array = array
        self.shape = shape
        self.dtype = dtype
        self._mark = mark
        self._fits_memory = fits_memory

    @classmethod
    def of(cls, array: StoredArray, fits_memory: bool = False) -> Self:
        return cls(array, array.shape, array.dtype, array.id, fits_memory)

    def _read_if_small(self) -> NDArray | None:
        """Names are given up as soon as those read so far show that all would be too large."""
        if self._fits_memory:
            return np.asarray(self)
        if self.dtype != object or len(self) > _MOST_NAMES_IN_MEMORY:
            return None
        parts = [np.empty(0, object)]
        count = nbytes = 0
        for part in self.parts(0, len(self)):
            parts.append(part)
            count += len(part)
            nbytes += sum(map(len, part)) + _BYTES_BESIDE_A_NAME * len(part)
            if nbytes * len(self) / count > _MOST_BYTES_IN_MEMORY:
                return None
        return np.concatenate(parts)

    @property
    def is_small(self) -> bool:
        return self.loaded is not None

    def _as_dask_array(self) -> Array:
        if self.dtype == object:
            return super()._as_dask_array()
        with self._array.unless_replaced(self._mark):
            return self._array.lazy()

    @property
    def _loaded(self) -> NDArray | None:
        return vars(self).get("loaded")

    @property
    def stores(self) -> list[Location] | None:
        return [self._array.location] if self._loaded is None else None

    @property
    def chunk_length(self) -> int:
        """Whole chunks. Those of other writers may be tiny."""
        chunk = self._array.chunks[0]
        return chunk if self._array.id else chunk * max(LINES_IN_A_PART // chunk, 1)

    def parts(self, first: int, stop: int) -> Iterator[NDArray]:
        if (loaded := self._loaded) is not None:
            yield from parts_of(loaded, first, stop)
            return
        while first < stop:
            with self._array.unless_replaced(self._mark):
                end = min((first // self.chunk_length + 1) * self.chunk_length, stop)
                part = self._array[(slice(first, end), *[slice(None)] * (len(self.shape) - 1))]
            yield part if part.dtype == self.dtype else as_names(part)
            first = end


class StoredComponents(StoredLines):
    """An H that stays in its store. Its transpose is read in parts, as a W is."""

    @property
    def T(self) -> Any:
        return _StoredColumns(self._array, self._mark) if self._loaded is None else self._loaded.T

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> NDArray:
        if (loaded := self._loaded) is not None:
            return np.array(loaded, dtype, copy=copy)
        with self._array.unless_replaced(self._mark):
            return np.asarray(self._array[:, :], dtype)


class _StoredColumns(LazyArray):
    """The columns of a Zarr array, as lines."""

    is_small = False

    def __init__(self, array: StoredArray, mark: str | None) -> None:
        self._array = array
        self._mark = mark
        self.shape = array.shape[::-1]
        self.dtype = array.dtype

    @property
    def stores(self) -> list[Location]:
        return [self._array.location]

    @property
    def chunk_length(self) -> int:
        return self._array.chunks[1]

    def parts(self, first: int, stop: int) -> Iterator[NDArray]:
        while first < stop:
            with self._array.unless_replaced(self._mark):
                end = min((first // self.chunk_length + 1) * self.chunk_length, stop)
                part = self._array[:, first:end]
            yield part.T
            first = end


def keep_readable(lines: Any) -> None:
    """Have these lines of a result loaded before this process replaces their array."""
    if isinstance(lines, StoredLines):
        _NOT_YET_LOADED.add(lines)


def load_before_deleting(place: Location) -> None:
    """Let the results in this process keep what they have not yet read from this array."""
    for lines in list(_NOT_YET_LOADED):
        if [store.full_path for store in lines.stores or ()] == [place.full_path]:
            _NOT_YET_LOADED.discard(lines)
            with suppress(InputError):  # another process has been there first
                loaded_if_small(lines)


class ChosenLines(LazyArray):
    """The lines of another array that have these numbers."""

    def __init__(self, lines: LazyArray, numbers: "range | RowSet | NDArray") -> None:
        self._lines = lines
        self._numbers: Any = numbers
        self._ascend = not isinstance(numbers, np.ndarray) or bool((np.diff(numbers) > 0).all())
        self.shape = (len(numbers), *lines.shape[1:])
        self.dtype = lines.dtype

    @property
    def stores(self) -> list[Location] | None:
        return self._lines.stores

    @property
    def is_small(self) -> bool:
        return self._lines.is_small

    @property
    def chunk_length(self) -> int:
        return self._lines.chunk_length

    def part(self, first: int, stop: int) -> LazyArray:
        part = copy(self)
        part._numbers = own_part(self._numbers, first, stop)
        if self._ascend:
            part._lines = self._lines.part(self._numbers[first], self._numbers[stop - 1] + 1)
        return part

    def parts(self, first: int, stop: int) -> Iterator[NDArray]:
        numbers = self._numbers
        if isinstance(numbers, range):
            yield from self._lines.parts(numbers.start + first, numbers.start + stop)
        elif self._ascend:
            yield from chosen_parts(self._lines.parts, numbers, first, stop)
        else:
            for top in range(first, stop, LINES_IN_A_PART):
                own = numbers[top : min(top + LINES_IN_A_PART, stop)]
                ascending, places = np.unique(own, return_inverse=True)
                yield np.asarray(self._lines[ascending])[places]


class StackedLines(LazyArray):
    """The lines of several arrays in turn, of which some may be in memory."""

    def __init__(self, arrays: Sequence[Any]) -> None:
        tops = list(accumulate(map(len, arrays), initial=0))
        self._pieces = list(zip(tops, arrays, strict=False))
        self.shape = (tops[-1], *arrays[0].shape[1:])
        self.dtype = arrays[0].dtype

    @property
    def stores(self) -> list[Location] | None:
        return stores_of(*(array for _, array in self._pieces))

    def _of_lazy_pieces(self, attribute: str) -> list[Any]:
        lazy = [array for _, array in self._pieces if isinstance(array, LazyArray)]
        return side_by_side(attrgetter(attribute), lazy)

    @property
    def is_small(self) -> bool:
        return all(self._of_lazy_pieces("is_small"))

    @property
    def chunk_length(self) -> int:
        return min(self._of_lazy_pieces("chunk_length"), default=LINES_IN_A_PART)

    def part(self, first: int, stop: int) -> LazyArray:
        part = copy(self)
        own = overlaps(self._pieces, first, stop)
        part._pieces = [(top, part_of(array, *span)) for top, array, span in own]
        return part

    def parts(self, first: int, stop: int) -> Iterator[NDArray]:
        for _, array, span in overlaps(self._pieces, first, stop):
            yield from parts_of(array, *span)


class NumberedLines(LazyArray):
    """The numbers of some rows: as they are, or as names."""

    def __init__(self, numbers: "range | RowSet | NDArray", dtype: DTypeLike) -> None:
        self._numbers: Any = numbers
        self.shape = (len(numbers),)
        self.dtype = np.dtype(dtype)

    @property
    def stores(self) -> list[Location]:
        return []

    @property
    def is_small(self) -> bool:
        return self.dtype == object and len(self) <= _MOST_NAMES_IN_MEMORY

    def part(self, first: int, stop: int) -> LazyArray:
        part = copy(self)
        part._numbers = own_part(self._numbers, first, stop)
        return part

    def parts(self, first: int, stop: int) -> Iterator[NDArray]:
        for top in range(first, stop, LINES_IN_A_PART):
            own = self._numbers[top : min(top + LINES_IN_A_PART, stop)]
            numbers = np.arange(own.start, own.stop) if isinstance(own, range) else own
            yield as_names(numbers.tolist()) if self.dtype == object else numbers


# These also take NumPy's arrays, and the Dask arrays that older pickles hold.


def parts_of(array: Any, first: int = 0, stop: int | None = None) -> Iterator[NDArray]:
    """Some lines of any array, a bounded number at a time."""
    stop = len(array) if stop is None else stop
    if isinstance(array, LazyArray):
        return array.parts(first, stop)
    step = getattr(array, "chunksize", (LINES_IN_A_PART,))[0]
    return (in_memory(array[top : min(top + step, stop)]) for top in range(first, stop, step))


def part_of(array: Any, first: int, stop: int) -> Any:
    """What a worker needs to read these lines."""
    return array.part(first, stop) if isinstance(array, LazyArray) else array


def chosen_lines(array: Any, numbers: "RowSet | NDArray") -> Any:
    return array[numbers if isinstance(array, LazyArray) else np.asarray(numbers)]


def stacked_lines(arrays: Sequence[Any]) -> Any:
    is_in_memory = all(isinstance(array, np.ndarray) for array in arrays)
    return np.concatenate(arrays) if is_in_memory else StackedLines(arrays)


def in_memory(array: Any) -> NDArray:
    """A NumPy array. A lazy one is read here, since its store may be one that no worker sees."""
    return array.compute(scheduler="sync") if hasattr(array, "compute") else np.asarray(array)
