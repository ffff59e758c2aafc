"""Counting batches in parallel and in order: on threads, on processes, or on a cluster."""

import importlib.util
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import partial
from itertools import chain, islice
from typing import Any
from uuid import uuid4

import cloudpickle

from dnmf._checks import optional
from dnmf._engine.cluster.connection import Connection
from dnmf._engine.machine import thread_count
from dnmf._engine.memory import usable
from dnmf._errors import InputError
from dnmf._ingest.text.counting import Batch, Counter, Counts
from dnmf._requests import T

_BATCHES_WORTH_PROCESSES = 8  # fewer are done before a process has started
_BYTES_FOR_A_PROCESS = 300_000_000
_BYTES_FOR_A_THREAD = 150_000_000  # with its batches under way


def in_order(start: Callable[[Any], Any], items: Iterable[Any], window: int) -> Iterator[Any]:
    """Each item's future, with at most `window` of them under way.

    A batch that `is_long` may take all the memory, so it runs alone.
    """
    pending: deque[Any] = deque()
    for item in items:
        is_long = isinstance(item, Batch) and item.is_long
        while is_long and pending:
            yield pending.popleft()
        pending.append(start(item))
        if is_long or len(pending) >= window:
            yield pending.popleft()
    while pending:
        yield pending.popleft()


def threads_within(budget: int) -> int:
    return max(min(thread_count(), budget // _BYTES_FOR_A_THREAD), 1)


def on_threads(
    task: Callable[[Any], T], items: Iterable[Any], threads: int
) -> Generator[T, None, None]:
    pool = ThreadPoolExecutor(threads, "dnmf-text")
    try:
        for future in in_order(lambda item: pool.submit(task, item), items, 2 * threads + 1):
            yield future.result()
    finally:
        pool.shutdown(cancel_futures=True)


def _can_be_sent(counter: Counter) -> bool:
    try:
        return bool(cloudpickle.dumps(counter))
    except Exception:  # whatever a segmenter's own __reduce__ raises
        return False


def check_can_be_sent(counter: Counter) -> None:
    if not _can_be_sent(counter):
        raise InputError("tokenizer cannot be pickled for the workers. Define it in a module.")


def count_on_cluster(
    batches: Iterable[Batch], counter: Counter, connection: Connection
) -> Generator[Counts, None, None]:
    """Count batches that the client reads."""
    threads = sum(each.threads for each in connection.check_installed().values())

    def start(batch: Batch) -> Any:
        return connection.client.submit(counter, batch, key=f"dnmf-count-{uuid4().hex}")

    for future in in_order(start, batches, 2 * threads + 1):
        yield connection.patient_result(future)


def count_here(
    batches: Iterable[Batch], counter: Counter, budget: int
) -> Generator[Counts, None, None]:
    """Count on this machine.

    Splitting in Python holds the GIL, so it gets processes. loky's need no `__main__` guard.
    """
    counter = replace(counter, room=usable(budget))
    if counter.analyzer.splitter:
        yield from on_threads(counter, batches, threads_within(budget))
        return
    batches = iter(batches)
    head = list(islice(batches, _BATCHES_WORTH_PROCESSES))
    processes = min(thread_count(), budget // _BYTES_FOR_A_PROCESS)
    has_processes = processes > 1 and importlib.util.find_spec("joblib") and _can_be_sent(counter)
    if len(head) < _BATCHES_WORTH_PROCESSES or not has_processes:
        yield from map(counter, chain(head, batches))
        return
    loky = optional("joblib.externals.loky", "text")
    with loky.ProcessPoolExecutor(processes) as pool:
        parsed = map(Batch.parsed, chain(head, batches))  # here, where its messages are seen
        for future in in_order(partial(pool.submit, counter), parsed, 2 * processes):
            yield future.result()
