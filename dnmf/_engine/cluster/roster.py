"""The workers of one fit, as they come, go, slow down and fall silent."""

import logging
import time
from collections.abc import Callable
from concurrent.futures import Future as Pending
from dataclasses import dataclass, field
from uuid import uuid4

from distributed import Future

from dnmf._engine.cluster import worker
from dnmf._engine.cluster.dealing import Pace, PassTimes
from dnmf._engine.plan import Plan
from dnmf._errors import WorkerLostError
from dnmf._workers.connection import Connection, Looks, Opaque
from dnmf._workers.pinned import Graph
from dnmf._workers.relay import STUCK_RATIO

log = logging.getLogger("dnmf")

_LOOK_SECONDS = 1.0
_JOIN_SECONDS = 15.0  # to wait for the other workers, once one worker is ready
_LEAST_STALL_SECONDS = 15.0
_FIRST_EXCLUSION_SECONDS = 5.0  # before a worker that was dropped may join again
_LEAST_GRACE_SECONDS = 2.0  # for a paused worker to go on by itself


@dataclass
class Member:
    """A worker that has a cache for this fit."""

    cache: Future  # which keeps the cache alive
    key: str  # the cache's name on the worker
    threads: int
    pace: Pace = field(default_factory=Pace)

    @property
    def speed(self) -> float:
        return self.threads * self.pace.value


