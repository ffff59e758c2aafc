"""The components of an earlier fit: laid over another V's columns, and recognised in a later fit.

A component keeps its id for as long as it is recognisably the same.
"""

from dataclasses import dataclass, replace
from itertools import count

import numpy as np
from numpy.typing import NDArray

from dnmf._matrix.alignment import LabelledAxis, align
from dnmf._results.record import Factorization
from dnmf._store.labels import is_numbered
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

    def laid_over(self, columns: LabelledAxis, dtype: np.dtype) -> tuple[NDArray, NDArray]:
        """Hᵀ with a row for each of these columns, and which of them H has.

        The rows for the other columns are zero.
        """
        components = np.ascontiguousarray(np.asarray(self.H).T, dtype)
        positions = align(columns, self.columns)
        if positions is None:
            return components, np.ones(len(components), bool)
        is_known = positions >= 0
        return components[positions] * is_known[:, None], is_known


def inherited_ids(
    H: NDArray, earlier_H: NDArray, earlier: Factorization, is_least_squares: bool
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
    earlier_ids = earlier.ids.tolist()
    fresh = count(earlier.lowest_free_id)
    return [
        earlier_ids[partner] if scores[place, partner] else next(fresh)
        for place, partner in enumerate(partners[:r])
    ]


def with_ids(result: Factorization, ids: list[int], earlier: Factorization) -> Factorization:
    """The result with these ids, and with their changes since the result that it started from."""
    return replace(
        result,
        own_ids=tuple(ids),
        next_id=max(earlier.lowest_free_id, max(ids) + 1),
        changes=_changes(ids, earlier.ids.tolist()),
    )


def with_known_ids(result: Factorization, known: list[int], next_id: int) -> Factorization:
    """The result once its first components have the ids of the result that was given as `fixed`."""
    fresh = count(max(next_id, result.next_id or 0))
    free = (result.own_ids or [None] * len(result.weights))[len(known) :]
    ids = known + [next(fresh) if own is None or own in known else own for own in free]
    if changes := result.changes:
        changes = _changes(ids, changes["kept"] + changes["retired"])
    return replace(result, own_ids=tuple(ids), next_id=next(fresh), changes=changes)


def _changes(ids: list[int], earlier: list[int]) -> Json:
    return {
        "kept": sorted(set(ids) & set(earlier)),
        "new": sorted(set(ids) - set(earlier)),
        "retired": sorted(set(earlier) - set(ids)),
    }


def _likeness(new: NDArray, old: NDArray, is_least_squares: bool) -> NDArray:
    """The correlation of each new component with each old one.

    A cosine would be high for any two spectra or faces. Under another loss the most common columns
    lead every component, so there each column is scaled down by the root of its size.
    """
    if not is_least_squares:
        shares = (X / np.maximum(X.sum(axis=0), np.finfo(X.dtype).tiny) for X in (new, old))
        new, old = shares
        sizes = np.sqrt(new.mean(axis=1) + old.mean(axis=1))[:, None]
        new, old = (X / np.where(sizes > 0, sizes, 1) for X in (new, old))
    cosines = cosines_between(new, old)
    # The correlation follows from the cosines with a constant, so no centred copy is made.
    ones = np.ones((len(new), 1), new.dtype)
    new_flat, old_flat = (cosines_between(X, ones)[:, 0] for X in (new, old))
    spreads = np.sqrt(np.outer(1 - new_flat**2, 1 - old_flat**2))
    correlations = (cosines - np.outer(new_flat, old_flat)) / np.maximum(spreads, 1e-3)
    are_both_empty = np.outer(~new.any(axis=0), ~old.any(axis=0))
    return np.where(cosines >= _UNCHANGED, cosines, np.minimum(correlations, 1)) + are_both_empty
