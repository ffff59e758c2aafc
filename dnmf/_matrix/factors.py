"""Reading returned factors, which may be lazy, a few rows at a time."""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from dnmf._store.names import name_parts
from dnmf._types import Array, Names

_ENTRIES_AT_ONCE = 1 << 21


def slabs(X: Array) -> Iterator[tuple[int, NDArray]]:
    """Runs of rows of a NumPy or Dask array, each with its first row's number."""
    step = max(_ENTRIES_AT_ONCE // X.shape[1], 1)
    chunk = getattr(X, "chunksize", (1,))[0]
    step = step // chunk * chunk or step  # so that no chunk is read twice
    for first in range(0, X.shape[0], step):
        yield first, in_memory(X[first : first + step])


def named_slabs(X: Array, names: Names) -> Iterator[tuple[int, NDArray, NDArray | None]]:
    """Slabs with their rows' names. Long names make them shorter, as they do their own chunks."""
    if names is None:
        yield from ((first, rows, None) for first, rows in slabs(X))
        return
    parts = name_parts(names)
    waiting = np.empty(0, object)
    for first, rows in slabs(X):
        while len(rows):
            waiting = waiting if len(waiting) else next(parts)
            count = min(len(rows), len(waiting))
            yield first, rows[:count], waiting[:count]
            first, rows, waiting = first + count, rows[count:], waiting[count:]


def in_memory(array: Array) -> NDArray:
    """A NumPy array.

    A lazy one is computed here, since its store may be one that no worker sees.
    """
    return array.compute(scheduler="sync") if hasattr(array, "compute") else np.asarray(array)


def entries_at(X: Array, Y: Array, rows: NDArray, columns: NDArray) -> NDArray:
    """The entries of XYᵀ at these places. A lazy factor is read in the order of its rows."""
    out = np.empty(len(rows), X.dtype)
    step = max(_ENTRIES_AT_ONCE // X.shape[1], 1)
    order = np.argsort(rows if X.shape[0] >= Y.shape[0] else columns, kind="stable")
    for first in range(0, len(rows), step):
        at = order[first : first + step]
        out[at] = np.einsum("ij,ij->i", _rows(X, rows[at]), _rows(Y, columns[at]))
    return out


def _rows(X: Array, wanted: NDArray) -> NDArray:
    unique, inverse = np.unique(wanted, return_inverse=True)
    return in_memory(X[unique])[inverse]
