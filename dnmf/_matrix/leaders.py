"""The largest entries of each column of a factor: a topic's top terms and leading rows."""

from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dnmf._checks import check_choice, check_integer
from dnmf._matrix.factors import column_sums_of, in_units, slabs
from dnmf._store.crew import Crew
from dnmf._store.lazy import LazyArray, in_memory
from dnmf._types import Array, Json, Names

Ranking = tuple[NDArray, NDArray]  # rows of one column, and their values, the largest first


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

    def __or__(self, later: "Leaders") -> "Leaders":
        both = Leaders(self._k, len(self._least))
        both._parts = self._parts + later._parts
        both._keep_the_largest()
        return both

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


def names_of(numbers: list[NDArray], names: Names, crew: Crew | None = None) -> list[list[Any]]:
    """The names of several lists of lines, or their numbers if there are no names."""
    if names is None or not sum(map(len, numbers)):
        return [each.tolist() for each in numbers]
    wanted = np.unique(np.concatenate(numbers))
    chosen = names[wanted]
    if crew and isinstance(names, LazyArray):
        workers = crew.for_reading(names)
        shares = [chosen[first:stop] for first, stop in workers.spans(len(wanted), unit=None)]
        chosen = np.concatenate(list(workers.map(in_memory, shares, name="read names")))
    known = in_memory(chosen)
    return [known[np.searchsorted(wanted, each)].tolist() for each in numbers]


def best_ranking(settings: Json) -> str:
    """The `by` under which a fit's terms read best.

    Under KL the commonest terms are heavy in every topic, as they are in the leaves of a tree.
    """
    return "distinctive" if settings.get("loss") == "kl" or "ranks" in settings else "weight"


def leading_terms(H: Array, k: int, by: str, units: NDArray | None = None) -> list[Ranking]:
    """Each component's k leading columns, after each is multiplied by its number of `units`."""
    is_plain = check_choice("by", by, ("weight", "distinctive")) == "weight"
    k = check_integer("k", k)
    X = in_units(H.T, units)
    if is_plain:
        return leaders(X, k)
    sums = column_sums_of(X)
    found = Leaders(k, len(sums))
    for first, slab in slabs(X):
        found.add(first, _distinctiveness(slab, sums))
    return found.rankings()


def _distinctiveness(X: NDArray, sums: NDArray) -> NDArray:
    """Some terms' scores √p log(p / p̄) in each component, whose entries have these sums.

    With p in place of its root, a slight excess of a very common term would still lead.
    """
    tiny = np.finfo(X.dtype).tiny
    shares = X / np.maximum(sums.astype(X.dtype), tiny)
    if X.shape[1] == 1:
        return shares
    return np.sqrt(shares) * np.log((shares + tiny) / (shares.mean(axis=1, keepdims=True) + tiny))