class Roster:
    """The members of one fit. It admits new workers, and drops lost, paused and silent ones."""

    def __init__(
        self, connection: Connection, plan: Plan, can_do_without: Callable[[set[str]], bool]
    ) -> None:
        """`can_do_without` tells whether all that some members hold can be made up for."""
        self._can_do_without = can_do_without
        self._connection = connection
        self._plan = plan
        self.times = PassTimes()
        self.work = PassTimes()  # the slowest member's own part, which is all that dealing shortens
        self.members: dict[str, Member] = {}
        self._joining: dict[str, Pending[Member]] = {}
        self._exclusions: dict[str, tuple[float, float]] = {}  # how long, and until when
        self._paused_since: dict[str, float] = {}
        self._least = 1  # members that the blocks need
        self._looked = -float("inf")
        self._looks = Looks()  # while work is under way

    def close(self) -> None:
        for address in [*self.members, *self._joining]:
            self.drop(address)

    def drop(self, address: str) -> None:
        if pending := self._joining.pop(address, None):
            if not pending.cancel() and not pending.exception():
                pending.result().cache.release()
        elif member := self.members.pop(address, None):
            member.cache.release()

    def look_soon(self) -> None:
        time.sleep(0.1)  # the scheduler may not have noticed a loss yet
        self._looked = -float("inf")

    def refresh(self, least: int = 1) -> None:
        """Take in the workers that are ready. Waits only if there are too few."""
        self._least = least
        if len(self.members) >= least:
            if time.monotonic() - self._looked >= _LOOK_SECONDS:
                self._look()
            self._admit()
        while self._paused_since.keys() & self.members.keys() and not self._drop_paused():
            self._connection.check()
            time.sleep(0.1)
            self._look(is_short=True)
            self._admit()
        ready_at = None
        while len(self.members) < least or (ready_at and self._joining):
            self._connection.wait_for_workers(least, running=least)
            self._look(is_short=True)
            self._connection.wait_for_any(list(self._joining.values()))
            self._admit()
            if len(self.members) >= least:
                ready_at = ready_at or time.monotonic()
                if time.monotonic() - ready_at > _JOIN_SECONDS:
                    break

    def _look(self, is_short: bool = False) -> list[str]:
        """Ask the scheduler for its workers, and give the members that have gone.

        With `is_short`, members are so few that even workers that were dropped may join again.
        """
        found = self._connection.workers()
        now = time.monotonic()
        self._looked = now
        gone = sorted(self.members.keys() - found.keys())
        paused = [address for address, about in found.items() if about.is_paused]
        self._paused_since = {address: self._paused_since.get(address, now) for address in paused}
        cannot_join = [each for each in self._joining if each not in found or each in paused]
        for address in [*gone, *cannot_join]:
            self.drop(address)
        if gone or paused:
            self._looks.hurry()
        for address in gone:
            log.warning("The worker %s has gone. Its blocks go to the others.", address)
        for address, about in found.items():
            is_excluded = not is_short and self._exclusions.get(address, (0, 0))[1] > now
            is_known = address in self.members or address in self._joining
            if not is_known and not is_excluded and not about.is_paused:
                self._joining[address] = self._connection.start(self._join(address, about.threads))
        return gone

    async def _join(self, address: str, threads: int) -> Member:
        await self._connection.greet(address)
        key = f"dnmf-cache-{uuid4().hex}"
        client = self._connection.client
        cache = client.submit(worker.install, Opaque((key, self._plan)), key=key, workers=[address])
        try:
            name = await self._connection.receive(cache, address)
        except BaseException:
            cache.release()
            raise
        return Member(cache, name, min(threads, self._plan.tasks))

    def _admit(self) -> None:
        for address in [address for address, each in self._joining.items() if each.done()]:
            try:
                self.members[address] = self._joining.pop(address).result()
            except WorkerLostError:
                continue

    @property
    def _ready(self) -> int:
        """How many workers are members, or have only to be admitted."""
        return len(self.members) + sum(pending.done() for pending in self._joining.values())

    @property
    def patience(self) -> float:
        """The seconds within which no worker counts as stuck."""
        return max(self.times.deadline, _LEAST_STALL_SECONDS)

    def watch(self, graph: Graph) -> None:
        """Raise if the work under way should be given up."""
        self._connection.check()
        # The scheduler tells of a lost cache at once, long before the next look would.
        has_lost_a_cache = any(each.cache.status == "lost" for each in self.members.values())
        if not (self._looks.is_due() or has_lost_a_cache):
            return
        ended, busy = dict(graph.ended), set(graph.busy)
        involved = busy | graph.called
        if gone := involved.intersection(self._look()):
            raise WorkerLostError(f"The worker {min(gone)} has gone.")
        if self._drop_paused():
            raise WorkerLostError("A worker is paused.")
        seconds = time.monotonic() - graph.began
        deadline = self.times.deadline
        if seconds < deadline:
            return
        workers = self._connection.workers(most_age=deadline / 5)
        quiet = max(min(deadline, 30), len(workers) / 50)  # heartbeats thin out in a crowd
        late = {at for at in involved & workers.keys() if workers[at].silence > quiet}
        patience = max(STUCK_RATIO * max(ended.values(), default=0), self.patience)
        if not late and 2 * len(ended) >= len(busy) and seconds > patience:
            late = busy - ended.keys()  # alive, but stuck in a read or behind other work
        if late and self.drop_silent(late, is_overdue=seconds > self._connection.timeout):
            raise WorkerLostError(f"The worker {min(late)} is silent.")

    def drop_silent(self, late: set[str], is_overdue: bool = False) -> bool:
        """Drop these members if the others can go on without them, and tell whether they can."""
        if len(late) >= self._ready or not (is_overdue or self._can_do_without(late)):
            return False
        for address in sorted(late):
            log.warning("The worker %s is silent. Its blocks go to the others.", address)
            self._exclude(address)
        return True

    def _drop_paused(self) -> bool:
        """Drop the members that have been paused for long, and tell whether there were any.

        While no other worker could take their blocks, they are waited for, up to `cluster_timeout`.
        """
        now = time.monotonic()
        since = {at: began for at, began in self._paused_since.items() if at in self.members}
        seconds = now - min(since.values(), default=now)
        if seconds <= max(self.times.usual, _LEAST_GRACE_SECONDS):
            return False
        are_too_few = self._ready - len(since) < self._least
        if are_too_few or not self._can_do_without(set(since)):
            if seconds > self._connection.timeout:
                raise self._connection.stayed_paused(len(since))
            return False
        for address in sorted(since):
            log.warning("The worker %s is paused. Its blocks go to the others.", address)
            self._exclude(address)
        return True

    def _exclude(self, address: str) -> None:
        """Drop a worker for a while, which is twice as long each time."""
        seconds = 2 * self._exclusions.get(address, (_FIRST_EXCLUSION_SECONDS / 2, 0))[0]
        self._exclusions[address] = seconds, time.monotonic() + seconds
        self.drop(address)

    def note(self, blocks: dict[str, int], ended: dict[str, float]) -> None:
        """Update each member's pace, from how many blocks it did in how many seconds."""
        rates = {w: blocks[w] / min(self.members[w].threads, blocks[w]) / ended[w] for w in ended}
        fastest = max(rates.values())
        longest = max(ended.values())
        self.work.note(longest)
        for address, member in self.members.items():
            if address in rates:
                member.pace.note(rates[address] / fastest, longest)
            else:  # too slow to be given any: let it prove itself again some time
                member.pace.value = min(member.pace.value * 2 ** min(longest / 60, 1), 1)
