"""`vectorize` of a source that splits: the workers read it, keep the counts, and write the rows.

Only each part's ids and tally of terms come to the client. A lost worker's parts are counted
again, by Dask's own means.
"""

import logging
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import accumulate, pairwise
from typing import Any
from uuid import uuid4

import numpy as np
import scipy.sparse as sp
from distributed import Future
from numpy.typing import NDArray

from dnmf._engine.cluster.connection import Connection
from dnmf._engine.cluster.worker import Opaque
from dnmf._ingest import parquet
from dnmf._ingest.formats import text_format
from dnmf._ingest.text.analyzer import Analyzer
from dnmf._ingest.text.counting import Batch, Counts, Tally, count_terms, in_order
from dnmf._ingest.text.documents import TextOptions, read_files
from dnmf._ingest.text.finding import Member
from dnmf._ingest.text.weighting import Weighting
from dnmf._store.arrays import StoredArray
from dnmf._store.location import Location
from dnmf._store.matrices import MatrixWriter

log = logging.getLogger("dnmf")

_PART_BYTES = (1 << 20, 24 << 20)  # larger parts repeat fewer terms, but need more memory
_LARGEST_PART_BYTES = 96 << 20
_EXPANSION = 4  # of a compressed file
_CHUNKS_FOR_A_TASK = 4


def split(members: list[Member], options: TextOptions, threads: int) -> list[list[Member]]:
    """Divide a corpus into runs of files and row groups.

    There are none unless there would be several, and each fits in memory.
    """
    pieces = [piece for member in members for piece in _pieces(member, options)]
    if len(pieces) < 2 or max(size for _, size in pieces) > _LARGEST_PART_BYTES:
        return []
    wanted = np.clip(sum(size for _, size in pieces) / (4 * threads), *_PART_BYTES)
    parts = [list[Member]()]
    filled = 0
    for piece, size in pieces:
        if filled >= wanted:
            parts = [*parts, []]
            filled = 0
        parts[-1].append(piece)
        filled += size
    return parts


def _pieces(member: Member, options: TextOptions) -> list[tuple[Member, int]]:
    path = member.file.path
    if (options.format or text_format(path)) != "parquet" or not (
        groups := parquet.row_groups(member.file)
    ):
        is_packed = path.lower().endswith((".gz", ".bz2", ".xz", ".zst", ".zip"))
        return [(member, member.size * (_EXPANSION if is_packed else 1))]
    firsts = accumulate((rows for rows, _ in groups), initial=0)
    size = member.size // len(groups)
    return [
        (replace(member, groups=range(k, k + 1), first_row=first, size=size), nbytes)
        for k, (first, (_, nbytes)) in enumerate(zip(firsts, groups, strict=False))
    ]


@dataclass
class OnWorkers:
    """Reads, counts and writes a corpus on the workers of a cluster."""

    connection: Connection
    window: int  # of results on their way to the client

    def __post_init__(self) -> None:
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

    def can_read(self, parts: list[list[Member]]) -> bool:
        if not (found := self.all_see(_has_files, [parts[0][0], parts[-1][-1]])):
            log.warning("The workers do not see the files, so the client reads them.")
        return found

    def count(
        self, parts: list[list[Member]], options: TextOptions, analyzer: Analyzer
    ) -> Iterator[Tally]:
        def start(part: list[Member]) -> Future:
            self._counts.append(self._submit(_count, Opaque((part, options, analyzer))))
            return self._submit(Counts.tally, self._counts[-1])

        return map(self.connection.patient_result, in_order(start, parts, self.window))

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


def _count(work: Opaque[tuple[list[Member], TextOptions, Analyzer]]) -> Counts:
    members, options, analyzer = work.value
    return count_terms(analyzer, Batch(read_files(members, options)))


def _weigh(counts: Counts, weighting: Weighting) -> sp.csr_array:
    matrix = counts.matrix
    return weighting.rows(
        matrix.data, weighting.columns_of(counts.terms)[matrix.indices], matrix.indptr
    )


def _indptr(rows: sp.csr_array) -> NDArray:
    return rows.indptr


def _write(where: Opaque[tuple[list[StoredArray], int, int, int]], *parts: sp.csr_array) -> None:
    arrays, first, stop, offset = where.value
    for array, name in zip(arrays, ("indices", "data"), strict=True):
        values = np.concatenate([getattr(part, name) for part in parts])
        array[first:stop] = values[first - offset : stop - offset]
