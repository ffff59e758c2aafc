"""Tasks that must run on certain workers, with the trees that feed them and sum their results.

A pass over V needs these, since its blocks stay in the workers' caches. Only their owner can make
up for a lost worker, so a loss ends the whole graph with a `WorkerLostError`.
"""

import asyncio
import time
from collections.abc import Callable, Coroutine, Iterable
from typing import Any

from distributed import Future

from dnmf._workers.connection import INLINE_BYTES, Connection, Opaque, new_key, relay
from dnmf._workers.maps import T

_FAN = 4  # of the trees: no link carries more copies than this


class Graph:
    """The futures of one attempt. Each attempt has its own, so the scheduler holds no history."""

    def __init__(self, connection: Connection) -> None:
        self.connection = connection
        self.began = time.monotonic()
        self.busy: set[str] = set()
        self.ended: dict[str, float] = {}  # the seconds that each worker took for its own task
        self._futures: list[Future] = []

    def close(self) -> None:
        """Release the futures now, since a traceback that the user keeps would keep them alive."""
        while self._futures:
            self._futures.pop().release()

    def submit(self, task: Callable[..., Any], address: str, *args: Any) -> Future:
        key = new_key(task.__name__)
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
            copy = copies[(index - 1) // _FAN]
            if isinstance(copy, Future) and index * _FAN + 1 < len(addresses):
                copy = self.submit(relay, addresses[index], copy)
            copies.append(copy)
        return copies

    async def time(self, address: str, future: Future) -> None:
        await self.connection.finished(future)
        self.ended[address] = time.monotonic() - self.began

    async def reduce(self, level: list[tuple[str, Future]], combine: Callable[..., T]) -> T:
        """Combine the results of these workers' tasks in a tree."""
        while len(level) > 2:  # the last two meet here, which saves a hop
            groups = (level[i : i + _FAN] for i in range(0, len(level), _FAN))
            level = [self._combined(group, combine) for group in groups]
        return combine(*await together(self.connection.receive(f, at) for at, f in level))

    def _combined(self, group: list[tuple[str, Future]], combine: Callable) -> tuple[str, Future]:
        address = group[0][0]
        futures = [future for _, future in group]
        return (address, self.submit(combine, address, *futures)) if group[1:] else group[0]


async def together(coroutines: Iterable[Coroutine[Any, Any, T]]) -> list[T]:
    """Await all the coroutines. The first error ends the others, and theirs go unreported."""
    tasks = [asyncio.ensure_future(each) for each in coroutines]
    try:
        return await asyncio.gather(*tasks)
    finally:
        for task in tasks:
            task.cancel()
