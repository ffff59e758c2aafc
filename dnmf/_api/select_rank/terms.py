"""The coherence of the fits that `select_rank` compares."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from dnmf._api.topics.coherence import TERMS, CountPairs
from dnmf._factors import Layers, Sums
from dnmf._matrix.leaders import Leaders
from dnmf._requests import Factor, MapBlocks, Routine, UpdateRows


@dataclass(frozen=True)
class _LeadingRows:
    """Finds the largest entries of each column, among some rows of a factor."""

    out_shape = (0, 0)

    def __call__(self, own: Layers, A: NDArray, out: Layers, first: int) -> Sums:
        leaders = Leaders(TERMS, own[0].shape[1])
        leaders.add(first, own[0])
        return {"rankings": [leaders.rankings()]}


def top_terms_of(*parts: Factor) -> Routine[list[NDArray]]:
    """Each component's top terms, where every part of H is zero in the others' columns."""
    replies = yield [UpdateRows("H", _LeadingRows(), part) for part in parts]
    found = []
    for rankings in zip(*(x for reply in replies for x in reply.sums["rankings"]), strict=True):
        columns, weights = map(np.concatenate, zip(*rankings, strict=True))
        found.append(columns[np.lexsort((columns, -weights))[:TERMS]])
    return found


def mean_coherences(fits: list[list[NDArray]], n: int) -> Routine[NDArray]:
    """The mean coherence of each fit's components, from one pass for all of them."""
    step = CountPairs.of([terms for fit in fits for terms in fit])
    ((_, sums),) = yield [MapBlocks(step)]
    coherence = step.coherence(step.shares(sums, n))
    of_fits = np.split(coherence, np.cumsum(list(map(len, fits)))[:-1])
    return np.array([np.nan if np.isnan(own).all() else np.nanmean(own) for own in of_fits])
