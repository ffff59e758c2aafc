"""All that dnmf uses of Dask and scikit-learn beyond what they document.

A release of theirs may change any of it. That is reported with the versions that are known to work.
"""

import asyncio
import pkgutil
import sys
from collections.abc import Callable, Iterator
from concurrent.futures import Future
from contextlib import contextmanager
from importlib.metadata import version
from typing import Any

from dnmf._errors import UntestedVersionError

TESTED_VERSIONS = {
    "dask": ("2025.9", "2026.11"),
    "distributed": ("2025.9", "2026.11"),
    "scikit-learn": ("1.6", "1.9"),
}


@contextmanager
def _using(package: str) -> Iterator[None]:
    try:
        yield
    except (ImportError, AttributeError) as error:
        lowest, highest = TESTED_VERSIONS[package]
        raise UntestedVersionError(
            f"{package} {version(package)} lacks a part that dnmf needs ({error}). dnmf is tested "
            f"with {package} {lowest} to {highest}. Upgrade dnmf, or run: "
            f'pip install "{package}=={highest}.*"'
        ) from None


def _resolve(package: str, name: str) -> Any:
    with _using(package):
        return pkgutil.resolve_name(name)


# Graphs


def task_graph(graph: dict[Any, Any]) -> dict[Any, Any]:
    """The same graph with nodes that know their `dependencies`."""
    return _resolve("dask", "dask._task_spec:convert_legacy_graph")(graph)


def has_peer_to_peer_step(collection: Any) -> bool:
    """Whether a Dask collection has a shuffle or a rechunk that only a cluster can run."""
    if "distributed.shuffle" not in sys.modules or not hasattr(collection, "__dask_graph__"):
        return False
    barrier = _resolve("distributed", "distributed.shuffle._core:P2PBarrierTask")
    return any(isinstance(node, barrier) for node in (collection.__dask_graph__() or {}).values())


# The client


class ClientInternals:
    """A client's event loop and its connections. Making one checks that they are all there."""

    def __init__(self, client: Any) -> None:
        self._client = client
        self._get_data = _resolve("distributed", "distributed.worker:get_data_from_worker")
        with _using("distributed"):
            self.loop = client.loop.asyncio_loop
            self._rpc = client.rpc

    @property
    def has_scheduler(self) -> bool:
        return self._client.scheduler is not None

    async def workers(self) -> dict[str, Any]:
        """As `scheduler_info` gives them, which cannot be given up while it waits."""
        return (await self._client.scheduler.identity(n_workers=-1))["workers"]

    async def running_workers(self) -> dict[str, int]:
        """Their threads by their address, which is a hundredth of what `workers` fetches."""
        return await self._client.scheduler.ncores_running()

    async def reach(self, address: str) -> None:
        """Raises unless a worker answers a direct call."""
        await self._rpc(address).identity()

    async def holders(self, key: Any) -> list[str]:
        """The workers that have a result."""
        return (await self._client.scheduler.who_has(keys=[key]))[key]

    async def get_data(self, key: Any, address: str | None) -> Any:
        """Ask a worker for a result, or else the scheduler. The answer has a status and data."""
        if address is None:
            return await self._client.scheduler.gather(keys=[key])
        return await self._get_data(self._rpc, [key], address)


# Workers


def worker_threads(worker: Any) -> int:
    with _using("distributed"):
        return worker.state.nthreads


def worker_memory_limit(worker: Any) -> int | None:
    with _using("distributed"):
        return worker.memory_manager.memory_limit


def worker_has_task(worker: Any, key: str) -> bool:
    """Whether the task is running there, or its result is still wanted."""
    with _using("distributed"):
        return key in worker.state.tasks and worker.status.name not in ("closing", "closed")


def worker_has_given_up(worker: Any, key: str) -> bool:
    """Whether nobody wants the result of a task that is running there."""
    with _using("distributed"):
        task = worker.state.tasks.get(key)
        return task is None or task.state == "cancelled"


def worker_is_paused(worker: Any) -> bool:
    with _using("distributed"):
        return worker.status.name == "paused"


def answer_calls(worker: Any, name: str, handler: Callable[..., Any]) -> None:
    """Let other workers call this handler on a worker, as Dask's own shuffle does."""
    with _using("distributed"):
        worker.handlers[name] = handler


def call_worker(worker: Any, address: str, name: str, **message: Any) -> Future:
    """Begin a call from any thread of one worker to another, over Dask's own connections."""

    async def call() -> Any:
        return await getattr(connections(address), name)(**message)

    with _using("distributed"):
        connections = worker.rpc
        return asyncio.run_coroutine_threadsafe(call(), worker.loop.asyncio_loop)


def fetch_on_worker(worker: Any, key: Any) -> dict[Any, Any]:
    """The result of a task by its key, from whichever worker has it. Empty if none does."""
    sync = _resolve("distributed", "distributed.utils:sync")
    gather_from_workers = _resolve("distributed", "distributed.utils_comm:gather_from_workers")
    if key in worker.data:
        return {key: worker.data[key]}

    async def gather() -> Any:
        holders = await worker.scheduler.who_has(keys=[key])
        return (await gather_from_workers(holders, rpc=worker.rpc))[0]

    return sync(worker.loop, gather)


# scikit-learn


def parameter_constraints() -> tuple[Any, Any]:
    """`Interval` and `StrOptions`, with which an estimator's errors are scikit-learn's own."""
    _resolve("scikit-learn", "sklearn.base:BaseEstimator._validate_params")
    return (
        _resolve("scikit-learn", "sklearn.utils._param_validation:Interval"),
        _resolve("scikit-learn", "sklearn.utils._param_validation:StrOptions"),
    )
