"""Set an engine up for one matrix, and take it down again."""

import logging
import tempfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass
from functools import cache
from itertools import count

from dnmf._checks import check_choice, check_integer, check_number
from dnmf._engine.cluster.connection import Connection, connect
from dnmf._engine.engine import Engine
from dnmf._engine.executor import Executor
from dnmf._engine.plan import Demand, Resources, make_plan
from dnmf._engine.resources import memory_budget, parse_limit, serial_blas, thread_count
from dnmf._engine.threads import ThreadExecutor, Threads
from dnmf._errors import InputError
from dnmf._matrix.base import Matrix
from dnmf._store.location import Location
from dnmf._types import ClientLike, MemoryLimit

log = logging.getLogger("dnmf")
_SHARE_OF_WORKER = 0.65  # Dask starts to spill at 0.7 of a worker's limit


@dataclass(frozen=True)
class Execution:
    """Where to run, which never changes what is computed."""

    client: ClientLike = None
    inner_solves: str = "auto"
    memory_limit: MemoryLimit = None
    wait_for_workers: int = 1
    cluster_timeout: float = 120.0
    is_local: bool = False  # work on the side: on threads, whatever the client, and unannounced

    def __post_init__(self) -> None:
        check_choice("inner_solves", self.inner_solves, ("auto", "client", "workers"))
        check_integer("wait_for_workers", self.wait_for_workers)
        check_number("cluster_timeout", self.cluster_timeout, positive=True)
        parse_limit(self.memory_limit)


def find_resources(execution: Execution, connection: Connection | None) -> Resources:
    budget = memory_budget(execution.memory_limit)
    if connection is None:
        return Resources(thread_count(), budget)
    workers = connection.wait_for_workers(execution.wait_for_workers).values()
    limits = [int(_SHARE_OF_WORKER * each.memory_limit) for each in workers if each.memory_limit]
    asked = parse_limit(execution.memory_limit)
    worker_budget = min([*limits, asked] if asked else limits, default=budget)
    threads = max(each.threads for each in workers)
    return Resources(thread_count(), budget, len(workers), threads, worker_budget)


@contextmanager
def open_engine(
    matrix: Matrix, demand: Demand, execution: Execution, check: Callable[[], None] = lambda: None
) -> Iterator[Engine]:
    with ExitStack() as stack:
        stack.enter_context(_blaming_changes(matrix))
        connecting = connect(execution.client, execution.cluster_timeout, check)
        connection = None if execution.is_local else stack.enter_context(connecting)
        resources = find_resources(execution, connection)
        plan = make_plan(matrix.layout, demand, resources)
        log.log(
            logging.DEBUG if execution.is_local else logging.INFO,
            "Reading V on %s; inner solves on the %s; %s is kept %s.",
            f"{resources.workers} worker(s)" if connection else f"{plan.tasks} thread(s)",
            *(plan.inner_solves, plan.layout.partitioned, plan.place),
        )
        if plan.loads_whole:
            matrix = matrix.loaded(demand.dtype)
            plan = make_plan(matrix.layout, demand, resources)
        edges = matrix.cut(plan.limits, demand.dtype.itemsize)
        stack.enter_context(serial_blas())
        threads = stack.enter_context(closing(Threads(resources.threads, demand.dtype, check)))
        executor: Executor
        if connection is None:
            executor = ThreadExecutor(matrix, plan, edges, threads)
        else:
            from dnmf._engine.cluster.executor import ClusterExecutor

            executor = ClusterExecutor(matrix, plan, edges, threads, connection)
        engine = Engine(plan, edges, threads, stack.enter_context(closing(executor)))

        @cache
        def folder() -> Location:
            return Location(stack.enter_context(tempfile.TemporaryDirectory(prefix="dnmf-")))

        numbers = count()
        engine.scratch = lambda: folder() / str(next(numbers))
        yield engine


@contextmanager
def _blaming_changes(matrix: Matrix) -> Iterator[None]:
    """A matrix that is being replaced looks damaged in many ways."""
    try:
        yield
    except InputError:
        matrix.check_unchanged()
        raise
