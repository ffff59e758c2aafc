"""`vectorize` of a source that splits: the workers read it, keep the counts, and write the rows.

Only each part's ids, metadata and tally of terms come to the client. A lost worker's parts are
counted again, by Dask's own means.
"""

import logging
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from itertools import islice, pairwise
from typing import Any
from uuid import uuid4

import dask
import numpy as np
import scipy.sparse as sp
from distributed import Future
from numpy.typing import NDArray

from dnmf._engine.cluster.connection import Connection
from dnmf._engine.cluster.worker import Opaque
from dnmf._ingest.corpora.documents import Block, Rows
from dnmf._ingest.corpora.finding import Member
from dnmf._ingest.corpora.objects import read_objects
from dnmf._ingest.corpora.options import TextOptions
from dnmf._ingest.corpora.reading import read_files
from dnmf._ingest.text.counting import Counter, Tally, batched
from dnmf._ingest.text.parallel import in_order
from dnmf._ingest.text.parts import divide
from dnmf._ingest.text.vocabulary import RunningTally
from dnmf._ingest.text.weighting import Weighting
from dnmf._store.arrays import StoredArray
from dnmf._store.location import Location
from dnmf._store.matrices import MatrixWriter

log = logging.getLogger("dnmf")

_CHUNKS_FOR_A_TASK = 4
_MOST_WORKERS = 100  # to ask of an adaptive cluster


@dataclass(frozen=True)
class Summary:
    """What the client needs of a part."""

    rows: list[Rows]
    tally: Tally
    empty_shards: list[str]
    bytes_read: int


@dataclass(frozen=True)
class _Counted:
    """A part's batches, as its worker keeps them."""

    summary: Summary
    batches: list[tuple[sp.csr_array, NDArray]]  # with each column's number among the part's terms

    def __sizeof__(self) -> int:
        entries = sum(8 * each.nnz + 100 * each.shape[0] + at.nbytes for each, at in self.batches)
        return entries + 2 * self.summary.tally.terms.nbytes


class OnWorkers:
    """Reads, counts and writes a corpus on the workers of a cluster."""

    def __init__(self, connection: Connection) -> None:
        self.connection = connection
        self._threads = sum(each.threads for each in connection.check_installed().values())
        self._counts: list[Future] = []

    def close(self) -> None:
        while self._counts:
            self._counts.pop().release()

    def _submit(self, task: Any, *args: object, **options: Any) -> Future:
        key = f"dnmf-{task.__name__.strip('_')}-{uuid4().hex}"
        return self.connection.client.submit(task, *args, key=key, **options)

    def all_see(self, check: Any, subject: object) -> bool:
        found = self.connection.client.run(check, subject, on_error="return")
        return all(answer is True for answer in found.values())

    def divide(self, members: list[Member], options: TextOptions) -> list[list[Member]]:
        """The parts for the workers to read, or none if the client must read."""
        parts = divide(members, options, self._threads)
        if not parts:
            return []
        if not self.all_see(_has_files, [parts[0][0], parts[-1][-1]]):
            log.warning("The workers do not see the files, so the client reads them.")
            return []
        # What reading has to tell the user would otherwise stay in a worker's log.
        for block in islice(read_files(parts[0][:1], options, []), 1):
            block.parse()
        return parts

    def count(self, parts: list[Any], options: TextOptions, counter: Counter) -> Iterator[Summary]:
        """Count lists of members, or the delayed partitions of a Dask collection."""
        work = Opaque((options, counter))

        def start(part: Any) -> Future:
            if isinstance(part, list):
                counted = self._submit(_count_files, Opaque(part), work)
            else:
                task = dask.delayed(partial(_count_objects, work))(part)
                counted = self.connection.client.compute(task)
            self._counts.append(counted)
            return self._submit(_summary, counted, priority=1)

        lines = 0  # of a file, before the range that comes next
        with self.connection.asking_for(min(len(parts), _MOST_WORKERS)):
            futures = in_order(start, parts, 2 * self._threads + 1)
            for part, future in zip(parts, futures, strict=True):
                summary = self.connection.patient_result(future)
                if isinstance(part, list) and part[0].byte_range:
                    summary, lines = _after(lines if part[0].byte_range[0] else 0, summary)
                yield summary

    def write(self, weighting: Weighting, writer: MatrixWriter) -> None:
        result = self.connection.patient_result
        shared = self._submit(_same, Opaque(weighting))
        parts = [self._submit(_weigh, counts, shared) for counts in self._counts]
        self.close()
        if not self.all_see(_has_store, writer.location):
            log.warning("The workers do not see the target, so the client writes it.")
            for part in parts:
                writer.add_sparse(result(part))
            return
        edges = [0]
        for indptr in map(result, [self._submit(_indptr, part) for part in parts]):
            writer.add_pointers(indptr)
            edges.append(edges[-1] + int(indptr[-1]))
        arrays = writer.create_entries(edges[-1], weighting.dtype)
        writes = []
        step = _CHUNKS_FOR_A_TASK * max(array.chunks[0] for array in arrays)
        for first, stop in pairwise([*range(0, edges[-1], step), edges[-1]]):
            low = np.searchsorted(edges, first, "right") - 1
            high = np.searchsorted(edges, stop)
            where = Opaque((arrays, first, stop, edges[low]))
            writes.append(self._submit(_write, where, *parts[low:high]))
        del parts
        for each in writes:
            result(each)


