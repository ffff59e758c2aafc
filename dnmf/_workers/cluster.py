"""The map and the reduce on the workers of a Dask cluster, which may come, go and pause.

A new part goes to the worker that has the most room for it. A part that holds kept results is
placed by Dask instead, which knows where those are, and computes them again if they are lost.
"""

import asyncio
import math
import time
from collections import Counter
from collections.abc import Callable, Collection, Iterator, Sequence
from concurrent.futures import Future as Pending
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import cached_property
from queue import Empty, SimpleQueue
from typing import Any, NamedTuple

import dask
from dask.sizeof import sizeof
from distributed import Future

from dnmf._errors import Notice, WorkerLostError, collecting_notices, tell
from dnmf._types import MemoryLimit
from dnmf._workers.connection import INLINE_BYTES, Connection, Letter, Looks, Opaque, new_key, relay
from dnmf._workers.maps import GivenUp, Start, Workers
from dnmf._workers.phases import count_busy
from dnmf._workers.resources import usable, usual_malloc, worker_budget

_GRACE_SECONDS = 2.0  # for a paused worker to go on by itself
_SILENT_SECONDS = 15.0  # without a heartbeat, after which a worker counts as paused
_PARTS_FOR_A_THREAD = 2  # one runs while the next travels
_WINDOW_FOR_A_THREAD = 4  # of a stream, so that one slow part does not leave the others idle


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

    share_memory = False
    _fan = 8  # since each task costs the scheduler more than it costs to combine two results
    _longest_span = 256

    def __init__(self, connection: Connection, at_once: int | None = None) -> None:
        super().__init__(connection.check)
        self.connection = connection
        self._at_once = at_once
        self._workers = connection.check_installed()
        self._greeted = set(self._workers)
        self._looks = Looks()
        self._paused_since: dict[str, float] = {}
        self._busy_since: dict[str, float] = {}
        self._told: set[str] = set()  # the subjects of notices
        self._placed: dict[Pending, _Placed] = {}  # until their results are taken
        self._running = Counter[str]()  # parts, by their worker
        self._ended: SimpleQueue[tuple[Pending, str | None, float]] = SimpleQueue()
        self._given_up: GivenUp = {}  # until their own map asks

    def close(self) -> None:
        """Do nothing, since the workers belong to the cluster."""

    @property
    def threads(self) -> int:
        return sum(worker.threads for worker in self._workers.values())

    def budget(self, memory_limit: MemoryLimit) -> int:
        limits = [worker.memory_limit for worker in self._workers.values() if worker.memory_limit]
        return usable(worker_budget(min(limits, default=0), memory_limit))

    def task_budget(self, memory_limit: MemoryLimit) -> int:
        return self.budget(memory_limit) // max(x.threads for x in self._workers.values())

    def all_say(self, question: Callable[[Any], bool], subject: object) -> bool:
        """Whether every worker that answers says True, such as to whether it sees a file."""
        self._look()
        connection = self.connection
        answers = {
            address: connection.start(connection.ask(address, question, subject))
            for address in self._workers
        }
        try:
            for address, answer in answers.items():
                while not answer.done() and self._is_heard(address):
                    connection.wait_for_any([answer])
                    self._look()
        finally:
            for answer in answers.values():
                answer.cancel()
        given = (answer for answer in answers.values() if not answer.cancelled())
        return all(_has_lost_its_worker(answer) or answer.result() is True for answer in given)

    def computed(self, delayed: Any) -> Future:
        """A handle on a delayed value, such as a partition, as `map` gives for a kept result."""
        return self.connection.client.compute(dask.delayed(_with_size)(delayed))

    def _window(self, is_a_stream: bool) -> float:
        """Results wait on their workers, so a list's parts need not wait for a slow one."""
        return _WINDOW_FOR_A_THREAD * self.threads if is_a_stream else math.inf

    @contextmanager
    def _starting(self, work: Callable, name: str, keep: bool) -> Iterator[Start]:
        tasks = _TasksOfAMap(self.connection, self._greeted, work, name, keep)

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
                self._busy_since.setdefault(address, time.monotonic())
            pending.add_done_callback(
                lambda ended: self._ended.put((ended, address, time.monotonic()))
            )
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
            if self._running[address] < self._room(worker.threads)
            and not worker.is_paused
            and address not in self._paused_since
        }
        return min(loads, key=loads.__getitem__, default=None)

    def _room(self, threads: int) -> int:
        return min(self._at_once, threads) if self._at_once else _PARTS_FOR_A_THREAD * threads

    def _note_ended(self, seconds: float) -> None:
        """Take note of the parts that have ended, and wait so long if there is none."""
        with suppress(Empty):
            while True:
                pending, address, ended_at = self._ended.get(timeout=seconds)
                seconds = 0
                if address:
                    self._running[address] -= 1
                    if not self._running[address]:
                        count_busy(address, ended_at - self._busy_since.pop(address))
                if _has_lost_its_worker(pending):
                    self._give_up(pending, is_loss=True)
                    self._looks.hurry(at_once=True)

    def _wait(self, first: Pending | None, started: Collection[Pending], seconds: float) -> GivenUp:
        # Starting a part may have taken note of the first one's end already.
        self._note_ended(0 if first and first.done() else seconds)
        self._look()
        if first and first.done() and _has_lost_its_worker(first):
            self._give_up(first, is_loss=True)  # its callback may not have run yet
        own = [pending for pending in self._given_up if pending in started]
        return {pending: self._given_up.pop(pending) for pending in own}

    def _look(self) -> None:
        """Now and then, give up the parts of workers that have gone, or stay paused or silent.

        This waits while no worker is running.
        """
        if not self._looks.is_due():
            return
        workers = self.connection.wait_for_workers(1)
        if workers.keys() != self._workers.keys() or self._paused_since:
            self._looks.hurry()
        self._workers = workers
        self._greeted.intersection_update(workers)
        now = time.monotonic()
        paused = [at for at in workers if workers[at].is_paused or not self._is_heard(at)]
        if len(paused) == len(workers):  # then no other could take their parts
            paused = [at for at in paused if workers[at].is_paused]
        self._paused_since = {address: self._paused_since.get(address, now) for address in paused}
        for pending, (address, grace) in list(self._placed.items()):
            if address not in workers:
                self._give_up(pending, is_loss=not pending.done())
            elif now - self._paused_since.get(address, now) >= grace and not pending.done():
                self._give_up(pending, is_loss=False)

    def _is_heard(self, address: str) -> bool:
        """Whether a worker is there, and has sent a heartbeat lately. They thin out in a crowd."""
        worker = self._workers.get(address)
        return worker is not None and worker.silence < _SILENT_SECONDS + len(self._workers) / 50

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
            if ended.address and not self._is_heard(ended.address):
                raise WorkerLostError("A worker has gone with a result.")

        fetching = self.connection.receive(ended.future, ended.address)
        answer: _Answer = self.connection.wait(fetching, watch)
        for notice in answer.notices:
            if notice.subject not in self._told:
                self._told.add(notice.subject)
                tell(*notice)
        return answer.value

    def _drop(self, futures: list[Pending]) -> None:
        super()._drop(futures)
        self._note_ended(0)
        for pending in futures:
            self._placed.pop(pending, None)
            self._given_up.pop(pending, None)


