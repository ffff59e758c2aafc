"""Finding a cluster, and waiting on it without ever hanging."""

import asyncio
import logging
import math
import pickle
import pkgutil
import re
import sys
import time
from collections.abc import Awaitable, Callable, Coroutine, Iterator
from concurrent.futures import FIRST_COMPLETED, CancelledError, wait
from concurrent.futures import Future as Pending
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Generic
from uuid import uuid4
from weakref import WeakKeyDictionary

import cloudpickle

from dnmf._errors import ClusterError, InputError, WorkerLostError
from dnmf._private_apis import ClientInternals
from dnmf._workers.maps import POLL_SECONDS, Check, T, never_stop
from dnmf._workers.resources import Resources, current_worker

if TYPE_CHECKING:
    from distributed import Client, Future

log = logging.getLogger("dnmf")
INLINE_BYTES = 1 << 16  # so little is quicker inside a task than beside it
_LONGEST_LOOK_SECONDS = 3.0
_REACH_SECONDS = 2.0
_ROSTER_SECONDS = 10.0
_WANTED_SECONDS = 5.0  # Dask wants a thread for every so many seconds of tasks that wait
_TASKS_FOR_A_THREAD = 10  # since it takes a task that it has never seen for half a second
_MOST_THREADS_AT_ONCE = 10  # more are asked for with one task each, once Dask has timed such a task
_MOST_WAITING_TASKS = 1000
_REACHABLE: "WeakKeyDictionary[Client, dict[str, bool]]" = WeakKeyDictionary()


@contextmanager
def connect(resources: Resources, check: Check = never_stop) -> Iterator["Connection | None"]:
    """Give a connection to the cluster, or None if the call is to run on threads.

    `check` is called while waiting, and raises to give up.
    """
    here = current_worker()
    if resources.is_local or (here and resources.client is None):
        yield None
        return
    timeout = resources.cluster_timeout
    with _client(resources.client, timeout) as found:
        connection = None if found is None else Connection(found, timeout, check)
        # A task that waited for other tasks might wait for its own thread.
        yield None if connection and here and here.address in connection.workers() else connection


@contextmanager
def _client(client: Any, timeout: float) -> Iterator["Client | None"]:
    """Give the client that the argument stands for. One that is made here is closed here."""
    if client is None and "distributed" not in sys.modules:
        yield None
        return
    from distributed import Client, default_client

    if client is None:
        try:
            client = default_client()
        except ValueError:
            client = None
        if client is not None and client.status != "running":
            log.warning("The current Dask client is not connected, so this runs on threads.")
            client = None
    if client is None or isinstance(client, Client):
        if client is not None and client.asynchronous:
            raise InputError(
                "dnmf needs a synchronous Client, not one made with asynchronous=True."
            )
        yield client
        return
    if not isinstance(client, str) and not hasattr(client, "scheduler_address"):
        raise InputError(f"client must be a distributed.Client or an address, not {client!r}.")
    try:
        own = Client(client, timeout=timeout, set_as_default=False)
    except (OSError, RuntimeError) as error:
        raise ClusterError(
            f"Could not reach the Dask scheduler at {client} within {timeout:g} s ({error}). "
            "Check the address and the TLS settings, or raise cluster_timeout."
        ) from None
    except (ValueError, TypeError) as error:
        raise InputError(f"{client!r} is not a usable scheduler address: {error}") from None
    try:
        yield own
    finally:
        try:
            own.close(timeout=5)
        except OSError:
            log.debug("The client did not close in time.")


@dataclass(frozen=True)
class Opaque(Generic[T]):
    """Keeps Dask from searching through a value, or splitting it."""

    value: T
    nbytes: int = 0

    def __sizeof__(self) -> int:
        return self.nbytes


