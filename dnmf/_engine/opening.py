"""Set an engine up for one matrix, and take it down again."""

import logging
import tempfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, contextmanager
from functools import cache
from itertools import count

from dnmf._engine.cluster.connection import Connection, connect
from dnmf._engine.demand import Capacity, Demand
from dnmf._engine.engine import Engine
from dnmf._engine.executor import Executor
from dnmf._engine.machine import (
    SHARE_OF_WORKER,
    memory_budget,
    parse_limit,
    serial_blas,
    thread_count,
)
from dnmf._engine.memory import size
from dnmf._engine.memory_advice import FitsLimit, advising_a_limit
from dnmf._engine.plan import Plan, make_plan, plan_batches, useful_threads
from dnmf._engine.resources import Resources
from dnmf._engine.threads import ThreadExecutor, Threads
from dnmf._errors import InputError
from dnmf._matrix.base import Matrix
from dnmf._store.location import Location

log = logging.getLogger("dnmf")


def find_capacity(resources: Resources, connection: Connection | None) -> Capacity:
    """The threads and the memory that these resources come to, here and on the workers."""
    budget = memory_budget(resources.memory_limit)
    if connection is None:
        return Capacity(resources.threads or thread_count(), budget)
    workers = connection.wait_for_workers(resources.wait_for_workers).values()
    limits = [int(SHARE_OF_WORKER * each.memory_limit) for each in workers if each.memory_limit]
    asked = parse_limit(resources.memory_limit)
    worker_budget = min([*limits, asked] if asked else limits, default=budget)
    threads = max(each.threads for each in workers)
    return Capacity(
        thread_count(), budget, len(workers), threads, worker_budget, min(limits, default=None)
    )


@contextmanager
def open_engine(
    matrix: Matrix,
    demands: list[Demand],
    resources: Resources,
    check: Callable[[], None] = lambda: None,
    rest_fits: FitsLimit | None = None,
) -> Iterator[Engine]:
    """Connect, make the memory plan, and give an engine for this matrix.

    Of several demands, for batches of falling size, the plan takes the first that fits. `rest_fits`
    tells whether the call's other work fits a limit, for the advice in a refusal.
    """
    with ExitStack() as stack:
        stack.enter_context(_blaming_changes(matrix))
        connecting = connect(resources.client, resources.cluster_timeout, check)
        connection = None if resources.is_local else stack.enter_context(connecting)
        if connection:
            stack.enter_context(
                connection.asking_for(useful_threads(matrix.layout, demands[0].width))
            )
        capacity = find_capacity(resources, connection)
        stack.enter_context(advising_a_limit(matrix.layout, demands[-1], capacity, rest_fits))
        plan = plan_batches(matrix.layout, demands, capacity)
        demand = next(each for each in demands if each.batch_size == plan.demand.batch_size)
        _say_where(plan, capacity, logging.DEBUG if resources.is_local else logging.INFO)
        if plan.loads_whole:
            matrix = matrix.loaded(demand.dtype)
            plan = make_plan(matrix.layout, demand, capacity)
        edges = matrix.cut(plan.limits, demand.dtype.itemsize)
        stack.enter_context(serial_blas())
        threads = stack.enter_context(closing(Threads(capacity.threads, demand.dtype, check)))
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
        engine.scratch = lambda: folder() / str(next(numbers))
        yield engine


def _say_where(plan: Plan, capacity: Capacity, level: int) -> None:
    readers = f"{capacity.workers} worker(s)" if capacity.workers else f"{plan.tasks} thread(s)"
    solves = (
        f"; inner solves on the {plan.inner_solves}; {plan.layout.partitioned} is kept {plan.place}"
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