def _has_files(members: list[Member]) -> bool:
    return all(member.file.ask(lambda system, path: system.isfile(path)) for member in members)


def _has_store(location: Location) -> bool:
    return location.find() is not None


def _same(value: Opaque[Weighting]) -> Weighting:
    return value.value


def _after(lines: int, summary: Summary) -> tuple[Summary, int]:
    """Number a range's lines from the start of its file, and tell the number of the last."""
    places = [each.places.after(lines) for each in summary.rows if each.places]
    rows = [replace(each, places=own) for each, own in zip(summary.rows, places, strict=True)]
    return replace(summary, rows=rows), places[-1].last if places else lines


def _count_files(part: Opaque[list[Member]], work: Opaque[tuple[TextOptions, Counter]]) -> _Counted:
    options, counter = work.value
    empty_shards: list[str] = []
    blocks = read_files(part.value, options, empty_shards)
    return _count(blocks, counter, empty_shards, sum(member.size for member in part.value))


def _count_objects(work: Opaque[tuple[TextOptions, Counter]], partition: Any) -> _Counted:
    options, counter = work.value
    return _count(read_objects(partition, options), counter, [], 0)


def _count(
    blocks: Iterable[Block], counter: Counter, empty_shards: list[str], nbytes: int
) -> _Counted:
    total = RunningTally()
    rows = []
    batches = []
    for counts in map(counter, batched(blocks)):
        rows += counts.rows
        batches.append((counts.matrix, total.add(counts.tally)))
    return _Counted(Summary(rows, total.tally(), empty_shards, nbytes), batches)


def _summary(part: _Counted) -> Summary:
    return part.summary


def _weigh(part: _Counted, weighting: Weighting) -> sp.csr_array:
    columns = weighting.columns_of(part.summary.tally.terms)
    rows = [weighting.rows(counts, columns[numbers]) for counts, numbers in part.batches]
    none = sp.csr_array((0, weighting.width), dtype=weighting.dtype)
    return sp.vstack([none, *rows], format="csr")


def _indptr(rows: sp.csr_array) -> NDArray:
    return rows.indptr


def _write(where: Opaque[tuple[list[StoredArray], int, int, int]], *parts: sp.csr_array) -> None:
    arrays, first, stop, offset = where.value
    for array, name in zip(arrays, ("indices", "data"), strict=True):
        values = np.concatenate([getattr(part, name) for part in parts])
        array[first:stop] = values[first - offset : stop - offset]
