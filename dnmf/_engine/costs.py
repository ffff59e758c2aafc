"""What a pass will cost under a plan: its traffic, its seconds, and how many workers would help.

The constants for a sparse V under least squares are fitted to `benchmarks.wide`, and
docs/scaling.md says how near they come. The others follow the timings in docs/performance.md.
"""

import math
from contextlib import suppress
from dataclasses import dataclass, replace

from dnmf._engine.plan import Plan, make_plan
from dnmf._errors import InputError
from dnmf._workers.resources import FAN, INTERPRETER_BYTES

# Seconds of one core, for each component:
_FOR_A_NONZERO = 3.5e-10
_FOR_A_DENSE_ENTRY = 1e-10
_FOR_A_ROW = 1.6e-8  # of either factor, which is solved
_FOR_A_SUMMED_ROW = 3.7e-8  # that a worker gathers, clears, packs and sends
_SLOWNESS_WITHOUT_GRAMS = 3.0  # of the work on V's entries

_READING_SECONDS_FOR_A_BYTE = 3e-9  # of V that is not cached
_LINK_BYTES_IN_A_SECOND = 1.25e9  # 10 Gbit/s
_SECONDS_FOR_A_ROUND = 0.03  # from the client to the workers and back
_SECONDS_FOR_A_CALL = 1.5e-3  # between two workers
_SECONDS_FOR_A_TASK = 6e-3  # of the client and the scheduler
_TWINNED = 3  # arrays of each slice go to its twin: the sum, and the factor's two layers
_WITH_THE_ALLOCATORS_SLACK = 1.1
_MOST_WORKERS = 10_000
_NEARLY_AS_FAST = 1.1


@dataclass(frozen=True)
class PassCost:
    """One iteration's pass over V with its solves."""

    plan: Plan
    r: int

    @property
    def workers(self) -> int:
        return self.plan.capacity.workers

    @property
    def _row_bytes(self) -> int:
        return self.r * self.plan.demand.dtype.itemsize

    @property
    def _slices(self) -> int:
        return len(self.plan.slice_edges) - 1

    @property
    def _used_columns(self) -> float:
        """How many columns a worker's blocks use, at most."""
        V = self.plan.layout
        return (
            min(V.shape[1], V.entries / self.workers) if self.plan.needs.is_narrowed else V.shape[1]
        )

    def client_peak(self, start: int) -> float:
        """In bytes, with Python itself and what the client holds of the start."""
        arrays = self.plan.client_memory.total + start
        return _WITH_THE_ALLOCATORS_SLACK * (INTERPRETER_BYTES + arrays)

    @property
    def worker_peak(self) -> float:
        """In bytes, with Python itself and what the worker caches of V."""
        plan = self.plan
        V = plan.layout
        share = V.nbytes(plan.demand.dtype.itemsize) // self.workers
        cached = min(share, max(plan.cache_bytes(V.shape[0] // self.workers), 0))
        arrays = max(plan.reader_memory.total, plan.start_on_a_worker) + cached
        return _WITH_THE_ALLOCATORS_SLACK * (INTERPRETER_BYTES + arrays)

    @property
    def link_bytes(self) -> float:
        """What the busiest link carries in one direction, if no zero could be left out."""
        n, m = self.plan.layout.shape
        if self.plan.demand.is_sliced:
            owners = min(self._slices, self.workers)
            own, served = self._used_columns, self._used_columns * self.workers / owners
            to_others = (self.workers - 1) / self.workers
            return self._row_bytes * ((own + served) * to_others + _TWINNED * m / owners)
        tree = m * (1 + min(self.workers - 1, 2 * FAN))
        return self._row_bytes * max(tree, n * (self.plan.home == "client"))

    @property
    def seconds(self) -> float:
        plan = self.plan
        V = plan.layout
        n, m = V.shape
        workers = max(self.workers, 1)
        threads = workers * plan.tasks
        entry = _FOR_A_NONZERO if V.sparse else _FOR_A_DENSE_ENTRY
        entry *= _SLOWNESS_WITHOUT_GRAMS if plan.demand.sees_entries else 1
        nbytes = V.nbytes(plan.demand.dtype.itemsize)
        cached = workers * max(plan.cache_bytes(n // workers), 0)
        reading = _READING_SECONDS_FOR_A_BYTE * max(nbytes - cached, 0)
        w_threads = plan.capacity.threads if plan.home == "client" and self.workers else threads
        h_threads = min(threads, self._slices) if plan.demand.is_sliced else plan.capacity.threads
        seconds = (self.r * entry * V.entries + reading) / threads
        seconds += self.r * _FOR_A_ROW * (n / w_threads + m / h_threads)
        return seconds + self._exchange_seconds if self.workers else seconds

    @property
    def _exchange_seconds(self) -> float:
        plan = self.plan
        seconds = self.r * _FOR_A_SUMMED_ROW * self._used_columns / plan.tasks
        seconds += self.link_bytes / _LINK_BYTES_IN_A_SECOND
        rounds = _SECONDS_FOR_A_ROUND + _SECONDS_FOR_A_CALL * FAN * math.log(self.workers, FAN)
        if plan.demand.is_sliced:
            served = max(self._slices, self.workers)
            return seconds + 3 * rounds + _SECONDS_FOR_A_CALL * (self._slices + served)
        return seconds + rounds + 2 * _SECONDS_FOR_A_TASK * self.workers * (plan.home == "client")


def useful_workers(plan: Plan, r: int) -> int:
    """The number of such workers beyond which a pass would gain less than a tenth."""
    seconds = {}
    for count in sorted({round(1.1**step) for step in range(int(math.log(_MOST_WORKERS, 1.1)))}):
        demand = replace(plan.demand, is_lean=False, is_sliced=False)
        with suppress(InputError):  # so few have no room
            other = make_plan(plan.layout, demand, replace(plan.capacity, workers=count))
            seconds[count] = PassCost(other, r).seconds
    least = min(seconds.values(), default=math.inf)
    fast = (count for count, own in seconds.items() if own <= _NEARLY_AS_FAST * least)
    return next(fast, plan.capacity.workers)
