"""Calls from one worker to another, which the scheduler and the client never hear of.

They go over the connections that Dask keeps between its workers, and so under its TLS. A call that
is given up closes its connection, by which the other worker learns that it may stop.
"""

import asyncio
import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future as Pending
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any

from distributed import Worker, get_worker
from distributed.comm import Comm
from distributed.protocol import to_serialize

from dnmf._errors import WorkerLostError
from dnmf._private_apis import answer_calls, call_worker, worker_has_given_up, worker_is_paused
from dnmf._workers.connection import Opaque
from dnmf._workers.maps import T

_HANDLER = "dnmf_call"
_CALLS_AHEAD = 4  # whose answers may be under way or waiting
LOOK_SECONDS = 0.1
# A call may wait for other calls, so each needs a thread at once. Idle threads are used again.
_THREADS = ThreadPoolExecutor(4096, "dnmf-call")

Call = tuple[str, Callable[["Peers"], T]]  # a worker's address, and what is to be done there


def listen(worker: Worker) -> None:
    """Have this worker answer calls from now on."""
    answer_calls(worker, _HANDLER, _Answering(worker).answer)


@dataclass(frozen=True)
class _Answering:
    worker: Worker

    async def answer(self, comm: Comm, work: Opaque[Callable[["Peers"], Any]]) -> Any:
        """Give the work's result or its error, so that Dask neither logs nor changes the latter."""
        try:
            running = _THREADS.submit(work.value, Peers(self.worker, comm.closed))
            return to_serialize(Opaque((await asyncio.wrap_future(running), None)))
        except Exception as error:
            return to_serialize(Opaque((None, error)))


class Peers:
    """The other workers, as one piece of work on a worker sees them."""

    def __init__(self, worker: Worker, is_given_up: Callable[[], bool]) -> None:
        self.address: str = worker.address
        self.waited = 0.0  # seconds, for other workers
        self._worker = worker
        self._is_given_up = is_given_up

    @classmethod
    def of_this_task(cls) -> "Peers":
        worker = get_worker()
        return cls(worker, partial(worker_has_given_up, worker, str(worker.get_current_task())))

    def check(self) -> None:
        if self._is_given_up():
            raise WorkerLostError("The client has given this attempt up.")

    def wait_while_paused(self) -> None:
        """Begin nothing on a worker that is short of memory, as Dask would begin no task."""
        while worker_is_paused(self._worker):
            self.check()
            time.sleep(LOOK_SECONDS)

    @contextmanager
    def waiting(self) -> Iterator[None]:
        """Keep the time within from counting as this worker's, since it depends on the others."""
        began = time.monotonic()
        yield
        self.waited += time.monotonic() - began

    def start(self, address: str, work: Callable[["Peers"], Any]) -> Pending:
        """Begin a call, which `result` ends. Cancel it if that is not reached."""
        if address != self.address:
            return call_worker(self._worker, address, _HANDLER, work=to_serialize(Opaque(work)))
        done: Pending = Pending()
        done.set_result(Opaque((work(self), None)))
        return done

    def result(self, address: str, pending: Pending) -> Any:
        while not wait([pending], LOOK_SECONDS).done:
            self.check()
        try:
            answer = pending.result()
        except (OSError, RuntimeError) as error:  # which of the two has gone is not known
            raise WorkerLostError(f"A call to {address} has failed ({error!r}).") from None
        if answer is None:  # it has no handler
            raise WorkerLostError("A worker was restarted.", address)
        value, failure = answer.value
        if failure:
            raise failure
        return value

    def in_order(self, calls: Iterable[Call[T]]) -> Iterator[T]:
        """The results of these calls, of which a few are under way at a time."""
        started: deque[tuple[str, Pending]] = deque()
        try:
            for address, work in calls:
                started.append((address, self.start(address, work)))
                if len(started) == _CALLS_AHEAD:
                    yield self.result(*started[0])
                    started.popleft()
            while started:
                yield self.result(*started[0])
                started.popleft()
        finally:
            for _, pending in started:
                pending.cancel()
