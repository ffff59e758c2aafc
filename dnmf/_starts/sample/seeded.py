"""Seeded components in a start. They go in on the sample, so they cost no pass over V."""

from dataclasses import replace
from functools import partial

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from dnmf._loop.problem import Problem
from dnmf._results.record import Factorization
from dnmf._session.seed_terms import Seeding
from dnmf._starts.constants import Known, Race, Refinement
from dnmf._starts.given import from_components, to_replace, with_known
from dnmf._starts.sample.drawing import Lines
from dnmf._starts.sample.fitting import SampleFit
from dnmf._types import Array


def fitted_beside_seeded(fit: SampleFit, H: Lines, problem: Problem) -> NDArray:
    """H with the seeded components first, and the others fitted to what those leave."""
    assert problem.fixed is not None
    fit, columns = fit.on_recurring_columns()
    free = H[columns].toarray() if sp.issparse(H) else H[columns]
    plain = partial(from_components, components=free, accuracy="rough")
    begin = partial(with_known, begin=plain, keeps_places=False, keeps_w=False)
    most = Known.ITERATIONS_ON_A_LARGE_SAMPLE if fit.context.size.is_large else Refinement.MOST
    with fit.opened(problem.r, problem.seed) as (engine, on_sample):
        on_sample = replace(on_sample, fixed=problem.fixed[columns])
        state = engine.run(fit.context.descend(on_sample, begin, Race.TOLERANCE, most))
        whole = np.zeros(H.shape, H.dtype)
        whole[columns] = engine.fetch(state.H)
    return with_seeded(whole, problem.fixed)


def with_seeded(H: Lines, seeded: NDArray) -> NDArray:
    """H with these in place of its first components."""
    whole = H.toarray() if sp.issparse(H) else np.asarray(H)
    return np.hstack([seeded, whole[:, seeded.shape[1] :]])


def with_room_for(seeding: Seeding, H: Array, earlier: Factorization) -> NDArray:
    """An earlier result's H, with those components first that the seeded ones will replace.

    That is the topic of the same seed set, or else one that its seeds lead.
    """
    H = np.asarray(H)
    lacking = max(len(seeding.sets) - H.shape[1], 0)
    lengths = np.linalg.norm(H, axis=0)
    names = [seeds and seeds.name for seeds in map(earlier.presentation.seeds.get, earlier.ids)]
    likeness = [
        np.linalg.norm(H[seeding.columns_of(place)], axis=0) / np.where(lengths > 0, lengths, 1)
        + 2 * np.array([name == seeds.name for name in names])
        for place, seeds in enumerate(seeding.sets)
    ]
    H, padded = (np.pad(each, ((0, 0), (0, lacking))) for each in (H, likeness))
    first = to_replace(padded, np.pad(earlier.weights, (0, lacking)))
    return np.ascontiguousarray(H[:, np.append(first, np.delete(np.arange(H.shape[1]), first))])
