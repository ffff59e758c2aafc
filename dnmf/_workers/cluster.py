"""The map and the reduce on the workers of a Dask cluster, which may come, go and pause.

A new part goes to the worker that has the most room for it. A part that holds kept results is
placed by Dask instead, which knows where those are, and computes them again if they are lost.
"""

import asyncio
import math
import time
from collections import Counter
from collections.abc import Callable, Iterator
from concurrent.futures import Future as Pending
from contextlib import contextmanager, suppress
from functools import cached_property
from queue import Empty, SimpleQueue
from typing import Any, NamedTuple
from uuid import uuid4

import dask
from dask.sizeof import sizeof
from distributed import Future

from dnmf._errors import WorkerLostError
from dnmf._workers.connection import Connection, Opaque, relay
from dnmf._workers.maps import POLL_SECONDS, GivenUp, Start, Workers

_GRACE_SECONDS = 2.0  # for a paused worker to go on by itself
_PARTS_FOR_A_THREAD = 2  # one runs while the next travels
_WINDOW_FOR_A_THREAD = 4  # so that one slow part does not leave the other workers idle


class _Placed(NamedTuple):
    """Where a part runs, and how long that worker may pause before the part is moved."""

    address: str
    grace: float


class _Ended(NamedTuple):
    """A part's result, still on its worker. The address is None if Dask chose the worker."""

    future: Future
    address: str | None
    is_kept: bool


class Cluster(Workers):
    """The workers behind a connection. With `at_once`, each is given at most so many parts."""

    def __init__(self, connection: Connection, at_once: int | None = None) -> None:
        super().__init__(connection.check)
        self.connection = connection
        self._at_once = at_once
        self._workers = connection.check_installed()
        self._looked = time.monotonic()
        self._paused_since: dict[str, float] = {}
        self._placed: dict[Pending, _Placed] = {}  # until their results are taken
        self._running = Counter[str]()  # parts, by their worker
        self._ended: SimpleQueue[tuple[Pending, str | None]] = SimpleQueue()
        self._given_up: GivenUp = {}  # until their own map asks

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

        def start(part: Any, starts: int) -> Pending | None:
            address = None
            has_kept_results = any(isinstance(piece, Future) for piece in _pieces_of(part))
            if not has_kept_results and (address := self._free_worker()) is None:
                return None
            pending = tasks.start(part, address)
            if address:
                # The grace grows, since the part's own memory may be what pauses its workers.
                self._placed[pending] = _Placed(address, _GRACE_SECONDS * 4**starts)
                self._running[address] += 1
            pending.add_done_callback(lambda ended: self._ended.put((ended, address)))
            return pending

        try:
            yield start
        finally:
            tasks.close()

    def _free_worker(self) -> str | None:
        self._note_ended(0)
        loads = {
            address: self._running[address] / worker.threads
            for address, worker in self._workers.items()
            if not worker.is_paused and self._running[address] < self._room(worker.threads)
        }
        return min(loads, key=loads.__getitem__, default=None)

    def _room(self, threads: int) -> int:
        return min(self._at_once, threads) if self._at_once else _PARTS_FOR_A_THREAD * threads

    def _note_ended(self, seconds: float) -> None:
        """Take note of the parts that have ended, and wait so long if there is none."""
        with suppress(Empty):
            while True:
                pending, address = self._ended.get(timeout=seconds)
                seconds = 0
                if address:
                    self._running[address] -= 1
                if _has_lost_its_worker(pending):
                    self._give_up(pending, is_loss=True)
                    self._looked = -math.inf

    def _wait(self, futures: list[Pending], seconds: float) -> GivenUp:
        # Starting a part may have taken note of the first one's end already.
        self._note_ended(0 if futures and futures[0].done() else seconds)
        self._look()
        if futures and futures[0].done() and _has_lost_its_worker(futures[0]):
            self._give_up(futures[0], is_loss=True)  # its callback may not have run yet
        own = self._given_up.keys() & futures if self._given_up else ()
        return {pending: self._given_up.pop(pending) for pending in own}

    def _look(self) -> None:
        """Now and then, give up the parts of workers that have gone or stay paused.

        This waits while no worker is running.
        """
        if time.monotonic() - self._looked < POLL_SECONDS:
            return
        self._workers = self.connection.wait_for_workers(1)
        self._looked = now = time.monotonic()
        paused = (address for address, worker in self._workers.items() if worker.is_paused)
        self._paused_since = {address: self._paused_since.get(address, now) for address in paused}
        for pending, (address, grace) in list(self._placed.items()):
            if address not in self._workers:
                self._give_up(pending, is_loss=not pending.done())
            elif now - self._paused_since.get(address, now) >= grace and not pending.done():
                self._give_up(pending, is_loss=False)

    def _give_up(self, pending: Pending, is_loss: bool) -> None:
        pending.cancel()
        self._placed.pop(pending, None)
        self._given_up[pending] = is_loss

    def _result(self, future: Pending) -> Any:
        """Fetch a result only when its turn has come, so that the client holds one at a time."""
        self._placed.pop(future, None)
        self._note_ended(0)  # which lets go of the ended futures
        ended: _Ended = future.result()
        if ended.is_kept:
            return ended.future

        def watch() -> None:
            self.check()
            self._look()
            if ended.address and ended.address not in self._workers:
                raise WorkerLostError("A worker has gone with a result.")

        fetching = self.connection.receive(ended.future, ended.address)
        return self.connection.wait(fetching, watch).value

    def _drop(self, futures: list[Pending]) -> None:
        super()._drop(futures)
        self._note_ended(0)
        for pending in futures:
            self._placed.pop(pending, None)
            self._given_up.pop(pending, None)


def _has_lost_its_worker(pending: Pending) -> bool:
    return not pending.cancelled() and isinstance(pending.exception(), WorkerLostError)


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
        vars(self).pop("_work_as_a_task", None)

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

    async def _run(self, part: Any, address: str | None, copy: Pending | None) -> _Ended:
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
            return _Ended(future, address, self._keep)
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