def _has_lost_its_worker(pending: Pending) -> bool:
    return not pending.cancelled() and isinstance(pending.exception(), WorkerLostError)


class _TasksOfAMap:
    """Dask's tasks for the parts of one map. Work that is large is sent to a worker only once.

    That work goes straight to each worker, unless Dask may have to run a task again by itself. Then
    the work is a task too, which the scheduler remembers.
    """

    def __init__(
        self, connection: Connection, greeted: set[str], work: Callable, name: str, keep: bool
    ) -> None:
        self._connection = connection
        self._greeted = greeted
        self._work = Opaque(work)
        self._is_small = Letter.of(work).nbytes <= INLINE_BYTES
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
    def _work_as_a_task(self) -> Opaque | Future:
        if self._is_small:
            return self._work
        return self._connection.client.submit(relay, self._work, key=new_key("work"))

    async def _copy_for(self, address: str) -> Opaque | Future:
        if address not in self._greeted:
            await self._connection.greet(address)
            self._greeted.add(address)
        if self._keep or self._is_small:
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
            key = new_key(self._name)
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


@dataclass(frozen=True)
class _Answer(Opaque):
    """A part's result, with what its work has warned of."""

    notices: Sequence[Notice] = ()


def _call(work: Opaque[Callable], is_tuple: bool, *pieces: Opaque) -> _Answer:
    values = tuple(piece.value for piece in pieces)
    with usual_malloc(), collecting_notices() as notices:
        value = work.value(values if is_tuple else values[0])
    earlier = [each for piece in pieces if isinstance(piece, _Answer) for each in piece.notices]
    return _Answer(value, sizeof(value), earlier + notices)


def _with_size(value: Any) -> Opaque:
    """The size lets a worker spill a kept result to its disk."""
    return Opaque(value, sizeof(value))
