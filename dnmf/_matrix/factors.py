"""Reading returned factors, which may be lazy, a few rows at a time."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dnmf._store.lazy import LazyArray, in_memory
from dnmf._store.names import name_parts
from dnmf._types import Array, Json, Names

_ENTRIES_AT_ONCE = 1 << 21


def slab_rows(width: int) -> int:
    return max(_ENTRIES_AT_ONCE // width, 1)


def slabs(X: Array, first: int = 0, stop: int | None = None) -> Iterator[tuple[int, NDArray]]:
    """Runs of rows of any array, each with its first row's number."""
    stop = len(X) if stop is None else stop
    if isinstance(X, LazyArray):
        for rows in X.parts(first, stop):
            yield first, rows
            first += len(rows)
        return
    step = slab_rows(X.shape[1])
    chunk = getattr(X, "chunksize", (1,))[0]
    step = step // chunk * chunk or step  # so that no chunk is read twice
    for top in range(first, stop, step):
        yield top, in_memory(X[top : min(top + step, stop)])


def column_sums_of(X: Array) -> NDArray:
    """In float64."""
    return sum((rows.sum(axis=0, dtype=float) for _, rows in slabs(X)), np.zeros(X.shape[1]))


def sizes_of(H: Array, settings: Json) -> NDArray:
    """The size of each row of H, which makes W's columns comparable.

    Under KL it is the sum, so that W holds expected counts. Otherwise it is the length.
    """
    power = 1 if settings.get("loss") == "kl" else 2
    total: Any = sum(np.power(slab, power, dtype=float).sum(axis=0) for _, slab in slabs(H.T))
    return total ** (1 / power)


def named_slabs(
    X: Array, names: Names, first: int = 0, stop: int | None = None
) -> Iterator[tuple[int, NDArray, NDArray | None]]:
    """Slabs with their rows' names. Long names make them shorter, as they do their own chunks."""
    if names is None:
        yield from ((top, rows, None) for top, rows in slabs(X, first, stop))
        return
    parts = name_parts(names, first, stop)
    waiting = np.empty(0, object)
    for top, rows in slabs(X, first, stop):
        while len(rows):
            waiting = waiting if len(waiting) else next(parts)
            count = min(len(rows), len(waiting))
            yield top, rows[:count], waiting[:count]
            top, rows, waiting = top + count, rows[count:], waiting[count:]


def entries_at(X: Array, Y: Array, rows: NDArray, columns: NDArray) -> NDArray:
    """The entries of XYᵀ at these places. A lazy factor is read in the order of its rows."""
    out = np.empty(len(rows), X.dtype)
    step = slab_rows(X.shape[1])
    order = np.argsort(rows if X.shape[0] >= Y.shape[0] else columns, kind="stable")
    for first in range(0, len(rows), step):
        at = order[first : first + step]
        out[at] = np.einsum("ij,ij->i", rows_at(X, rows[at]), rows_at(Y, columns[at]))
    return out


def rows_at(X: Array, wanted: NDArray) -> NDArray:
    """These rows of any array, in any order."""
    if isinstance(X, np.ndarray):
        return X[wanted]
    unique, inverse = np.unique(wanted, return_inverse=True)
    return in_memory(X[unique])[inverse]


def in_units(X: Array, units: NDArray | None) -> Array:
    """X with each row multiplied by its number, if there are any. No copy is made."""
    return X if units is None else _InUnits(X, units.astype(X.dtype))


class _InUnits(LazyArray):
    stores = None
    is_small = False

    def __init__(self, X: Array, units: NDArray) -> None:
        self._X = X
        self._units = units
        self.shape = X.shape
        self.dtype = X.dtype

    def parts(self, first: int, stop: int) -> Iterator[NDArray]:
        for top, slab in slabs(self._X, first, stop):
            yield slab * self._units[top : top + len(slab), None]


class SparseLines(LazyArray):
    """The rows of a sparse matrix, which are made dense as they are read."""

    stores = None
    is_small = False

    def __init__(self, X: Any) -> None:
        self._X = X.tocsr()
        self.shape = X.shape
        self.dtype = X.dtype

    @property
    def T(self) -> "Transposed":
        return Transposed(self)

    def parts(self, first: int, stop: int) -> Iterator[NDArray]:
        step = slab_rows(self.shape[1])
        return (self._X[top : min(top + step, stop)].toarray() for top in range(first, stop, step))


class Transposed:
    """An H that is too large to make at once. Readers take its transpose in parts."""

    def __init__(self, transposed: LazyArray) -> None:
        self.T = transposed
        self.shape = transposed.shape[::-1]
        self.dtype = transposed.dtype

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> NDArray:
        return np.ascontiguousarray(np.asarray(self.T).T, dtype)
