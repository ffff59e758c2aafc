"""One piece of work on many workers, for the price of a few tasks.

A task costs the client and the scheduler some milliseconds. So only the first workers get one. Each
of them calls a few more, and so on down a tree, and the results are combined on the way back.
"""

import time
from collections.abc import Callable, Mapping
from concurrent.futures import FIRST_COMPLETED, wait
from concurrent.futures import Future as Pending
from dataclasses import dataclass
from functools import partial
from typing import Any, Generic

from dask.sizeof import sizeof

from dnmf._errors import WorkerStuckError
from dnmf._workers.connection import Letter, Opaque
from dnmf._workers.maps import T
from dnmf._workers.peers import LOOK_SECONDS, Peers
from dnmf._workers.resources import FAN

STUCK_RATIO = 10  # a worker that takes so many times as long as the others is stuck
# Each level has this share of the patience above it, so the worker to blame is blamed first.
_PATIENCE_OF_A_LEVEL = 0.8


@dataclass(frozen=True)
class Work(Generic[T]):
    """What every worker does, given its `Peers` and its own argument."""

    function: Callable[..., T]
    combine: Callable[..., T]
    patience: float  # no worker counts as stuck within so many seconds


@dataclass(frozen=True)
class Branch:
    """A worker with its own argument, and those that it calls."""

    address: str
    argument: Any
    branches: list["Branch"]


def branches_of(arguments: Mapping[str, Any], leaders: int) -> list[Branch]:
    """The trees of these workers, in which the first are the roots."""
    branches = [Branch(address, argument, []) for address, argument in arguments.items()]
    for index, branch in enumerate(branches[leaders:]):
        # The workers of a level take one in turn, so that the trees stay even.
        first, count = 0, leaders
        while index >= FAN * count:
            index -= FAN * count
            first, count = first + count, FAN * count
        branches[first + index % count].branches.append(branch)
    return branches[:leaders]


@dataclass(frozen=True)
class Outcome(Generic[T]):
    """The combined result of some workers, and the seconds that each has worked."""

    value: T
    seconds: dict[str, float]

    def __sizeof__(self) -> int:
        return sizeof(self.value)


def joined(combine: Callable[..., T], *outcomes: Outcome[T]) -> Outcome[T]:
    if len(outcomes) == 1:
        return outcomes[0]
    seconds = {address: own for each in outcomes for address, own in each.seconds.items()}
    return Outcome(combine(*(each.value for each in outcomes)), seconds)


def lead(work: Opaque[Letter[Work[T]]], branch: Opaque[Letter[Branch]]) -> Outcome[T]:
    """The task of a tree's root."""
    return _follow(work.value, branch.value.open(), 1.0, Peers.of_this_task())


def _follow(letter: Letter[Work[T]], branch: Branch, patience: float, peers: Peers) -> Outcome[T]:
    patience *= _PATIENCE_OF_A_LEVEL
    calls = {
        each.address: peers.start(each.address, partial(_follow, letter, each, patience))
        for each in branch.branches
    }
    try:
        began = time.monotonic()
        peers.wait_while_paused()
        work = letter.open()
        value = work.function(peers, branch.argument)
        ended = [time.monotonic() - began]
        own = Outcome(value, {branch.address: max(ended[0] - peers.waited, ended[0] / 100)})
        outcomes: dict[str, Outcome[T]] = {}
        while waiting := {at: pending for at, pending in calls.items() if at not in outcomes}:
            _wait_for_any(waiting, peers)
            seconds = time.monotonic() - began
            for address in [at for at, pending in waiting.items() if pending.done()]:
                outcomes[address] = peers.result(address, waiting.pop(address))
                ended.append(seconds)
            limit = patience * max(STUCK_RATIO * max(ended), work.patience)
            if 0 < len(waiting) <= len(ended) and seconds > limit:
                raise WorkerStuckError(f"The worker {min(waiting)} is stuck.", min(waiting))
        return joined(work.combine, own, *(outcomes[address] for address in calls))
    finally:
        for pending in calls.values():
            pending.cancel()


def _wait_for_any(calls: dict[str, Pending], peers: Peers) -> None:
    peers.check()
    wait(calls.values(), LOOK_SECONDS, FIRST_COMPLETED)
