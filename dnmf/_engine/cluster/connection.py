"""Finding a cluster, and waiting on it without ever hanging."""

import asyncio
import logging
import pkgutil
import sys
import time
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError, wait
from contextlib import contextmanager
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from dnmf._errors import ClusterError, InputError, RowsLostError
from dnmf._types import ClientLike

if TYPE_CHECKING:
    from distributed import Client

log = logging.getLogger("dnmf")
_POLL_SECONDS = 0.5


@contextmanager
def connect(
    client: ClientLike, timeout: float, check: Callable[[], None] = lambda: None
) -> Iterator["Connection | None"]:
    """None for threads. `check` is called while waiting, and raises to give up."""
    with _client(client, timeout) as found:
        yield None if found is None else Connection(found, timeout, check)


@contextmanager
def _client(client: Any, timeout: float) -> Iterator["Client | None"]:
    """A client made here is closed here."""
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
class Worker:
    threads: int
    memory_limit: int


class Connection:
    def __init__(self, client: "Client", timeout: float, check: Callable[[], None]) -> None:
        from distributed import LocalCluster

        self.client, self.timeout, self.check = client, timeout, check
        self._loop = client.loop.asyncio_loop  # type: ignore[union-attr]
        # Workers behind a scheduler may be out of the client's reach; a LocalCluster's are not.
        self.direct = isinstance(client.cluster, LocalCluster) or client.direct_to_workers

    def _await(self, coroutine: Any, watch: Callable[[], object]) -> Any:
        """Dask redials a dead peer for its whole timeout, so look up from waiting now and then."""
        future = asyncio.run_coroutine_threadsafe(coroutine, self._loop)
        try:
            while not wait([future], _POLL_SECONDS).done:
                watch()
        finally:
            future.cancel()
        return future.result()

    def _check_scheduler(self) -> None:
        if self.client.status != "running" or self.client.scheduler is None:
            raise self._scheduler_lost()

    def _scheduler_lost(self) -> ClusterError:
        return ClusterError(
            "Lost the Dask scheduler. Once it is back, run the same call again; "
            "with `output` it resumes from the last checkpoint."
        )

    def workers(self) -> dict[str, Worker]:
        self._check_scheduler()
        try:
            question = asyncio.wait_for(self.client.scheduler.identity(n_workers=-1), self.timeout)
            found = self._await(question, self._check_scheduler)["workers"]
        except (OSError, CancelledError, RuntimeError) as error:
            raise self._scheduler_lost() from error
        return {
            address: Worker(about["nthreads"], about["memory_limit"] or 0)
            for address, about in sorted(found.items())
            if about["status"] in ("running", "paused")
        }

    def workers_including(self, addresses: set[str]) -> dict[str, Worker]:
        """Raises if one of these has gone."""
        workers = self.workers()
        if gone := addresses - workers.keys():
            raise RowsLostError(f"The worker {min(gone)} has gone.")
        return workers

    def wait_for_workers(self, count: int) -> dict[str, Worker]:
        deadline, told = time.monotonic() + self.timeout, False
        while len(workers := self.workers()) < count:
            if time.monotonic() > deadline:
                raise ClusterError(
                    f"The cluster has {len(workers)} of {count} worker(s) after a wait of "
                    f"{self.timeout:g} s. Start workers, or raise cluster_timeout."
                )
            if not told:
                log.warning("Waiting up to %g s for %d worker(s).", self.timeout, count)
                told = True
            self.check()
            time.sleep(0.1)
        return workers

    def check_installed(self, addresses: list[str]) -> None:
        """Ask with the standard library alone, which a worker can load even without dnmf."""
        from dnmf._version import __version__

        with self.watching():
            answers = self.client.run(
                pkgutil.resolve_name,
                "dnmf._version:__version__",
                workers=addresses,
                on_error="return",
            )
        for address, answer in answers.items():
            if isinstance(answer, OSError):
                raise RowsLostError(f"The worker {address} has gone.")
            if answer != __version__:
                has = f"has dnmf {answer}" if isinstance(answer, str) else "lacks dnmf"
                raise InputError(
                    f"The worker {address} {has}. Install dnmf {__version__} on every worker."
                )

    @contextmanager
    def watching(self) -> Iterator[None]:
        """Turn the many ways in which Dask reports a loss into one of our two."""
        from distributed import KilledWorker
        from distributed.client import ClosedClientError
        from distributed.comm import CommClosedError

        self._check_scheduler()
        try:
            yield
        except (
            CancelledError,
            KilledWorker,
            CommClosedError,
            ClosedClientError,
            TimeoutError,
        ) as e:
            self.workers()  # raises if it is the scheduler that has gone
            raise RowsLostError(f"A worker has gone ({type(e).__name__}).") from None

    def send(self, value: Any, address: str) -> Any:
        self._check_scheduler()
        try:
            sending = self.client.scatter(
                [value],
                workers=[address],
                hash=False,
                direct=self.direct,
                timeout=2,
                asynchronous=True,
            )
            return self._await(sending, lambda: self.workers_including({address}))[0]
        except (OSError, ValueError, KeyError, RuntimeError) as error:
            self.workers()
            raise RowsLostError(f"The worker {address} has gone.") from error

    def gather(self, futures: list[Any], addresses: set[str]) -> list[Any]:
        """The results, unless one of these workers goes first: its tasks would wait forever."""

        def watch() -> None:
            self.check()
            self.workers_including(addresses)

        gathering = self.client.gather(futures, direct=self.direct, asynchronous=True)
        try:
            return self._await(gathering, watch)
        except ClusterError:
            raise
        except OSError as error:
            if any(future.status == "error" for future in futures):
                raise
            self.workers()
            raise RowsLostError("A worker has gone with a result.") from error

    def patient_result(self, future: Any) -> Any:
        """Of a task that any worker may run, so only a cluster without workers is an error."""
        while True:
            with self.watching():
                try:
                    return future.result(_POLL_SECONDS * 10)
                except TimeoutError:
                    self.wait_for_workers(1)
