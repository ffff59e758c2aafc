"""Where everything will live, decided from sizes alone.

The limit that a refusal advises is found by planning again, so that it is not refused in turn.
"""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from typing import NamedTuple

from dnmf._engine.memory import TILE_ROWS, Capacity, Demand, Home, Memory, Needs
from dnmf._errors import InputError, MemoryLimitError
from dnmf._matrix.base import BlockLimits, Layout
from dnmf._workers.resources import SHARE_OF_WORKER, size, usable

_MOST_BLOCK_ROWS = 8192
_LEAST_BLOCK_BYTES = 1 << 20
_MOST_BLOCK_BYTES = 32 << 20
_BLOCKS_IN_THE_ROOM = 16  # a block takes at most this part of what each thread has
_NONZERO_COST = 8  # in dense entries, since a non-zero waits for memory
_SECONDS_FOR_A_MULTIPLY_ADD = 6e-11
_WORK_FOR_A_TASK = 8_000_000  # multiply-adds; below this a thread costs more than it gains
_PARTIAL_SUM_COST = 8  # in dense entries, for each of its own
_SECONDS_FOR_A_WORKER = 2e-3  # of the scheduler's, in each pass
_LEAST_BLOCK_SECONDS = 3e-4  # the time for a smaller block is mostly Python's
_BLOCKS_FOR_A_THREAD = 12  # on a cluster, so that they can be dealt by speed
_LOADING_COPIES = 2.5  # of V in float64, while it is read whole
_PLACES = {"client": "on the client", "workers": "on the workers", "store": "in a Zarr store"}

HasRoomUnder = Callable[[int], bool]

_ANY_LIMIT = 1 << 60
_STEP = 1.05
_STEPS_THAT_MUST_FIT = 30  # a little more memory can mean larger blocks, which then do not fit


