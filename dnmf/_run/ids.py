"""Which components of a fit are still those of the result that it started from."""

from dataclasses import dataclass
from itertools import count
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from dnmf._session.components import ids_of
from dnmf._starts.matching import cosines_between, match
from dnmf._types import Json

_RECOGNISABLE = 0.7  # a correlation, at which half of a component's variation is the earlier one's
_UNCHANGED = 0.99  # a cosine, for components that are too flat or too short to correlate


@dataclass(frozen=True)
class EarlierComponents:
    """The components of the result that a fit starts from, laid over V's columns."""

    H: NDArray  # transposed
    ids: list[int]
    next_id: int  # no lower one may be given again

    @classmethod
    def of(cls, result: Any, H: NDArray) -> Self:
        return cls(H, *ids_of(result))

    def passed_on(self, H: NDArray, is_least_squares: bool) -> Json:
        """The ids of these components and their changes, as a result's summary holds them."""
        likeness = _likeness(H, self.H, is_least_squares)
        size = max(likeness.shape)
        scores = np.zeros((size, size))
        scores[: H.shape[1], : len(self.ids)] = np.where(likeness >= _RECOGNISABLE, likeness, 0)
        partners = match(scores + 1e-6 * np.eye(size))  # equal components keep their places

        ids = []
        next_id = self.next_id
        for place, partner in enumerate(partners[: H.shape[1]]):
            if scores[place, partner]:
                ids.append(self.ids[partner])
            else:
                ids.append(next_id)
                next_id += 1
        return {"ids": ids, "next_id": next_id, "changes": _changes(ids, self.ids)}


def with_known_ids(summary: Json, known: list[int], next_id: int) -> Json:
    """The ids once the first components have those of the result that was given as `fixed`."""
    r = len(summary["weights"])
    next_id = max(next_id, summary.get("next_id", 0))
    fresh = count(next_id)
    free = summary.get("ids", [None] * r)[len(known) :]
    ids = known + [next(fresh) if own is None or own in known else own for own in free]
    if changes := summary.get("changes"):
        changes = _changes(ids, changes["kept"] + changes["retired"])
    return {"ids": ids, "next_id": next(fresh), "changes": changes}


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
