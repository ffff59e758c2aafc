"""What is asked of returned factors, which are read a few rows at a time."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dnmf._checks import check_choice, check_integer
from dnmf._types import Array, Json, Names

_ENTRIES_AT_ONCE = 1 << 21


def slabs(X: Array) -> Iterator[tuple[int, NDArray]]:
    """Runs of rows of a NumPy or Dask array, each with its first row's number."""
    step = max(_ENTRIES_AT_ONCE // X.shape[1], 1)
    for first in range(0, X.shape[0], step):
        yield first, in_memory(X[first : first + step])


def in_memory(array: Array) -> NDArray:
    """A NumPy array.

    A lazy one is computed here, since its store may be one that no worker sees.
    """
    return array.compute(scheduler="sync") if hasattr(array, "compute") else np.asarray(array)


def leaders(X: Array, k: int, names: Names) -> list[list[tuple[Any, float]]]:
    """For each column of X, the (name, value) of its k largest rows. Zeros are left out."""
    rows = np.empty((0, X.shape[1]), np.int64)
    values = np.empty((0, X.shape[1]))
    for first, slab in slabs(X):
        best = np.argpartition(-slab, min(k, len(slab)) - 1, axis=0)[:k]
        rows = np.vstack([rows, first + best])
        values = np.vstack([values, np.take_along_axis(slab, best, 0)])
        order = np.lexsort((rows, -values), axis=0)[:k]
        rows = np.take_along_axis(rows, order, 0)
        values = np.take_along_axis(values, order, 0)
    wanted, inverse = np.unique(rows, return_inverse=True)
    labels = rows if names is None else in_memory(names[wanted])[inverse.reshape(rows.shape)]
    return [
        [(label, value) for label, value in zip(*pair, strict=True) if value > 0]
        for pair in zip(labels.T.tolist(), values.T.tolist(), strict=True)
    ]


def best_ranking(settings: Json) -> str:
    """The `by` under which a fit's terms read best."""
    return "distinctive" if settings.get("loss") == "kl" else "weight"


def top_terms(H: Array, k: int, by: str, names: Names) -> list[list[tuple[Any, float]]]:
    """Each component's k leading columns, with their scores."""
    is_plain = check_choice("by", by, ("weight", "distinctive")) == "weight"
    return leaders(H.T if is_plain else _distinctiveness(H.T), check_integer("k", k), names)


def _distinctiveness(X: Array) -> Array:
    """Each term's score √p log(p / p̄) in each component.

    With p in place of its root, a slight excess of a very common term would still lead.
    """
    tiny = np.finfo(X.dtype).tiny
    shares = X / np.maximum(in_memory(X.sum(axis=0)), tiny)
    if X.shape[1] == 1:
        return shares
    return np.sqrt(shares) * np.log((shares + tiny) / (shares.mean(axis=1, keepdims=True) + tiny))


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
