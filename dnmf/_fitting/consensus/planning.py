"""What the starts of a consensus are fitted to, and the memory that takes.

| V | each start is fitted to |
|---|---|
| small | a copy of all of V in memory; a few starts share a task, on a core or a worker |
| large | its own sample, drawn from a larger pool of V's rows |
| any other, as with weights | V itself, in batches that share their passes |
"""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from dnmf._engine.memory import Demand, Memory
from dnmf._errors import InputError
from dnmf._loop.stopping import Stop
from dnmf._matrix.source import Source
from dnmf._session.model import Model
from dnmf._starts.random import random_factors
from dnmf._starts.sample.size import SampleSize, sample_has_room_under
from dnmf._starts.sample.start import SampleStart
from dnmf._starts.start import Start
from dnmf._workers.resources import Resources, usable

MOST_IN_A_BATCH = 10
_SAMPLES_IN_THE_POOL = 8
_SHARES = 6  # of the memory limit: one is for the starts' components, and one for their cosines
_COSINE_BYTES = 8  # for each pair of components: float32, and a working copy

# As in cNMF. How the starts are drawn decides how often each local minimum is reached.
RANDOM_START = Start("random", partial(random_factors, is_half_normal=True))


def choose_consensus_start(
    init: Any, V: Source, r: int, model: Model, stop: Stop, resources: Resources
) -> Start:
    """Check `init`. The start's sampler draws the pool of rows that the starts have in memory."""
    if not (init is None or (isinstance(init, str) and init in ("sample", "random"))):
        raise InputError('The starts of a consensus must differ: init is "sample" or "random".')
    if model.fixes_all(r):
        raise InputError("fixed leaves no component for a consensus. Raise r, or use fit.")
    size = SampleSize.of(V.matrix, r, model.dtype, resources.memory_limit)
    can_sample = model.fixed is None or size.side == "W"
    if init == "sample" and not can_sample:
        raise InputError('init="sample" cannot serve fixed on a wide V. Use "random".')

    def pool(multiple: float) -> SampleStart:
        return SampleStart(replace(size, multiple=multiple), model, resources, stop.max_time)

    if init == "sample" or (init is None and size.is_large and can_sample):
        sample = pool(_SAMPLES_IN_THE_POOL)
        return Start("sample", sample.begin, sampler=sample)
    all_of_v = pool(np.inf)
    if all_of_v.size.budget_cost >= size.total_cost and not model.weights:
        return replace(RANDOM_START, sampler=all_of_v)
    return replace(RANDOM_START, sampler=pool(1) if model.ridge is None else None)


def batch_demands(
    model: Model, r: int, inner_solves: str = "auto", has_output: bool = False
) -> list[Demand]:
    """The demands of batches of falling size, of which a plan takes the largest that fits."""
    return [
        replace(
            model.demand([r] * count, inner_solves, has_output),
            batch_size=count,
            prefers_workers=inner_solves == "auto",
        )
        for count in range(MOST_IN_A_BATCH, 0, -1)
    ]


def with_pool(demands: list[Demand], start: Start) -> list[Demand]:
    """The same demands, with room for the pool and for the finished starts."""
    if not start.sampler:
        return demands
    size = start.sampler.size
    held = size.needs + Memory({"finished starts and their cosines": 2 * size.memory // _SHARES})
    if start.begins_from_sample:  # then only the medians are fitted to V itself
        demands = demands[-1:]
    return [replace(start.demand(demand), start=held) for demand in demands]


def room_for_starts(limit: int) -> int:
    """The bytes for the finished starts' components, and again for their cosines."""
    return usable(limit) // _SHARES


def cosine_bytes(n_init: int, rank: int) -> int:
    return _COSINE_BYTES * (n_init * rank) ** 2


def starts_have_room_under(V: Source, r: int, n_init: int, model: Model, limit: int) -> bool:
    """Whether the work beside the passes over V has room under this memory limit."""
    size = SampleSize.of(V.matrix, r, model.dtype, limit)
    highest_rank = replace(size, memory=0).start_rank
    can_compare = cosine_bytes(n_init, highest_rank) <= room_for_starts(limit)
    return can_compare and sample_has_room_under(size, model, limit)
