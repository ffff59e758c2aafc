"""What is asked of returned factors, such as their largest entries. They are read in slabs."""

from collections.abc import Iterator
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dnmf._checks import check_choice, check_integer
from dnmf._store.names import name_parts
from dnmf._types import Array, Json, Names

_ENTRIES_AT_ONCE = 1 << 21

Ranking = tuple[NDArray, NDArray]  # rows of one column, and their values, the largest first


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


class Leaders:
    """Keeps the k largest positive entries of each column. Of equal ones the first row wins."""

    def __init__(self, k: int, width: int) -> None:
        self._k = k
        self._least = np.zeros(width)  # what a new entry of each column must exceed
        # Columns, rows and values. Those of the first part are in order, and the others wait.
        self._parts = [(np.empty(0, np.int64), np.empty(0, np.int64), np.empty(0))]

    def add(self, first: int, slab: NDArray) -> None:
        """Take the rows from `first` on. Slabs come in the order of their rows."""
        k = self._k
        width = slab.shape[1]
        is_candidate = slab > self._least.astype(slab.dtype)
        if np.count_nonzero(is_candidate) > 2 * k * width:  # too many to sort
            is_candidate &= slab >= np.partition(slab, -k, axis=0)[-k]
        rows, columns = np.divmod(np.flatnonzero(is_candidate), width)
        self._parts.append((columns, first + rows, slab[rows, columns]))
        sizes = [len(part[0]) for part in self._parts]
        if sum(sizes[1:]) > sizes[0]:
            self._keep_the_largest()

    def _keep_the_largest(self) -> None:
        columns, rows, values = map(np.concatenate, zip(*self._parts, strict=True))
        order = np.lexsort((-values, columns))
        counts = np.bincount(columns)
        ranks = np.arange(len(order)) - np.repeat(np.cumsum(counts) - counts, counts)
        last = order[ranks == self._k - 1]
        self._least[columns[last]] = values[last]
        kept = order[ranks < self._k]
        self._parts = [(columns[kept], rows[kept], values[kept])]

    def rankings(self) -> list[Ranking]:
        self._keep_the_largest()
        ((columns, rows, values),) = self._parts
        edges = np.searchsorted(columns, np.arange(len(self._least) + 1))
        return [(rows[a:b], values[a:b]) for a, b in pairwise(edges)]


def leaders(X: Array, k: int) -> list[Ranking]:
    found = Leaders(k, X.shape[1])
    for first, slab in slabs(X):
        found.add(first, slab)
    return found.rankings()


def names_of(numbers: list[NDArray], names: Names) -> list[list[Any]]:
    """The names of several lists of lines, or their numbers if there are no names."""
    if names is None or not sum(map(len, numbers)):
        return [each.tolist() for each in numbers]
    wanted = np.unique(np.concatenate(numbers))
    known = in_memory(names[wanted])
    return [known[np.searchsorted(wanted, each)].tolist() for each in numbers]


def best_ranking(settings: Json) -> str:
    """The `by` under which a fit's terms read best."""
    return "distinctive" if settings.get("loss") == "kl" else "weight"


def leading_terms(H: Array, k: int, by: str) -> list[Ranking]:
    is_plain = check_choice("by", by, ("weight", "distinctive")) == "weight"
    return leaders(H.T if is_plain else _distinctiveness(H.T), check_integer("k", k))


def top_terms(H: Array, k: int, by: str, names: Names) -> list[list[tuple[Any, float]]]:
    """Each component's k leading columns, by name, with their scores."""
    rankings = leading_terms(H, k, by)
    called = names_of([columns for columns, _ in rankings], names)
    return [
        list(zip(terms, scores.tolist(), strict=True))
        for terms, (_, scores) in zip(called, rankings, strict=True)
    ]


def _distinctiveness(X: Array) -> Array:
    """Each term's score √p log(p / p̄) in each component.

    With p in place of its root, a slight excess of a very common term would still lead.
    """
    tiny = np.finfo(X.dtype).tiny
    shares = X / np.maximum(in_memory(X.sum(axis=0)), tiny)
    if X.shape[1] == 1:
        return shares
    return np.sqrt(shares) * np.log((shares + tiny) / (shares.mean(axis=1, keepdims=True) + tiny))
