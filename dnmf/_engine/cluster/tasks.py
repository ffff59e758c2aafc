"""Independent tasks that share one large argument, which each worker is sent once."""

import asyncio
import math
import time
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future as Pending
from typing import Any
from uuid import uuid4

from dnmf._engine.cluster.connection import Connection
from dnmf._engine.cluster.worker import Opaque
from dnmf._errors import ClusterError, WorkerLostError
from dnmf._requests import T

_MOST_LOSSES = 5  # of one part, which may be what kills its workers
_GRACE_SECONDS = 2.0  # for a paused worker to go on by itself


def _call(work: Opaque[Callable[[Any], T]], part: Any) -> Opaque[T]:
    return Opaque(work.value(part))


def map_on_workers(
    connection: Connection, work: Callable[[Any], T], parts: Sequence[Any], at_once: int
) -> Iterator[T]:
    """Give `work(part)` for each part as it ends, on workers that may come and go.

    Each thread takes the next part when it is free, but a worker runs at most `at_once`.
    """
    waiting = deque(range(len(parts)))
    losses = [0] * len(parts)
    sent: dict[str, Pending] = {}
    running: dict[Pending, tuple[str, int]] = {}
    paused_since: dict[str, float] = {}

    async def send(address: str) -> Any:
        await connection.greet(address)
        return await connection.send(Opaque(work), address)

    async def run(shared: Pending, address: str, part: Any) -> T:
        key = f"dnmf-starts-{uuid4().hex}"
        argument = await asyncio.shield(asyncio.wrap_future(shared))
        future = connection.client.submit(_call, argument, part, key=key, workers=[address])
        return (await connection.receive(future, address)).value

    try:
        with connection.asking_for(len(parts)):
            while waiting or running:
                workers = connection.wait_for_workers(1)
                for address, worker in workers.items():
                    if worker.is_paused:
                        paused_since.setdefault(address, time.monotonic())
                        continue
                    paused_since.pop(address, None)
                    busy = sum(at == address for at, _ in running.values())
                    free = min(worker.threads, at_once) - busy
                    for _ in range(min(free, len(waiting))):
                        if address not in sent:
                            sent[address] = connection.start(send(address))
                        index = waiting.popleft()
                        task = connection.start(run(sent[address], address, parts[index]))
                        running[task] = address, index
                connection.wait_for_any(list(running))
                for task, (address, index) in list(running.items()):
                    paused_for = time.monotonic() - paused_since.get(address, math.inf)
                    if not task.done() and address in workers and paused_for < _GRACE_SECONDS:
                        continue
                    del running[task]
                    if not task.cancel() and not isinstance(task.exception(), WorkerLostError):
                        yield task.result()
                        continue
                    sent.pop(address, None)
                    waiting.appendleft(index)
                    losses[index] += address not in paused_since
                    if losses[index] == _MOST_LOSSES:
                        raise ClusterError(
                            f"Workers were lost {_MOST_LOSSES} times with the same starts. See "
                            "their logs; if they ran out of memory, lower memory_limit."
                        )
    finally:
        for task in (*running, *sent.values()):
            task.cancel()
