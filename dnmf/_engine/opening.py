"""Setting an engine up for one matrix, for a whole fit or for a single pass."""

import logging
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager, suppress
from functools import cache, partial
from itertools import count

import numpy as np

from dnmf._engine.engine import Engine, Executor
from dnmf._engine.memory import Capacity, Demand
from dnmf._engine.plan import (
    HasRoomUnder,
    Plan,
    advising_a_limit,
    make_plan,
    plan_batches,
    useful_threads,
)
from dnmf._engine.threads import RowThreads, ThreadExecutor
from dnmf._errors import InputError
from dnmf._factors import Sums
from dnmf._matrix.base import Matrix
from dnmf._requests import MapBlocks
from dnmf._store.location import Location
from dnmf._workers.connection import Connection, connect
from dnmf._workers.maps import Check, never_stop
from dnmf._workers.resources import (
    SHARE_OF_WORKER,
    Resources,
    memory_budget,
    serial_blas,
    size,
    thread_count,
    worker_budget,
)

log = logging.getLogger("dnmf")

_MOST_ROWS_CUT_HERE = 1 << 18  # which takes the client no longer than asking a worker


def find_capacity(resources: Resources, connection: Connection | None) -> Capacity:
    """The threads and the memory that these resources come to, here and on the workers."""
    if connection is None:
        return Capacity(resources.threads or thread_count(), memory_budget(resources.memory_limit))
    workers = connection.wait_for_workers(resources.wait_for_workers).values()
    limit = min((each.memory_limit for each in workers if each.memory_limit), default=0)
    return capacity_with(resources, len(workers), max(each.threads for each in workers), limit)


def capacity_with(resources: Resources, workers: int, threads: int, dasks_limit: int) -> Capacity:
    """The capacity with so many workers. Their limit is 0 if they have none."""
    budget = memory_budget(resources.memory_limit)
    of_a_worker = worker_budget(dasks_limit, resources.memory_limit)
    cap = int(SHARE_OF_WORKER * dasks_limit) or None
    return Capacity(thread_count(), budget, workers, threads, of_a_worker, cap)


@contextmanager
def open_engine(
    matrix: Matrix,
    demands: list[Demand],
    resources: Resources,
    check: Check = never_stop,
    start_has_room: HasRoomUnder | None = None,
) -> Iterator[Engine]:
    """Connect, make the memory plan, and give an engine for this matrix.

    Of several demands, for batches of falling size, the plan takes the first that fits. A refusal
    advises a limit under which the plan fits and the `start_has_room` too.
    """
    with ExitStack() as stack:
        stack.enter_context(_blaming_changes(matrix))
        connection = stack.enter_context(connect(resources, check))
        if connection:
            stack.enter_context(
                connection.asking_for(useful_threads(matrix.layout, demands[0].width))
            )
        capacity = find_capacity(resources, connection)
        stack.enter_context(advising_a_limit(matrix.layout, demands[-1], capacity, start_has_room))
        plan = plan_batches(matrix.layout, demands, capacity)
        demand = next(each for each in demands if each.batch_size == plan.demand.batch_size)
        is_quiet = resources.is_local or resources.is_for_a_sample
        _say_where(plan, capacity, logging.DEBUG if is_quiet else logging.INFO)
        if plan.loads_whole:
            matrix = matrix.loaded(demand.dtype)
            plan = make_plan(matrix.layout, demand, capacity)
        edges = _cut(matrix, plan, connection)
        stack.enter_context(serial_blas())
        threads = stack.enter_context(closing(RowThreads(capacity.threads, demand.dtype, check)))
        executor: Executor
        if connection is None:
            executor = ThreadExecutor(matrix, plan, edges, threads)
        else:
            from dnmf._engine.cluster.executor import ClusterExecutor

            _advise(plan, capacity.workers)
            executor = ClusterExecutor(matrix, plan, edges, threads, connection)
        engine = Engine(plan, edges, threads, stack.enter_context(closing(executor)))

        @cache
        def folder() -> Location:
            return Location(stack.enter_context(tempfile.TemporaryDirectory(prefix="dnmf-")))

        numbers = count()
        engine.matrix = matrix
        engine.connection = connection
        engine.scratch = lambda: folder() / str(next(numbers))
        yield engine


def _cut(matrix: Matrix, plan: Plan, connection: Connection | None) -> list[int]:
    """The edges of V's blocks. Those of a sparse store follow from a number for each row."""
    cut = partial(matrix.cut, plan.limits, plan.demand.dtype.itemsize)
    is_stored = matrix.layout.sparse and matrix.reader() == "store"
    if connection and is_stored and matrix.layout.shape[0] > _MOST_ROWS_CUT_HERE:
        from dnmf._workers.cluster import Cluster

        with suppress(InputError):  # what is wrong with V or with a worker's mount is told below
            return Cluster(connection).run(cut, "cut")
    return cut()


def _say_where(plan: Plan, capacity: Capacity, level: int) -> None:
    readers = f"{capacity.workers} worker(s)" if capacity.workers else f"{plan.tasks} thread(s)"
    solves = (
        f"; inner solves on the {plan.inner_solves}; {plan.layout.partitioned} is kept {plan.place}"
    )
    if plan.demand.is_sliced:
        solves += (
            f", and {plan.layout.broadcast} in {len(plan.slice_edges) - 1} slices on the workers"
        )
    log.log(level, "Reading V on %s%s.", readers, "" if plan.demand.reads_once else solves)


def _advise(plan: Plan, workers: int) -> None:
    """Say so if solving on the client will clearly cost time."""
    n, m = plan.layout.shape
    demand = plan.demand
    nbytes = n * demand.width * demand.dtype.itemsize
    solves_here = plan.inner_solves == "client" and not demand.reads_once
    if solves_here and n > 4 * min(workers, 4) * m and nbytes > 4 << 20:
        log.log(
            logging.WARNING if demand.inner_solves == "auto" else logging.INFO,
            'The client\'s solves move about %s to it in each iteration. inner_solves="workers" '
            "(--inner-solves workers) would be faster.",
            size(nbytes),
        )


@contextmanager
def _blaming_changes(matrix: Matrix) -> Iterator[None]:
    """Report a matrix that is being replaced as such. It looks damaged in many ways."""
    try:
        yield
    except InputError:
        matrix.check_unchanged()
        raise


def sum_over_blocks(V: Matrix, request: MapBlocks, resources: Resources) -> Sums:
    """Serve one request in float64."""
    return in_one_pass(V, [request], resources, np.dtype(np.float64))[0]


def in_one_pass(
    V: Matrix, requests: Sequence[MapBlocks], resources: Resources, dtype: np.dtype
) -> list[Sums]:
    """Serve these requests together, on threads or a cluster. No block is kept."""
    demand = Demand(
        width=max(sum(request.step.total_width for request in requests), 1),
        held=0,
        dtype=dtype,
        returns_partitioned=False,
        turns_blocks=False,
        reads_once=True,
    )
    with open_engine(V, [demand], resources) as engine:
        replies = engine.ask_all(requests)
    V.check_unchanged()
    return [reply.sums for reply in replies]
