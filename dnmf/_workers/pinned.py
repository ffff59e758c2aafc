"""Tasks that must run on certain workers, with the trees that feed them and sum their results.

A pass over V needs these, since its blocks stay in the workers' caches. Only their owner can make
up for a lost worker, so a loss ends the whole graph with a `WorkerLostError`.
"""

import asyncio
import time
from collections.abc import Callable, Coroutine, Iterable, Mapping
from functools import partial
from typing import Any

from distributed import Future

from dnmf._workers.connection import INLINE_BYTES, Connection, Letter, Opaque, new_key, relay
from dnmf._workers.maps import T
from dnmf._workers.relay import Work, branches_of, joined, lead
from dnmf._workers.resources import FAN


class Graph:
    """The futures of one attempt. Each attempt has its own, so the scheduler holds no history."""

    def __init__(self, connection: Connection) -> None:
        self.connection = connection
        self.began = time.monotonic()
        self.busy: set[str] = set()  # the workers that have a task
        self.called: set[str] = set()  # those whose part one of the tasks waits for
        self.ended: dict[str, float] = {}  # the seconds after which each worker's task has ended
        self.worked: dict[str, float] = {}  # the seconds of each worker's own part, if it says so
        self._futures: list[Future] = []

    def close(self) -> None:
        """Release the futures now, since a traceback that the user keeps would keep them alive."""
        while self._futures:
            self._futures.pop().release()

    def submit(self, task: Callable[..., Any], address: str, *args: Any, name: str = "") -> Future:
        key = new_key(name or task.__name__)
        self.busy.add(address)
        self._futures.append(self.connection.client.submit(task, *args, key=key, workers=[address]))
        return self._futures[-1]

    async def send(self, value: Opaque[T], address: str) -> Opaque[T] | Future:
        if value.nbytes <= INLINE_BYTES:
            return value
        self.busy.add(address)
        future = await self.connection.send(value, address)
        self._futures.append(future)
        return future

    async def broadcast(self, value: Opaque[T], addresses: list[str]) -> list[Opaque[T] | Future]:
        """Give each worker a copy of the value, to fetch from its parent in a tree."""
        copies = [await self.send(value, addresses[0])]
        for index in range(1, len(addresses)):
            copy = copies[(index - 1) // FAN]
            if isinstance(copy, Future) and index * FAN + 1 < len(addresses):
                copy = self.submit(relay, addresses[index], copy)
            copies.append(copy)
        return copies

    async def time(self, address: str, future: Future) -> None:
        await self.connection.finished(future)
        self.ended[address] = time.monotonic() - self.began

    async def on_each(
        self,
        name: str,
        work: Work[T],
        arguments: Mapping[str, Any],
        is_flat: bool = False,
        in_pairs: bool = False,
    ) -> T:
        """Run the work on each of these workers with its own argument, and combine the results.

        With `is_flat` every worker gets a task, so that no argument passes another worker. With
        `in_pairs` a worker also receives only one other's result at a time.
        """
        branches = branches_of(arguments, len(arguments) if is_flat or in_pairs else FAN)
        self.called.update(arguments)

        async def start(branch: Any, copy: object) -> tuple[str, Future]:
            own = await self.send(_sealed(branch), branch.address)
            return branch.address, self.submit(lead, branch.address, copy, own, name=name)

        copies = await self.broadcast(_sealed(work), [branch.address for branch in branches])
        leaves = await together(map(start, branches, copies))
        steps: list[Any] = [self.time(*leaf) for leaf in leaves]
        total = self.reduce(leaves, partial(joined, work.combine), in_pairs)
        *_, outcome = await together([*steps, total])
        self.worked |= outcome.seconds
        return outcome.value

    async def reduce(
        self, level: list[tuple[str, Future]], combine: Callable[..., T], in_pairs: bool
    ) -> T:
        """Combine the results of these workers' tasks in a tree."""
        count = 2 if in_pairs else FAN
        steps: list[Any] = []
        while len(level) > 2:  # the last two meet here, which saves a hop
            groups = [level[i : i + count] for i in range(0, len(level), count)]
            level = [self._combined(group, combine) for group in groups]
            if len(level) > 2:
                steps += map(self._release_when_combined, groups, level)
        last = [self.connection.receive(future, at) for at, future in level]
        return combine(*(await together([*last, *steps]))[: len(last)])

    def _combined(self, group: list[tuple[str, Future]], combine: Callable) -> tuple[str, Future]:
        address = group[0][0]
        futures = [future for _, future in group]
        if len(group) == 1:
            return group[0]
        return address, self.submit(combine, address, *futures, name="combine")

    async def _release_when_combined(
        self, group: list[tuple[str, Future]], combined: tuple[str, Future]
    ) -> None:
        """Free a level of the tree, or its root would hold the sums of every level."""
        if len(group) > 1:
            await self.connection.finished(combined[1])
            for _, future in group:
                future.release()


def _sealed(value: T) -> Opaque[Letter[T]]:
    letter = Letter.of(value)
    return Opaque(letter, letter.nbytes)


async def together(coroutines: Iterable[Coroutine[Any, Any, T]]) -> list[T]:
    """Await all the coroutines. The first error ends the others, and theirs go unreported."""
    tasks = [asyncio.ensure_future(each) for each in coroutines]
    try:
        return await asyncio.gather(*tasks)
    finally:
        for task in tasks:
            task.cancel()
