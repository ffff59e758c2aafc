"""The components of an earlier fit: laid over another V's columns, and recognised in a later fit.

A component keeps its id for as long as it is recognisably the same.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import count

import numpy as np
from numpy.typing import NDArray

from dnmf._matrix.alignment import LabelledAxis, align
from dnmf._matrix.factors import column_sums_of, rows_at, slab_rows
from dnmf._results.record import Factorization
from dnmf._row_sets import do_ascend
from dnmf._store.labels import is_numbered
from dnmf._store.lazy import LazyArray, in_memory, loaded_if_small
from dnmf._types import Array, Json

_RECOGNISABLE = 0.7  # a correlation, at which half of a component's variation is the earlier one's
_UNCHANGED = 0.99  # a cosine, for components that are too flat or too short to correlate


def match(cosines: NDArray) -> NDArray:
    """For each row, a column of its own, so that the chosen cosines have the largest sum."""
    from scipy.optimize import linear_sum_assignment

    return linear_sum_assignment(cosines, maximize=True)[1]


def cosines_between(X: NDArray, Y: NDArray) -> NDArray:
    """The cosine of each column of X with each column of Y."""
    norms = np.outer(*(np.sqrt(np.einsum("ij,ij->j", Z, Z)) for Z in (X, Y)))  # with no copy
    return np.minimum(X.T @ Y / np.where(norms > 0, norms, 1), 1)


@dataclass(frozen=True)
class Components:
    """The rows of an H, with the labels of its columns."""

    H: Array
    columns: LabelledAxis

    @classmethod
    def of_result(cls, result: Factorization, owner: str = "the result") -> "Components":
        # Results of earlier releases do not record a default index.
        numbered = is_numbered(result.labels[1]) or None
        columns = LabelledAxis(owner, "column", result.shape[1], result.column_names, numbered)
        return cls(result.H, columns)

    def laid_over(self, columns: LabelledAxis, dtype: np.dtype) -> tuple[Array, NDArray]:
        """Hᵀ with a row for each of these columns, and which of them H has.

        The rows for the other columns are zero. An H that is not in memory is not read here.
        """
        positions = align(columns, self.columns)
        positions = np.arange(columns.length) if positions is None else positions
        is_known = positions >= 0
        # In another order, every part would read all of the store.
        H = self.H if do_ascend(positions[is_known]) else loaded_if_small(self.H)
        laid = _LaidOver(H.T, positions, dtype)
        return np.asarray(laid) if isinstance(H, np.ndarray) else laid, is_known


class _LaidOver(LazyArray):
    """The rows of an array at some positions, with zeros where a position is negative."""

    stores = None
    is_small = False

    def __init__(self, X: Array, positions: NDArray, dtype: np.dtype) -> None:
        self._X = X
        self._positions = positions
        self.shape = len(self._positions), X.shape[1]
        self.dtype = np.dtype(dtype)

    def parts(self, first: int, stop: int) -> Iterator[NDArray]:
        step = slab_rows(self.shape[1])
        for top in range(first, stop, step):
            positions = self._positions[top : min(top + step, stop)]
            part = np.zeros((len(positions), self.shape[1]), self.dtype)
            if (is_known := positions >= 0).any():
                part[is_known] = rows_at(self._X, positions[is_known])
            yield part


def inherited_ids(
    H: Array, earlier_H: Array, earlier_ids: list[int], next_id: int, is_least_squares: bool
) -> list[int]:
    """The id of each column of H: that of the earlier component that it still is, or a new one.

    Both factors are transposed, and laid over the same columns of V.
    """
    likeness = _likeness(H, earlier_H, is_least_squares)
    r, earlier_r = likeness.shape
    size = max(r, earlier_r)
    scores = np.zeros((size, size))
    scores[:r, :earlier_r] = np.where(likeness >= _RECOGNISABLE, likeness, 0)
    partners = match(scores + 1e-6 * np.eye(size))  # equal components keep their places
    fresh = count(next_id)
    return [
        earlier_ids[partner] if scores[place, partner] else next(fresh)
        for place, partner in enumerate(partners[:r])
    ]


def with_ids_of_seeds(ids: list[int], names: list[str], earlier: Factorization) -> list[int]:
    """The ids, once the first components have those of the earlier seed sets of these names."""
    by_name = {seeds.name: number for number, seeds in earlier.presentation.seeds.items()}
    own = {place: by_name[name] for place, name in enumerate(names) if name in by_name}
    fresh = count(max(earlier.lowest_free_id, max(ids) + 1))
    return [
        own[place] if place in own else next(fresh) if number in own.values() else number
        for place, number in enumerate(ids)
    ]


def with_ids(result: Factorization, ids: list[int], earlier: Factorization) -> Factorization:
    """The result with these ids, and with their changes since the result that it started from."""
    return replace(
        result,
        own_ids=tuple(ids),
        next_id=max(earlier.lowest_free_id, max(ids) + 1),
        changes=changes_of(ids, earlier.ids.tolist()),
    )


def with_inherited_edits(result: Factorization, earlier: Factorization) -> Factorization:
    """The result with the edits of the one that it started from, where their topics live."""
    edits = earlier.presentation.edits
    ids = result.ids.tolist()
    called = {}
    if edits.ids - result.presentation.live(ids):
        called = dict(zip(earlier.ids.tolist(), earlier.names, strict=True)) | edits.names
    inherited = result.presentation.inheriting(edits, ids, called)
    return replace(result, presentation=inherited.within_levels(ids))


def with_known_ids(result: Factorization, known: list[int], next_id: int) -> Factorization:
    """The result once its first components have the ids of the result that was given as `fixed`."""
    fresh = count(max(next_id, result.next_id or 0))
    free = (result.own_ids or [None] * len(result.weights))[len(known) :]
    ids = known + [next(fresh) if own is None or own in known else own for own in free]
    if changes := result.changes:
        changes = changes_of(ids, changes["kept"] + changes["retired"])
    return replace(result, own_ids=tuple(ids), next_id=next(fresh), changes=changes)


def changes_of(ids: list[int], earlier: list[int]) -> Json:
    return {
        "kept": sorted(set(ids) & set(earlier)),
        "new": sorted(set(ids) - set(earlier)),
        "retired": sorted(set(earlier) - set(ids)),
    }


def _likeness(new: Array, old: Array, is_least_squares: bool) -> NDArray:
    """The correlation of each new component with each old one.

    A cosine would be high for any two spectra or faces. Under another loss the most common columns
    lead every component, so there each column is scaled down by the root of its size.
    """
    m = new.shape[0]
    totals = [] if is_least_squares else [column_sums_of(X) for X in (new, old)]
    products = np.zeros((new.shape[1], old.shape[1]))
    # Of each factor: its columns' sums, and their sums of squares.
    moments = [np.zeros((2, X.shape[1])) for X in (new, old)]
    step = slab_rows(max(products.shape))
    for first in range(0, m, step):
        pair = [in_memory(X[first : min(first + step, m)]) for X in (new, old)]
        if totals:
            pair = [X / np.where(own > 0, own, 1) for X, own in zip(pair, totals, strict=True)]
            sizes = np.sqrt(pair[0].mean(axis=1) + pair[1].mean(axis=1))[:, None]
            pair = [X / np.where(sizes > 0, sizes, 1) for X in pair]
        products += pair[0].T @ pair[1]
        for own, X in zip(moments, pair, strict=True):
            own += X.sum(axis=0, dtype=float), np.einsum("ij,ij->j", X, X, dtype=float)
    lengths = [np.sqrt(np.where(squares > 0, squares, 1)) for _, squares in moments]
    cosines = np.minimum(products / np.outer(*lengths), 1)
    # The correlation follows from the cosines with a constant, so no centred copy is made.
    new_flat, old_flat = (
        np.minimum(sums / own / np.sqrt(m), 1)
        for (sums, _), own in zip(moments, lengths, strict=True)
    )
    spreads = np.sqrt(np.outer(1 - new_flat**2, 1 - old_flat**2))
    correlations = (cosines - np.outer(new_flat, old_flat)) / np.maximum(spreads, 1e-3)
    are_both_empty = np.outer(*(squares == 0 for _, squares in moments))
    return np.where(cosines >= _UNCHANGED, cosines, np.minimum(correlations, 1)) + are_both_empty
