"""The map and the reduce on the workers of a Dask cluster, which may come, go and pause.

A new part goes to the worker that has the most room for it. A part that holds kept results is
placed by Dask instead, which knows where those are, and computes them again if they are lost.
"""

import asyncio
import math
import time
from collections import Counter
from collections.abc import Callable, Collection, Iterator
from concurrent.futures import FIRST_COMPLETED, wait
from concurrent.futures import Future as Pending
from contextlib import contextmanager
from functools import cached_property
from typing import Any
from uuid import uuid4

import dask
from dask.sizeof import sizeof
from distributed import Future

from dnmf._errors import WorkerLostError
from dnmf._workers.connection import Connection, Opaque, relay
from dnmf._workers.maps import POLL_SECONDS, Start, Workers

_GRACE_SECONDS = 2.0  # for a paused worker to go on by itself
_IDLE_SECONDS = 0.01
_PARTS_FOR_A_THREAD = 2  # one runs while the next travels
_WINDOW_FOR_A_THREAD = 4  # so that one slow part does not leave the other workers idle


class Cluster(Workers):
    """The workers behind a connection. With `at_once`, each is given at most so many parts."""

    def __init__(self, connection: Connection, at_once: int | None = None) -> None:
        super().__init__(connection.check)
        self.connection = connection
        self._at_once = at_once
        self._workers = connection.check_installed()
        self._looked = time.monotonic()
        self._paused_since: dict[str, float] = {}
        self._placed: dict[Pending, str] = {}  # the worker of each part that is under way

    def close(self) -> None:
        """Do nothing, since the workers belong to the cluster."""

    @property
    def threads(self) -> int:
        return sum(worker.threads for worker in self._workers.values())

    def all_say(self, question: Callable[[Any], bool], subject: object) -> bool:
        """Whether every worker answers True, such as to whether it sees a file."""
        answers = self.connection.client.run(question, subject, on_error="return")
        return all(answer is True for answer in answers.values())

    def computed(self, delayed: Any) -> Future:
        """A handle on a delayed value, such as a partition, as `map` gives for a kept result."""
        return self.connection.client.compute(dask.delayed(_with_size)(delayed))

    @property
    def _window(self) -> int:
        return _WINDOW_FOR_A_THREAD * self.threads

    @contextmanager
    def _starting(self, work: Callable, name: str, keep: bool) -> Iterator[Start]:
        tasks = _TasksOfAMap(self.connection, work, name, keep)

        def start(part: Any) -> Pending | None:
            if any(isinstance(piece, Future) for piece in _pieces_of(part)):
                return tasks.start(part, None)
            if (address := self._free_worker()) is None:
                return None
            pending = tasks.start(part, address)
            self._placed[pending] = address
            return pending

        try:
            yield start
        finally:
            tasks.close()

    def _free_worker(self) -> str | None:
        self._placed = {each: at for each, at in self._placed.items() if not each.done()}
        given = Counter(self._placed.values())
        loads = {
            address: given[address] / worker.threads
            for address, worker in self._workers.items()
            if not worker.is_paused and given[address] < self._room(worker.threads)
        }
        return min(loads, key=loads.__getitem__, default=None)

    def _room(self, threads: int) -> int:
        return min(self._at_once, threads) if self._at_once else _PARTS_FOR_A_THREAD * threads

    def _wait(self, futures: list[Pending], seconds: float) -> Collection[Pending]:
        if seconds and not (futures and futures[0].done()):
            # Any part that ends frees a worker, even if it is of another map.
            running = [each for each in (*futures, *self._placed) if not each.done()]
            if running:
                wait(running, seconds, FIRST_COMPLETED)
            else:
                time.sleep(_IDLE_SECONDS)
        lost = set(filter(_has_lost_its_worker, futures))
        if lost or time.monotonic() - self._looked >= POLL_SECONDS:
            self._look()
        for pending in futures:
            if (address := self._placed.get(pending)) is None:
                continue
            paused_for = time.monotonic() - self._paused_since.get(address, math.inf)
            if address not in self._workers and pending.cancel():
                lost.add(pending)
            elif paused_for >= _GRACE_SECONDS:
                pending.cancel()
        return lost

    def _look(self) -> None:
        """Ask the scheduler for its workers. This waits while none of them is running."""
        self._workers = self.connection.wait_for_workers(1)
        self._looked = time.monotonic()
        self._paused_since = {
            address: self._paused_since.get(address, self._looked)
            for address, worker in self._workers.items()
            if worker.is_paused
        }


def _has_lost_its_worker(pending: Pending) -> bool:
    has_ended = pending.done() and not pending.cancelled()
    return has_ended and isinstance(pending.exception(), WorkerLostError)


class _TasksOfAMap:
    """Dask's tasks for the parts of one map. Their work may be large, so it is sent only once.

    The work goes straight to each worker, unless Dask may have to run a task again by itself. Then
    the work is a task too, which the scheduler remembers.
    """

    def __init__(self, connection: Connection, work: Callable, name: str, keep: bool) -> None:
        self._connection = connection
        self._work = Opaque(work)
        self._name = name
        self._keep = keep
        self._copies: dict[str, Pending] = {}  # of the work, by their worker

    def close(self) -> None:
        while self._copies:
            self._copies.popitem()[1].cancel()

    def start(self, part: Any, address: str | None) -> Pending:
        """Start a part on this worker, or wherever Dask likes."""
        copy = None
        if address and (copy := self._copies.get(address)) is None:
            copy = self._copies[address] = self._connection.start(self._copy_for(address))
        return self._connection.start(self._run(part, address, copy))

    @cached_property
    def _work_as_a_task(self) -> Future:
        return self._connection.client.submit(relay, self._work, key=f"dnmf-work-{uuid4().hex}")

    async def _copy_for(self, address: str) -> Future:
        await self._connection.greet(address)
        if self._keep:
            return self._work_as_a_task
        return await self._connection.send(self._work, address)

    async def _run(self, part: Any, address: str | None, copy: Pending | None) -> Any:
        connection = self._connection
        pieces = (each if isinstance(each, Future) else Opaque(each) for each in _pieces_of(part))
        # Work on kept results goes first, since it lets the caller go on.
        place: dict[str, Any] = {"priority": 1}
        if address:
            place = {"workers": [address], "allow_other_workers": self._keep}
        try:
            work = await asyncio.shield(asyncio.wrap_future(copy)) if copy else self._work_as_a_task
            key = f"dnmf-{self._name}-{uuid4().hex}"
            future = connection.client.submit(
                _call, work, type(part) is tuple, *pieces, key=key, **place
            )
            await connection.finished(future)
            return future if self._keep else (await connection.receive(future, address)).value
        except BaseException:
            self._copies.pop(address or "", None)  # which the worker may have lost
            raise


def _pieces_of(part: Any) -> tuple:
    return part if type(part) is tuple else (part,)


def _call(work: Opaque[Callable], is_tuple: bool, *pieces: Opaque) -> Opaque:
    values = tuple(piece.value for piece in pieces)
    return _with_size(work.value(values if is_tuple else values[0]))


def _with_size(value: Any) -> Opaque:
    """The size lets a worker spill a kept result to its disk."""
    return Opaque(value, sizeof(value))