@dataclass(frozen=True)
class Letter(Generic[T]):
    """A value that is pickled once, however often it is passed on. Its arrays are not copied."""

    content: bytes
    buffers: list[memoryview]

    @staticmethod
    def of(value: T) -> "Letter[T]":
        buffers: list[pickle.PickleBuffer] = []
        content = cloudpickle.dumps(value, buffer_callback=buffers.append)
        return Letter(content, [buffer.raw() for buffer in buffers])

    def __reduce__(self) -> tuple[Any, ...]:
        return Letter, (self.content, list(map(pickle.PickleBuffer, self.buffers)))

    @property
    def nbytes(self) -> int:
        return len(self.content) + sum(memoryview(buffer).nbytes for buffer in self.buffers)

    def open(self) -> T:
        return pickle.loads(self.content, buffers=self.buffers)


def new_key(name: str) -> str:
    """A task's key. Dask's dashboard groups tasks by its words, as long as hyphens part them."""
    return f"dnmf-{re.sub('[ _]', '-', name.strip('_'))}-{uuid4().hex}"


def relay(value: T) -> T:
    """Copy a value under a key of its own, which makes some workers fetch it from this one."""
    return value


@dataclass(frozen=True)
class Worker:
    """What the scheduler says of a worker."""

    threads: int
    memory_limit: int
    silence: float  # seconds between its last heartbeat and the last one of any worker
    is_paused: bool  # Dask starts no task on it, usually for lack of memory


class Looks:
    """When to ask the scheduler for its workers, which costs it and the client some milliseconds.

    The looks grow rarer for as long as nothing happens, so a long wait costs hardly more than a
    short one. A loss is noticed within a third of the time that has been calm.
    """

    def __init__(self) -> None:
        self._calm_since = self._looked = time.monotonic()

    def is_due(self) -> bool:
        """Whether to look now. True counts as a look."""
        now = time.monotonic()
        pause = min(max((now - self._calm_since) / 3, POLL_SECONDS), _LONGEST_LOOK_SECONDS)
        if now - self._looked < pause:
            return False
        self._looked = now
        return True

    def hurry(self, at_once: bool = False) -> None:
        """Look often again, since something has changed."""
        self._calm_since = time.monotonic()
        if at_once:
            self._looked = -math.inf