@dataclass(frozen=True)
class Plan:
    """Where the factors live, how V is cut, and how much of it may stay in memory."""

    needs: Needs
    capacity: Capacity
    home: Home
    tasks: int  # in each process that reads V
    limits: BlockLimits
    spare_bytes: int  # of such a process, for its rows of the partitioned factor and for V
    row_bytes: int  # what each of those rows takes from that
    loads_whole: bool
    result_fits: bool  # whether the partitioned factor can be returned in memory
    broadcast_fits: bool  # and whether the other can
    reader_memory: Memory  # of each process that reads V, without its cache of V
    client_memory: Memory  # of the client of a cluster

    @property
    def layout(self) -> Layout:
        return self.needs.layout

    @property
    def demand(self) -> Demand:
        return self.needs.demand

    @property
    def slice_edges(self) -> list[int]:
        m = self.layout.shape[1]
        return [*range(0, m, self.needs.slice_rows), m]

    @property
    def inner_solves(self) -> str:
        is_client = self.home == "client" and self.demand.inner_solves != "workers"
        return "client" if is_client else "workers"

    @property
    def place(self) -> str:
        return _PLACES[self.home]

    def reserved_bytes(self, passes: int) -> float:
        """What each task's cache leaves free for the start, after so many passes."""
        if self.demand.reads_once:
            return math.inf
        if passes >= 2:
            return 0
        nbytes = self.demand.start.total
        if self.demand.is_sliced:  # then the factors' room is still free
            nbytes = max(self.start_on_a_worker - self.reader_memory.total, 0)
        return nbytes / self.tasks

    @property
    def start_on_a_worker(self) -> int:
        return max(self.demand.gathered, self.demand.start.total // self.capacity.workers)

    def cache_bytes(self, rows: int) -> int:
        """What a process that is given `rows` rows has left for V. Negative if they do not fit."""
        return self.spare_bytes - rows * self.row_bytes


def _dense_entries(V: Layout) -> int:
    """How many dense entries would take as long as V's."""
    return V.entries * (_NONZERO_COST if V.sparse else 1)


def pass_seconds(V: Layout, width: int) -> float:
    """The rough time of a pass on one core, with about four sweeps over each row."""
    return _SECONDS_FOR_A_MULTIPLY_ADD * width * (_dense_entries(V) + 4 * V.shape[0] * width)


def useful_threads(V: Layout, width: int) -> int:
    """The number at which one more would cost the scheduler as much as it saves the others."""
    return max(round(math.sqrt(pass_seconds(V, width) / _SECONDS_FOR_A_WORKER)), 1)


def make_plan(V: Layout, demand: Demand, capacity: Capacity) -> Plan:
    """Plan for the first home of the partitioned factor in which everything fits, or raise.

    If that home is not the client, a large broadcast factor goes to the workers too, in slices. So
    does one that has no room otherwise. The plan's own `demand` tells what was decided.
    """
    if not (demand.may_be_sliced and capacity.workers and demand.inner_solves != "client"):
        return _with_whole_broadcast(V, demand, capacity)
    sliced = replace(demand, is_sliced=True)
    try:
        plan = _with_whole_broadcast(V, demand, capacity)
    except InputError:
        return _with_grams_if_they_fit(V, sliced, capacity)
    # A single worker has no twin, and would take the slices with it.
    if plan.home != "client" and plan.needs.is_large and capacity.workers > 1:
        with suppress(InputError):
            return _with_grams_if_they_fit(V, sliced, capacity)
    return plan


def _with_whole_broadcast(V: Layout, demand: Demand, capacity: Capacity) -> Plan:
    """The plan with the broadcast factor on the client, which is lean if need be."""
    if demand.may_be_lean:
        lean = _first_fitting(V, replace(demand, is_lean=True), capacity)
        with suppress(InputError):
            plan = _first_fitting(V, demand, capacity)
            # Storing the further layers costs far less than leaving half of the threads idle.
            return plan if 2 * plan.tasks > lean.tasks else lean
        return lean
    return _with_grams_if_they_fit(V, demand, capacity)


def _with_grams_if_they_fit(V: Layout, demand: Demand, capacity: Capacity) -> Plan:
    if demand.gram_width:
        with suppress(InputError):
            return _first_fitting(V, demand, capacity)
    return _first_fitting(V, replace(demand, gram_width=0), capacity)


def plan_batches(V: Layout, demands: list[Demand], capacity: Capacity) -> Plan:
    """Plan for the first of these falling demands that fits as well as the last one does."""
    least = make_plan(V, demands[-1], capacity)
    for demand in demands[:-1]:
        with suppress(InputError):
            plan = make_plan(V, demand, capacity)
            is_leaner = bool(least.demand.gram_width) and not plan.demand.gram_width
            is_alike = plan.home == least.home and plan.result_fits >= least.result_fits
            if (is_alike or not demand.returns_partitioned) and not is_leaner:
                return plan
    return least


class _Tasks(NamedTuple):
    """The tasks of one process that reads V."""

    number: int
    limits: BlockLimits
    memory: Memory


def _first_fitting(V: Layout, demand: Demand, capacity: Capacity) -> Plan:
    needs = Needs.of(V, demand, capacity)
    broadcast = needs.broadcast_on_the_client()
    if broadcast.total > usable(capacity.budget):
        remedy = "or lower r"
        if V.shape[1] > V.shape[0]:
            remedy += ", or store V along its longer side"
        subject = f"{V.broadcast} and its products, which stay on the client,"
        subject = "The client's arrays" if demand.is_sliced else subject
        raise _too_small(subject, broadcast, capacity.budget, remedy)

    both = broadcast + needs.partitioned_on_the_client()
    remedy = f'or let {V.partitioned} leave with inner_solves="auto"'
    refusal = _too_small("W, H and their working copies", both, capacity.budget, remedy)
    for home in _homes(demand, capacity):
        if home == "client" and both.total > usable(capacity.budget):
            continue
        # Sums that meet in pairs take longer, so they are for workers that have no room otherwise.
        for tried in (needs, replace(needs, fan=1)):
            factors = tried.broadcast_on_a_reader() + tried.partitioned_on_a_reader(home)
            room = usable(capacity.reader_budget) - factors.total
            tasks = _tasks(tried, capacity, room)
            if tasks.memory.total <= room:
                return _plan_at(home, tried, capacity, tasks)
        if capacity.workers or home == "store":
            subject = "One task's block, chunks and partial sum"
            remedy = "lower r, or use smaller chunks"
            refusal = _too_small(subject, factors + tasks.memory, capacity.reader_budget, remedy)
    raise refusal


def _homes(demand: Demand, capacity: Capacity) -> list[Home]:
    """The places that the partitioned factor may have, in the order of preference."""
    if demand.sees_entries and capacity.workers:
        if demand.inner_solves == "client":
            raise InputError(
                "With this loss, missing values or weights, rows are solved beside V. "
                'Leave out inner_solves="client".'
            )
        return ["workers", "store"]
    if demand.inner_solves == "client":
        return ["client"]
    if not capacity.workers:
        return ["client", "store"]
    if demand.inner_solves == "workers" or demand.is_sliced:
        return ["workers", "store"]
    if demand.prefers_workers:
        return ["workers", "client", "store"]
    return ["client", "workers", "store"]


def _tasks(needs: Needs, capacity: Capacity, room: int) -> _Tasks:
    """As many tasks as are worth having and fit the room. If none fits, the smallest one."""
    V = needs.layout
    demand = needs.demand
    n, m = V.shape
    work = _dense_entries(V) + n * demand.width  # for each column of the factor
    threads = min(capacity.reader_threads, work * demand.width // _WORK_FOR_A_TASK)
    if not (needs.shares_sum and capacity.workers):
        threads = min(threads, work // (_PARTIAL_SUM_COST * needs.window))
    threads = max(threads, 1)

    block_bytes = room // (_BLOCKS_IN_THE_ROOM * threads * demand.block_copies)
    block_bytes = min(max(block_bytes, _LEAST_BLOCK_BYTES), _MOST_BLOCK_BYTES)
    # A block's rows of a product take at most a quarter of the block's size.
    tiles = block_bytes // (4 * needs.product_row) // TILE_ROWS
    rows = min(max(tiles, 1) * TILE_ROWS, _MOST_BLOCK_ROWS)

    if needs.window < m:  # which must hold the columns of any one block
        block_bytes = min(block_bytes, needs.window * (demand.dtype.itemsize + 4))

    for number in range(threads, 0, -1):
        for least_bytes in _least_block_bytes(V, demand):
            count = _least_block_count(V, demand, capacity, number)
            limits = BlockLimits(rows, max(block_bytes, least_bytes), count)
            tasks = _Tasks(number, limits, needs.one_task(limits).times(number))
            if tasks.memory.total <= room:
                return tasks
    return tasks


def _least_block_bytes(V: Layout, demand: Demand) -> list[int]:
    """The sizes below which a block cannot go, the better one first.

    A whole strip of chunks is read once for both products. Single chunks are read once for each.
    """
    if V.sparse:
        return [0]
    column_bytes = V.chunk[0] * demand.dtype.itemsize
    strip = column_bytes * V.shape[1]
    if V.in_memory or demand.sees_entries:
        return [strip]
    return [strip, column_bytes * V.chunk[1]]


def _least_block_count(V: Layout, demand: Demand, capacity: Capacity, tasks: int) -> int:
    if not capacity.workers:
        return tasks
    count = tasks * capacity.workers
    wanted = _BLOCKS_FOR_A_THREAD * count + useful_threads(V, demand.width)
    worthwhile = pass_seconds(V, demand.width) / _LEAST_BLOCK_SECONDS
    return count * max(int(min(wanted, worthwhile) / count), 1)


def _plan_at(home: Home, needs: Needs, capacity: Capacity, tasks: _Tasks) -> Plan:
    V = needs.layout
    demand = needs.demand
    on_the_client = needs.broadcast_on_the_client()
    # It is fetched once, and may be transposed once.
    can_return = 2 * needs.returned_factor <= usable(capacity.budget) - on_the_client.total
    result_fits = can_return or home == "client"
    both_factors = (V.shape[1] + result_fits * V.shape[0]) * needs.product_row
    broadcast_fits = not demand.is_sliced or 2 * both_factors <= usable(capacity.budget)
    needs_store = home == "store" or (demand.returns_partitioned and not result_fits)
    if capacity.workers and needs_store and not demand.has_output:
        raise InputError(
            f"{V.partitioned} ({size(needs.returned_factor)}, and "
            f"{size(V.shape[0] * needs.held_row)} while fitting) is too large to keep in memory. "
            "Pass `output`, a Zarr path that the workers can write."
        )
    if home == "client":
        on_the_client += needs.partitioned_on_the_client()

    taken = needs.broadcast_on_a_reader() + tasks.memory
    own_rows = needs.partitioned_on_a_reader(home)
    spare = usable(capacity.reader_budget) - taken.total
    if home == "store" and result_fits and demand.returns_partitioned and not capacity.workers:
        spare = max(spare - needs.returned_factor, 0)  # it is read in while blocks are still held
    may_load = not (capacity.workers or V.in_memory or demand.reads_once)
    loading = _LOADING_COPIES * V.nbytes(8) + own_rows.total
    return Plan(
        needs=needs,
        capacity=capacity,
        home=home,
        tasks=tasks.number,
        limits=tasks.limits,
        spare_bytes=spare,
        row_bytes=needs.partitioned_row_on_a_reader(home),
        loads_whole=may_load and loading <= spare,
        result_fits=result_fits,
        broadcast_fits=broadcast_fits,
        reader_memory=taken + own_rows,
        client_memory=on_the_client,
    )


def _too_small(subject: str, needed: Memory, budget: int, remedy: str) -> MemoryLimitError:
    return MemoryLimitError(
        f"{subject} need {needed}, and a memory limit of {size(budget)} leaves "
        f"{size(usable(budget))}.",
        remedy,
    )


def plan_has_room(V: Layout, demand: Demand, capacity: Capacity) -> bool:
    try:
        make_plan(V, demand, capacity)
    except InputError:
        return False
    return True


@contextmanager
def advising_a_limit(
    V: Layout, demand: Demand, capacity: Capacity, start_has_room: HasRoomUnder | None = None
) -> Iterator[None]:
    """Add to a refusal the least limit under which both this plan and the start have room."""

    def under(limit: int) -> Capacity:
        return replace(capacity, budget=limit, worker_budget=limit)

    def all_fits(limit: int) -> bool:
        return plan_has_room(V, demand, under(limit)) and (
            start_has_room is None or start_has_room(limit)
        )

    try:
        yield
    except MemoryLimitError as refusal:
        make_plan(V, demand, under(_ANY_LIMIT))  # which raises what no limit would mend
        refused = min(capacity.budget, capacity.worker_budget or capacity.budget)
        limit = _least_limit(all_fits, max(refusal.limit, int(refused * _STEP) + 1))
        advice = f"Raise memory_limit above {size(limit)}"
        cap = capacity.worker_cap
        if cap and not plan_has_room(
            V, demand, replace(under(limit), worker_budget=min(cap, limit))
        ):
            own = _rounded_up(limit / SHARE_OF_WORKER)
            advice += f" and each worker's own limit above {size(own)}"
        raise MemoryLimitError(refusal.problem, refusal.other_remedy, limit, advice) from None


def _least_limit(fits: HasRoomUnder, lowest: int) -> int:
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
