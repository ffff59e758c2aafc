"""Set an engine up for one matrix, and take it down again."""

import logging
import tempfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import cache
from itertools import count
from typing import Any

import numpy as np

from dnmf._checks import check_choice, check_integer, check_number
from dnmf._data.matrix import Matrix
from dnmf._engine.connection import Connection, connect
from dnmf._engine.engine import Engine
from dnmf._engine.plan import Demand, Plan, Resources, make_plan
from dnmf._engine.resources import memory_budget, parse_limit, serial_blas, thread_count
from dnmf._engine.threads import Embedded, Threads
from dnmf._errors import InputError
from dnmf._store.location import Location

log = logging.getLogger("dnmf")
_SHARE_OF_WORKER = 0.65  # Dask starts to spill at 0.7 of a worker's limit


@dataclass(frozen=True)
class Execution:
    """Where to run, which never changes what is computed."""

    client: Any = None
    inner_solves: str = "auto"
    memory_limit: Any = None
    wait_for_workers: int = 1
    cluster_timeout: float = 120.0

    def __post_init__(self) -> None:
        check_choice("inner_solves", self.inner_solves, ("auto", "client", "workers"))
        check_integer("wait_for_workers", self.wait_for_workers)
        check_number("cluster_timeout", self.cluster_timeout, positive=True)
        parse_limit(self.memory_limit)


def find_resources(execution: Execution, link: Connection | None) -> Resources:
    budget = memory_budget(execution.memory_limit)
    if link is None:
        return Resources(thread_count(), budget)
    workers = link.wait_for_workers(execution.wait_for_workers).values()
    limits = [int(_SHARE_OF_WORKER * each.memory_limit) for each in workers if each.memory_limit]
    asked = parse_limit(execution.memory_limit)
    worker_budget = min([*limits, asked] if asked else limits, default=budget)
    threads = max(each.threads for each in workers)
    return Resources(thread_count(), budget, len(workers), threads, worker_budget)


@contextmanager
def open_engine(
    matrix: Matrix, dtype: np.dtype, demand: Demand, execution: Execution,
    check: Callable[[], None] = lambda: None,
) -> Iterator[Engine]:  # fmt: skip
    with ExitStack() as stack:
        stack.enter_context(_blaming_changes(matrix))
        client = stack.enter_context(connect(execution.client, execution.cluster_timeout))
        link = None if client is None else Connection(client, execution.cluster_timeout, check)
        resources = find_resources(execution, link)
        plan = make_plan(matrix.layout, demand, resources)
        _log_choice(plan, resources, "H" if matrix.layout.transposed else "W")
        if plan.loads_whole:
            matrix = matrix.loaded(dtype)
            plan = make_plan(matrix.layout, demand, resources)
        edges = matrix.cut(plan.limits, dtype.itemsize)

        stack.enter_context(serial_blas())
        threads = Threads(resources.threads, dtype, check)
        stack.callback(threads.close)
        site: Any
        if link is None:
            site = Embedded(matrix, plan, edges, threads)
        else:
            from dnmf._engine.cluster import Cluster

            site = Cluster(matrix, plan, edges, threads, link)
        stack.callback(site.close)

        @cache
        def folder() -> Location:
            return Location(stack.enter_context(tempfile.TemporaryDirectory(prefix="dnmf-")))

        numbers = count()
        yield Engine(
            matrix.layout, plan, edges, threads, site, lambda: folder() / str(next(numbers))
        )


@contextmanager
def _blaming_changes(matrix: Matrix) -> Iterator[None]:
    """A matrix that is being replaced looks damaged in many ways."""
    try:
        yield
    except InputError:
        matrix.check_unchanged()
        raise


def _log_choice(plan: Plan, resources: Resources, far: str) -> None:
    where = f"{resources.workers} worker(s)" if resources.workers else f"{plan.tasks} thread(s)"
    home = {"client": "on the client", "workers": "on the workers", "store": "in a Zarr store"}
    log.info(
        "Reading V on %s; inner solves on the %s; %s is kept %s.",
        where, plan.inner_solves, far, home[plan.far_home],
    )  # fmt: skip