class Connection:
    """A client, with waits that end when a worker or the scheduler has gone.

    Its coroutines run on the client's event loop, by way of `start` and `wait`.
    """

    def __init__(self, client: "Client", timeout: float, check: Check) -> None:
        self.client = client
        self.timeout = timeout
        self.check = check
        self._internals = ClientInternals(client)
        self._is_direct = _REACHABLE.setdefault(client, {})
        self._workers: dict[str, Worker] = {}
        self._fetched_at = -math.inf

    def start(self, coroutine: Coroutine[Any, Any, T]) -> Pending[T]:
        return asyncio.run_coroutine_threadsafe(coroutine, self._internals.loop)

    def wait(self, coroutine: Coroutine[Any, Any, T], watch: Callable[[], object]) -> T:
        """Run a coroutine to its end, and call `watch` now and then, which may raise.

        Dask itself would redial a dead peer for its whole timeout.
        """
        pending = self.start(coroutine)
        try:
            while not wait([pending], POLL_SECONDS).done:
                watch()
        finally:
            pending.cancel()
        return pending.result()

    def wait_for_any(self, pending: list[Pending]) -> None:
        self.check()
        wait(pending, POLL_SECONDS, FIRST_COMPLETED)

    def _check_scheduler(self) -> None:
        if self.client.status != "running" or not self._internals.has_scheduler:
            raise self._scheduler_lost()

    def _scheduler_lost(self) -> ClusterError:
        return ClusterError(
            "Lost the Dask scheduler. Once it is back, run the same call again; "
            "with `output` it resumes from the last checkpoint."
        )

    def workers(self, most_age: float = _ROSTER_SECONDS) -> dict[str, Worker]:
        """The workers by their address, without those that are retiring.

        The whole roster is large. It is fetched only if the running workers are others than before,
        or some are paused, or if its heartbeats are older than `most_age` seconds.
        """
        known = self._workers
        is_calm = known and not any(worker.is_paused for worker in known.values())
        if is_calm and time.monotonic() - self._fetched_at < most_age:
            running = self._ask_the_scheduler(self._internals.running_workers)
            if running == {address: worker.threads for address, worker in known.items()}:
                return dict(known)
        found = self._ask_the_scheduler(self._internals.workers)
        latest = max((about["last_seen"] for about in found.values()), default=0)
        self._fetched_at = time.monotonic()
        self._workers = {
            address: Worker(
                about["nthreads"],
                about["memory_limit"] or 0,
                latest - about["last_seen"],
                about["status"] == "paused",
            )
            for address, about in sorted(found.items())
            if about["status"] in ("running", "paused")
        }
        return dict(self._workers)

    def _ask_the_scheduler(self, question: Callable[[], Coroutine[Any, Any, T]]) -> T:
        self._check_scheduler()
        try:
            return self.wait(asyncio.wait_for(question(), self.timeout), self._check_scheduler)
        except (OSError, CancelledError, RuntimeError, AttributeError) as error:
            raise self._scheduler_lost() from error

    def wait_for_workers(self, count: int, running: int = 1) -> dict[str, Worker]:
        """Until there are `count`, of which so many are `running`, that is, not paused."""
        deadline = time.monotonic() + self.timeout
        asked = 0
        with ExitStack() as stack:
            while True:
                workers = self.workers()
                paused = sum(worker.is_paused for worker in workers.values())
                if len(workers) >= count and len(workers) - paused >= running:
                    return workers
                if time.monotonic() > deadline and len(workers) >= count:
                    raise self.stayed_paused(paused)
                if time.monotonic() > deadline:
                    raise ClusterError(
                        f"The cluster has {len(workers)} of {count} worker(s) after a wait of "
                        f"{self.timeout:g} s. Start workers, or raise cluster_timeout."
                    )
                if not asked:
                    log.warning("Waiting up to %g s for %d worker(s).", self.timeout, count)
                threads = count * max((each.threads for each in workers.values()), default=1)
                if threads > asked:
                    stack.close()
                    asked = threads
                    stack.enter_context(self.asking_for(asked))
                self.check()
                time.sleep(0.1)

    def stayed_paused(self, count: int) -> ClusterError:
        return ClusterError(
            f"{count} worker(s) stayed paused for {self.timeout:g} s, and no others can do their "
            "work. Dask pauses a worker that is short of memory. Free some, lower memory_limit, "
            "or raise cluster_timeout."
        )

    def wait_for_persisted(self, futures: list["Future"]) -> None:
        """Wait until Dask has computed these blocks of V, or has computed lost ones again."""
        while any(future.status in ("pending", "lost") for future in futures):
            self.check()
            self.wait_for_workers(1)
            time.sleep(0.1)
        for future in futures:
            if future.status == "error":
                future.result()  # which raises the task's own error
        if any(future.status != "finished" for future in futures):
            raise ClusterError(
                "Blocks of V were lost with their worker, and Dask cannot compute them again. "
                "Make V anew, or write it to a store with dnmf.convert."
            )

    @contextmanager
    def asking_for(self, threads: int) -> Iterator[None]:
        """Make an adaptive cluster start and keep so many threads.

        It sizes itself by the tasks that wait, and ours are pinned to workers that exist. So these
        wait for one that does not.
        """
        name = "wants workers"
        count = _TASKS_FOR_A_THREAD * (threads - 1) + 1
        futures = []
        if threads > _MOST_THREADS_AT_ONCE:
            name = "wants many workers"
            count = min(threads, _MOST_WAITING_TASKS)
            futures.append(self.client.submit(_take_long, key=new_key(name)))
        keys = [new_key(name) for _ in range(count)]
        futures += self.client.map(
            time.sleep, [0] * count, key=keys, workers=["dnmf-no-such-worker"]
        )
        try:
            yield
        finally:
            for future in futures:
                future.release()

    async def ask(self, address: str, question: Callable[[Any], Any], subject: object) -> Any:
        """A worker's answer, or the error that the question raised there. It takes no thread."""
        with _as_loss():
            asking = self.client.run(question, subject, workers=[address], on_error="return")
            answer = (await _shielded(asking)).get(address, OSError())  # type: ignore[arg-type]
        if isinstance(answer, OSError):
            raise WorkerLostError(f"The worker {address} has gone.")
        return answer

    async def greet(self, address: str) -> None:
        """See that a worker has this dnmf, and whether arrays can travel straight to it."""
        from dnmf._version import __version__

        # The standard library alone, which a worker can load even without dnmf.
        answer = await self.ask(address, pkgutil.resolve_name, "dnmf._version:__version__")
        if answer != __version__:
            has = f"has dnmf {answer}" if isinstance(answer, str) else "lacks dnmf"
            raise InputError(
                f"The worker {address} {has}. Install dnmf {__version__} on every worker."
            )
        if address not in self._is_direct:
            is_direct = await self._reaches(address)
            if not is_direct and all(self._is_direct.values()):
                log.warning(
                    "The workers are out of reach from here, so arrays go through the scheduler."
                )
            self._is_direct[address] = is_direct

    async def _reaches(self, address: str) -> bool:
        is_hopeless = len(self._is_direct) > 1 and not any(self._is_direct.values())
        if is_hopeless or self.client.direct_to_workers is False:
            return False
        try:
            await asyncio.wait_for(self._internals.reach(address), _REACH_SECONDS)
        except (OSError, ValueError, TypeError, RuntimeError):
            return False
        return True

    def is_remote(self, address: str) -> bool:
        return "://127." not in address and not address.startswith("inproc")

    async def send(self, value: object, address: str) -> "Future":
        with _as_loss():
            options = {"workers": [address], "direct": self._is_direct[address], "timeout": 2}
            sending = self.client.scatter([value], hash=False, asynchronous=True, **options)
            return (await _shielded(sending))[0]

    async def finished(self, future: "Future") -> None:
        """Wait for a task, and raise its error if it has one.

        Unlike `gather`, this can be cancelled without a trace.
        """
        from distributed import KilledWorker

        error = await future.exception()  # on the client's own loop, this gives a coroutine
        if error is not None and not isinstance(error, KilledWorker):
            raise error
        if future.status != "finished":
            raise WorkerLostError("A worker has gone with a task.")

    async def receive(self, future: "Future", address: str | None) -> Any:
        """The result of a task, from its worker if that is in reach. None has Dask tell which."""
        await self.finished(future)
        while True:
            with _as_loss():
                holders = [address] if address else await self._internals.holders(future.key)
                holder = next(filter(self._is_direct.get, holders), None)
                answer = await self._internals.get_data(future.key, holder)
                if answer["status"] != "busy":
                    return answer["data"][future.key]
            await asyncio.sleep(0.05)

    def check_installed(self) -> dict[str, Worker]:
        workers = self.wait_for_workers(1)
        for pending in [self.start(self.greet(address)) for address in workers]:
            with suppress(WorkerLostError, TimeoutError):
                pending.result(_REACH_SECONDS * 5)
        return workers


def _take_long() -> None:
    """Show Dask how long a task of this name takes, without taking a thread from other tasks."""
    from distributed import secede

    secede()
    time.sleep(_WANTED_SECONDS)


@contextmanager
def _as_loss() -> Iterator[None]:
    """Turn the many ways in which Dask reports a lost peer into `WorkerLostError`."""
    try:
        yield
    except (OSError, CancelledError, ValueError, KeyError, RuntimeError, AttributeError) as error:
        raise WorkerLostError(f"A worker has gone ({error!r}).") from None


async def _shielded(work: Awaitable[T]) -> T:
    """Await one of Dask's coroutines, and let it end even if this is cancelled.

    It would print a traceback otherwise.
    """
    task = asyncio.ensure_future(work)
    task.add_done_callback(lambda task: task.cancelled() or task.exception())
    return await asyncio.shield(task)
