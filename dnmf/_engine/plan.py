"""Where everything will live, decided from sizes alone. docs/scaling.md has these terms."""

import math
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Literal, NamedTuple

import numpy as np

from dnmf._errors import InputError, MemoryLimitError
from dnmf._matrix.base import BlockLimits, Layout

Home = Literal["client", "workers", "store"]  # of the partitioned factor

INTERPRETER_BYTES = 350_000_000  # Python, NumPy, Dask, Zarr and numba's compiler
_BLOCK_ROWS = 8192
_BLOCK_BYTES = (1 << 20, 32 << 20)
_BLOCKS_IN_FLIGHT = 4  # one in use, one read ahead, its compressed form and its decoder's copy
_SOLVER_BYTES = 48  # for each entry of a block's rows of the factor: A and float64 temporaries
_WORK_FOR_A_TASK = 8_000_000  # multiply-adds; below this a thread costs more than it gains
_SECONDS_FOR_A_WORKER = 2e-3  # in each pass
_BLOCKS_FOR_A_THREAD = 12  # on a cluster, so that they can be dealt by speed
_PLACES = {"client": "on the client", "workers": "on the workers", "store": "in a Zarr store"}


@dataclass(frozen=True)
class Demand:
    """What the routines will hold."""

    width: int  # columns multiplied with V in one pass
    held: int  # columns of each factor that are alive at once
    dtype: np.dtype
    inner_solves: str = "auto"
    has_output: bool = False
    returns_partitioned: bool = True
    start_bytes: int = 0  # that V's cache leaves free in the first two passes
    sees_entries: bool = False  # then rows are solved beside V, and a block holds them whole
    turns_blocks: bool = True  # to columns when they are cached, which pays over many products
    block_copies: int = 1  # how many times its own size a block takes, with weights and holes
    gram_width: int = 0  # more numbers for each broadcast row, if it has its own Gram matrix
    batch_size: int = 1  # how many of the caller's starts this is for


@dataclass(frozen=True)
class Resources:
    threads: int
    budget: int
    workers: int = 0
    worker_threads: int = 0
    worker_budget: int = 0
    worker_cap: int | None = None  # what the workers' own limits allow, whatever `memory_limit` is


@dataclass(frozen=True)
class Plan:
    layout: Layout
    demand: Demand
    home: Home
    tasks: int  # in each process that reads V
    limits: BlockLimits
    spare_bytes: int  # of such a process, for its rows of the partitioned factor and for V
    row_bytes: int  # what each of those rows takes from that
    loads_whole: bool
    result_fits: bool  # whether the partitioned factor can be returned in memory

    @property
    def inner_solves(self) -> str:
        is_client = self.home == "client" and self.demand.inner_solves != "workers"
        return "client" if is_client else "workers"

    @property
    def place(self) -> str:
        return _PLACES[self.home]

    def reserved_bytes(self, passes: int) -> float:
        """What each task's cache leaves free for the start, after so many passes."""
        return self.demand.start_bytes / self.tasks if passes < 2 else 0

    def cache_bytes(self, rows: int) -> int:
        """What a process that is given `rows` rows has left for V. Negative if they do not fit."""
        return self.spare_bytes - rows * self.row_bytes


def pass_seconds(V: Layout, width: int) -> float:
    """Roughly, on one core."""
    return 6e-11 * width * (V.entries * (8 if V.sparse else 1) + 4 * V.shape[0] * width)


def useful_threads(V: Layout, width: int) -> int:
    """Where one more would cost the scheduler as much as it takes off the others."""
    return max(round(math.sqrt(pass_seconds(V, width) / _SECONDS_FOR_A_WORKER)), 1)


