"""Tokenizing and counting batches of documents, in parallel and in order."""

from collections import defaultdict, deque
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import partial
from itertools import chain, count, islice
from typing import Any
from uuid import uuid4

import cloudpickle
import dask
import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from dnmf._checks import optional
from dnmf._engine.cluster.connection import Connection
from dnmf._errors import InputError
from dnmf._ingest.text.analyzer import Analyzer
from dnmf._ingest.text.documents import Document, Ids, from_objects

_BATCH_CHARACTERS = 3_000_000  # even as UTF-8, under the 10 MB at which Dask warns
_BATCHES_WORTH_PROCESSES = 6  # fewer are done before a process has started


@dataclass(frozen=True)
class Counts:
    """The term counts of one batch of documents, over a vocabulary of its own."""

    ids: Ids
    terms: list[str]
    matrix: sp.csr_array

    def __sizeof__(self) -> int:
        return 8 * self.matrix.nnz + 80 * (len(self.ids) + len(self.terms))

    def tally(self) -> "Tally":
        size = len(self.terms)
        matrix = self.matrix
        uses = np.bincount(matrix.indices, matrix.data, size).astype(np.int64)
        return Tally(
            self.ids, self.terms, np.stack([np.bincount(matrix.indices, minlength=size), uses])
        )


@dataclass(frozen=True)
class Tally:
    """The terms of some documents with their frequencies, as the vocabulary adds them up."""

    ids: Ids
    terms: list[str]
    totals: NDArray  # for each term, its documents and its uses


class Batch:
    """Some documents.

    It is a plain class, so that Dask does not look through the texts for keys.
    """

    def __init__(self, documents: Iterable[Document]) -> None:
        self.documents = documents


def count_terms(analyzer: Analyzer, batch: Any) -> Counts:
    documents = batch.documents if isinstance(batch, Batch) else from_objects(batch)
    analyze = analyzer.build()
    numbers = defaultdict[str, int](count().__next__)
    ids = []
    tokens = list[int]()
    ends = [0]
    for label, text in documents:
        ids.append(label)
        tokens.extend(map(numbers.__getitem__, analyze(text)))
        ends.append(len(tokens))
    ones = np.ones(len(tokens), np.int32)
    indices = np.array(tokens, np.int32)
    matrix = sp.csr_array((ones, indices, np.array(ends, np.int32)), (len(ids), len(numbers) or 1))
    matrix.sum_duplicates()
    return Counts(ids, list(numbers), matrix.copy())


def batched(documents: Iterable[Document]) -> Iterator[Batch]:
    batch = []
    size = 0
    for document in documents:
        batch.append(document)
        characters = len(document[1]) * (1 if isinstance(document[1], str) else 20)
        if (size := size + characters + 100) >= _BATCH_CHARACTERS:
            yield Batch(batch)
            batch = []
            size = 0
    if batch:
        yield Batch(batch)


def in_order(start: Callable[[Any], Any], items: Iterable[Any], window: int) -> Iterator[Any]:
    """Each item's future, with at most `window` of them under way."""
    pending: deque[Any] = deque()
    for item in items:
        pending.append(start(item))
        if len(pending) >= window:
            yield pending.popleft()
    while pending:
        yield pending.popleft()


def _travels(analyzer: Analyzer) -> bool:
    try:
        return bool(cloudpickle.dumps(analyzer))
    except Exception:  # whatever a segmenter's own __reduce__ raises
        return False


def count_on_cluster(
    batches: Iterable[Any], analyzer: Analyzer, connection: Connection
) -> Generator[Counts, None, None]:
    workers = connection.check_installed()
    if not _travels(analyzer):
        raise InputError("tokenizer cannot be pickled for the workers. Define it in a module.")
    task = partial(count_terms, analyzer)

    def start(batch: Any) -> Any:
        if isinstance(batch, Batch):
            return connection.client.submit(task, batch, key=f"dnmf-count-{uuid4().hex}")
        return connection.client.compute(dask.delayed(task)(batch))

    for future in in_order(start, batches, 2 * sum(w.threads for w in workers.values()) + 1):
        yield connection.patient_result(future)


def count_here(
    batches: Iterable[Any], analyzer: Analyzer, processes: int
) -> Generator[Counts, None, None]:
    """Count the batches on this machine.

    Tokenizing holds the GIL, so Dask is given processes. loky's need no `__main__` guard.
    """
    batches = iter(batches)
    head = list(islice(batches, _BATCHES_WORTH_PROCESSES))
    is_small = len(head) < _BATCHES_WORTH_PROCESSES or processes < 2 or not _travels(analyzer)
    tasks = (dask.delayed(partial(count_terms, analyzer))(b) for b in chain(head, batches))
    if is_small:
        yield from (task.compute(scheduler="sync") for task in tasks)
        return
    loky = optional("joblib.externals.loky", "text")
    with loky.ProcessPoolExecutor(processes) as pool, ThreadPoolExecutor(2 * processes) as waiters:

        def start(task: Any) -> Any:
            return waiters.submit(task.compute, scheduler="processes", pool=pool)

        yield from (future.result() for future in in_order(start, tasks, 2 * processes))
