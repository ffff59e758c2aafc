"""The limit that a refusal advises. It is found by planning again, so that it is not refused."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace

from dnmf._engine.demand import Capacity, Demand
from dnmf._engine.machine import SHARE_OF_WORKER
from dnmf._engine.memory import size
from dnmf._engine.plan import make_plan
from dnmf._errors import InputError, MemoryLimitError
from dnmf._matrix.base import Layout

FitsLimit = Callable[[int], bool]

_ANY_LIMIT = 1 << 60
_STEP = 1.05
_STEPS_THAT_MUST_FIT = 30  # a little more memory can mean larger blocks, which then do not fit


def plan_fits(V: Layout, demand: Demand, capacity: Capacity) -> bool:
    try:
        make_plan(V, demand, capacity)
    except InputError:
        return False
    return True


@contextmanager
def advising_a_limit(
    V: Layout, demand: Demand, capacity: Capacity, rest_fits: FitsLimit | None = None
) -> Iterator[None]:
    """Add to a refusal the least limit for this plan, and for the `rest` of the call's work."""

    def under(limit: int) -> Capacity:
        return replace(capacity, budget=limit, worker_budget=limit)

    def all_fits(limit: int) -> bool:
        return plan_fits(V, demand, under(limit)) and (rest_fits is None or rest_fits(limit))

    try:
        yield
    except MemoryLimitError as refusal:
        make_plan(V, demand, under(_ANY_LIMIT))  # which raises what no limit would mend
        refused = min(capacity.budget, capacity.worker_budget or capacity.budget)
        limit = _least_limit(all_fits, max(refusal.limit, int(refused * _STEP) + 1))
        advice = f"Raise memory_limit above {size(limit)}"
        cap = capacity.worker_cap
        if cap and not plan_fits(V, demand, replace(under(limit), worker_budget=min(cap, limit))):
            own = _rounded_up(limit / SHARE_OF_WORKER)
            advice += f" and each worker's own limit above {size(own)}"
        raise MemoryLimitError(refusal.problem, refusal.other_remedy, limit, advice) from None


def _least_limit(fits: FitsLimit, lowest: int) -> int:
    least = limit = _rounded_up(lowest)
    fitting = 0
    while fitting < _STEPS_THAT_MUST_FIT and limit < _ANY_LIMIT:
        following = _rounded_up(limit * _STEP)
        if fits(limit):
            fitting += 1
        else:
            least = following
            fitting = 0
        limit = following
    return least


def _rounded_up(nbytes: float) -> int:
    """To the three digits that a message shows."""
    unit = 10 ** max(math.floor(math.log10(nbytes)) - 2, 0)
    return math.ceil(nbytes / unit) * unit