def usable(budget: int) -> int:
    """A limit too small for the interpreter cannot be kept, but still bounds the arrays."""
    return max(budget - INTERPRETER_BYTES, budget // 2)


class _Tasks(NamedTuple):
    number: int
    limits: BlockLimits
    nbytes: int


class _Terms:
    """The bytes of each thing that a fit holds, named for a tall V."""

    def __init__(self, V: Layout, demand: Demand, resources: Resources) -> None:
        self.V, self.demand, self.resources, (n, m) = V, demand, resources, V.shape
        self.on_cluster, self.readers = resources.workers > 0, max(resources.workers, 1)
        self.row = demand.held * demand.dtype.itemsize
        self.product_row = demand.width * demand.dtype.itemsize
        self.sum_row = self.product_row + demand.gram_width * demand.dtype.itemsize
        # With the old product, the new one and the stacked copy.
        self.h_and_products = m * (self.row + 3 * self.sum_row)
        self.h_on_a_worker = 4 * m * self.sum_row  # in, out and two that are being added
        # From a cluster, VHᵀ arrives and W leaves.
        self.w_on_the_client = n * (self.row + 2 * self.product_row * self.on_cluster)
        self.w_returned = n * self.product_row
        self.left_on_the_client = usable(resources.budget) - self.h_and_products
        self.result_fits = 2 * self.w_returned <= self.left_on_the_client
        self.reader_budget = resources.worker_budget if self.on_cluster else resources.budget
        self.h_on_a_reader = self.h_on_a_worker if self.on_cluster else self.h_and_products
        self.left_on_a_reader = usable(self.reader_budget) - self.h_on_a_reader

    def w_row_on_a_reader(self, home: Home) -> int:
        if home == "client" and self.on_cluster:
            return 2 * self.product_row
        return 0 if home == "store" else self.row

    def w_on_a_reader(self, home: Home) -> int:
        return -(-self.V.shape[0] // self.readers) * self.w_row_on_a_reader(home)

    def tasks(self, home: Home) -> _Tasks:
        """As many as fit and are worth having, with their blocks and partial sums."""
        V, width, itemsize = self.V, self.demand.width, self.demand.dtype.itemsize
        (n, m), room = V.shape, self.left_on_a_reader - self.w_on_a_reader(home)
        threads = self.resources.worker_threads if self.on_cluster else self.resources.threads
        work = V.entries * (8 if V.sparse else 1) + n * width  # per column of the factor
        # Each task also pays for a partial sum of its own.
        threads = max(min(threads, work * width // _WORK_FOR_A_TASK, work // (8 * m)), 1)
        partial_sum = m * (self.sum_row + self.product_row * (not V.sparse))
        copies = self.demand.block_copies
        partial_sum += 3 * m * self.product_row * (copies > 1)  # a block's own statistics
        block = min(max(room // (16 * threads * copies), _BLOCK_BYTES[0]), _BLOCK_BYTES[1])
        rows = min(max(block // (self.product_row * 4) // 64 * 64, 64), _BLOCK_ROWS)
        solver = min(max(rows, V.chunk[0]), n) * width * _SOLVER_BYTES
        solver += 4 * 32 * m * itemsize * self.demand.sees_entries  # strips of WH
        # A whole strip of chunks is read once for both products; failing that, once for each.
        smallest = [0] if V.sparse else [V.chunk[0] * side * itemsize for side in (m, V.chunk[1])]
        for number in range(threads, 0, -1):
            for least in smallest[: 1 if V.in_memory or self.demand.sees_entries else 2]:
                limits = BlockLimits(rows, max(block, least), self._least_blocks(number))
                blocks = (_BLOCKS_IN_FLIGHT + 2 * (copies - 1)) * min(
                    limits.nbytes, V.nbytes(itemsize)
                )
                tasks = _Tasks(
                    number, limits, number * (partial_sum + solver + blocks + 2 * V.chunk_bytes)
                )
                if tasks.nbytes <= room:
                    return tasks
        return tasks

    def _least_blocks(self, tasks: int) -> int:
        count = tasks * self.readers
        if not self.on_cluster:
            return count
        wanted = _BLOCKS_FOR_A_THREAD * count + useful_threads(self.V, self.demand.width)
        worth = pass_seconds(self.V, self.demand.width) / 3e-4  # a smaller one is mostly Python
        return count * max(int(min(wanted, worth) / count), 1)

    def homes(self) -> list[Home]:
        """In the order of preference."""
        if self.demand.sees_entries and self.on_cluster:
            if self.demand.inner_solves == "client":
                raise InputError(
                    "With this loss, missing values or weights, rows are solved beside V. "
                    'Leave out inner_solves="client".'
                )
            return ["workers", "store"]
        if self.demand.inner_solves == "client":
            return ["client"]
        if not self.on_cluster:
            return ["client", "store"]
        return ["client", "workers", "store"][self.demand.inner_solves == "workers" :]  # type: ignore[return-value]


def make_plan(V: Layout, demand: Demand, resources: Resources) -> Plan:
    """The first home for the partitioned factor in which everything fits. Raises without one.

    A Gram matrix for each broadcast row is given up if need be: see the plan's own `demand`.
    """
    if demand.gram_width:
        with suppress(InputError):
            return _first_fitting(V, demand, resources)
    return _first_fitting(V, replace(demand, gram_width=0), resources)


def plan_batches(V: Layout, demands: list[Demand], resources: Resources) -> Plan:
    """For the first of these falling demands that fits, and returns what the last one would."""
    least = make_plan(V, demands[-1], resources)
    for demand in demands[:-1]:
        with suppress(InputError):
            plan = make_plan(V, demand, resources)
            is_leaner = bool(least.demand.gram_width) and not plan.demand.gram_width
            is_alike = plan.home == least.home and plan.result_fits >= least.result_fits
            if (is_alike or not demand.returns_partitioned) and not is_leaner:
                return plan
    return least


def _first_fitting(V: Layout, demand: Demand, resources: Resources) -> Plan:
    terms = _Terms(V, demand, resources)
    if terms.left_on_the_client < 0:
        remedy = "or lower r" + (
            ", or store V along its longer side" if V.shape[1] > V.shape[0] else ""
        )
        subject = f"{V.broadcast} and its products, which stay on the client,"
        raise _too_small(subject, terms.h_and_products, resources.budget, remedy)
    shortfall = _too_small(
        "W, H and their working copies",
        terms.h_and_products + terms.w_on_the_client,
        resources.budget,
        f'or let {V.partitioned} leave with inner_solves="auto"',
    )
    for home in terms.homes():
        if home == "client" and terms.w_on_the_client > terms.left_on_the_client:
            continue
        tasks = terms.tasks(home)
        needed = terms.w_on_a_reader(home) + tasks.nbytes
        if needed <= terms.left_on_a_reader:
            return _plan_at(home, terms, tasks)
        if terms.on_cluster or home == "store":
            subject, remedy = (
                "One task's block, chunks and partial sum",
                "lower r, or use smaller chunks",
            )
            shortfall = _too_small(
                subject, terms.h_on_a_reader + needed, terms.reader_budget, remedy
            )
    raise shortfall


def _plan_at(home: Home, terms: _Terms, tasks: _Tasks) -> Plan:
    V, demand = terms.V, terms.demand
    result_fits = terms.result_fits or home == "client"
    needs_store = home == "store" or (demand.returns_partitioned and not result_fits)
    if terms.on_cluster and needs_store and not demand.has_output:
        raise InputError(
            f"{V.partitioned} ({size(terms.w_returned)}, and {size(V.shape[0] * terms.row)} while "
            "fitting) is too large to keep in memory. Pass `output`, a Zarr path that the workers "
            "can write."
        )
    spare = terms.left_on_a_reader - tasks.nbytes
    if home == "store" and result_fits and demand.returns_partitioned and not terms.on_cluster:
        spare = max(spare - terms.w_returned, 0)  # it is read in while V's blocks are still held
    loading = 2.5 * V.nbytes(8) + terms.w_on_a_reader(home)
    loads_whole = not terms.on_cluster and not V.in_memory and loading <= spare
    row_bytes = terms.w_row_on_a_reader(home)
    return Plan(V, demand, home, *tasks[:2], spare, row_bytes, loads_whole, result_fits)


def _too_small(subject: str, needed: int, budget: int, remedy: str) -> MemoryLimitError:
    return MemoryLimitError(
        f"{subject} need {size(needed)}, and a memory limit of {size(budget)} leaves "
        f"{size(usable(budget))}.",
        remedy,
    )


def size(nbytes: float) -> str:
    for unit, scale in (("TB", 1e12), ("GB", 1e9), ("MB", 1e6), ("kB", 1e3)):
        if nbytes >= 0.9995 * scale:
            return f"{nbytes / scale:,.3g} {unit}"
    return f"{nbytes:.0f} B"
