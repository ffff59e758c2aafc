"""A corpus in parts that the workers read, count, keep and write by themselves.

Only each part's ids, metadata and tally of terms come to the client. If a worker is lost, its parts
are read and counted again.
"""

import codecs
import logging
from collections import deque
from collections.abc import Generator, Iterable, Iterator
from contextlib import closing
from dataclasses import dataclass, replace
from functools import partial
from itertools import accumulate, islice, pairwise
from operator import attrgetter
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from dnmf._files import parquet
from dnmf._files.files import File
from dnmf._files.formats import is_named_compressed, text_format
from dnmf._store.arrays import StoredArray
from dnmf._store.location import Location
from dnmf._store.matrices import MatrixWriter
from dnmf._store.paths import is_url, local_path
from dnmf._text.counting import Counter, Tally, batched
from dnmf._text.reading.documents import DocumentInfo, TextBlock
from dnmf._text.reading.files import format_of, read_files
from dnmf._text.reading.finding import CorpusFile
from dnmf._text.reading.objects import read_objects
from dnmf._text.reading.options import TextOptions
from dnmf._text.vocabulary import RunningTally, TermColumns
from dnmf._workers.cluster import Cluster
from dnmf._workers.connection import Connection

log = logging.getLogger("dnmf")

_PART_BYTES = (1 << 20, 32 << 20)  # larger parts repeat fewer terms, but need more memory
_LARGEST_PART_BYTES = 128 << 20  # whose counts a worker holds at once
_EXPANSION = 4  # of a compressed file
_PARTS_FOR_A_THREAD = 4

_CHUNKS_FOR_A_TASK = 4
_MOST_WORKERS = 100  # to ask of an adaptive cluster


def _divide(
    members: list[CorpusFile], options: TextOptions, threads: int
) -> list[list[CorpusFile]]:
    """Divide a corpus into runs of files, of row groups and of ranges of lines.

    There are none unless there would be several, and each fits in memory.
    """
    total = sum(member.size for member in members)
    wanted = int(np.clip(total / (_PARTS_FOR_A_THREAD * threads), *_PART_BYTES))
    pieces = [each for member in members for each in _pieces(_absolute(member), options, wanted)]
    if len(pieces) < 2 or max(size for _, size in pieces) > _LARGEST_PART_BYTES:
        return []
    parts: list[list[CorpusFile]] = []
    filled = wanted
    for piece, size in pieces:
        if filled >= wanted or piece.byte_range:
            parts.append([])
            filled = 0
        parts[-1].append(piece)
        filled = wanted if piece.byte_range else filled + size  # a range is a part of its own
    return parts


def _pieces(member: CorpusFile, options: TextOptions, wanted: int) -> list[tuple[CorpusFile, int]]:
    """The least that can be read by itself, each with about its bytes of text."""
    file = member.file
    is_large = member.size > wanted
    kind = format_of(member, options) if is_large else options.format or text_format(file.path)
    if kind == "parquet" and (groups := parquet.row_groups(file)):
        firsts = accumulate((rows for rows, _ in groups), initial=0)
        member = replace(member, format=kind, size=member.size // len(groups))
        return [
            (replace(member, groups=range(k, k + 1), first_row=first), nbytes)
            for k, (first, (_, nbytes)) in enumerate(zip(firsts, groups, strict=False))
        ]
    if is_large and kind in ("jsonl", "lines") and _is_plain_utf8(file):
        edges = np.linspace(0, member.size, -(-member.size // wanted) + 1, dtype=np.int64).tolist()
        return [
            (
                replace(member, format=kind, byte_range=(start, stop), size=stop - start),
                stop - start,
            )
            for start, stop in pairwise(edges)
        ]
    return [(member, member.size * (_EXPANSION if is_named_compressed(file.path) else 1))]


def _is_plain_utf8(file: File) -> bool:
    """Whether the file begins as UTF-8 with line feeds, which can be read from any byte on."""
    if file.is_compressed():
        return False
    head = file.head()
    try:
        codecs.utf_8_decode(head)
    except UnicodeDecodeError:
        return False
    is_utf8 = codecs.lookup(file.encoding_of(head)).name.startswith("utf-8")
    return is_utf8 and (b"\n" in head or b"\r" not in head)


def _absolute(member: CorpusFile) -> CorpusFile:
    """The same file by its absolute path, since a worker has another working directory."""
    path = member.file.path
    if is_url(path):
        return member
    return replace(member, file=replace(member.file, path=str(local_path(path))))


@dataclass(frozen=True)
class Summary:
    """What the client needs of a part."""

    rows: list[DocumentInfo]
    tally: Tally
    empty_files: list[str]
    bytes_read: int


@dataclass(frozen=True)
class _PartCounts:
    """A part's batches, as its worker keeps them."""

    summary: Summary
    batches: list[tuple[sp.csr_array, NDArray]]  # with each column's number among the part's terms

    def __sizeof__(self) -> int:
        entries = sum(8 * each.nnz + 100 * each.shape[0] + at.nbytes for each, at in self.batches)
        return entries + 2 * self.summary.tally.terms.nbytes


class CountsOnWorkers:
    """Has the workers of a cluster read, count, keep and write a corpus."""

    def __init__(self, connection: Connection, counter: Counter) -> None:
        self.cluster = Cluster(connection)
        self._counter = counter
        self._kept: deque[Any] = deque()  # a handle on the counts of each part

    @property
    def has_counts(self) -> bool:
        return bool(self._kept)

    def close(self) -> None:
        while self._kept:
            self._kept.pop().release()

    def divide(self, files: list[CorpusFile], options: TextOptions) -> list[list[CorpusFile]]:
        """The parts for the workers to read. There are none if the client must read."""
        parts = _divide(files, options, self.cluster.threads)
        if not parts:
            return []
        if not self.cluster.all_say(_has_files, [parts[0][0], parts[-1][-1]]):
            log.warning("The workers do not see the files, so the client reads them.")
            return []
        # What reading has to tell the user would otherwise stay in a worker's log.
        for block in islice(read_files(parts[0][:1], options, []), 1):
            block.parse()
        return parts

    def count(self, parts: list[Any], options: TextOptions) -> Generator[Summary, None, None]:
        """Count lists of files, or the delayed partitions of a Dask collection."""
        cluster = self.cluster
        are_files = all(isinstance(part, list) for part in parts)
        count = partial(_count_files if are_files else _count_objects, self._counter, options)
        given = parts if are_files else map(cluster.computed, parts)
        lines = 0  # of a file, before the range that comes next
        with (
            cluster.connection.asking_for(min(len(parts), _MOST_WORKERS)),
            closing(cluster.map(count, given, name="count", keep=True)) as counts,
            closing(cluster.map(_summary, self._keeping(counts), name="summary")) as summaries,
        ):
            for part, summary in zip(parts, summaries, strict=True):
                if are_files and part[0].byte_range:
                    summary, lines = _after(lines if part[0].byte_range[0] else 0, summary)
                yield summary

    def _keeping(self, handles: Iterable[Any]) -> Iterator[Any]:
        for handle in handles:
            self._kept.append(handle)
            yield handle

    def write(self, columns: TermColumns, writer: MatrixWriter) -> None:
        """Weigh the counts, and have each task write whole chunks of the matrix's entries."""
        cluster = self.cluster
        counts = (self._kept.popleft() for _ in range(len(self._kept)))  # each is freed in turn
        weigh = partial(_weigh, columns)
        if not cluster.all_say(_has_store, writer.location):
            log.warning("The workers do not see the target, so the client writes it.")
            for rows in cluster.map(weigh, counts, name="weigh"):
                writer.add_sparse(rows)
            return
        parts = list(cluster.map(weigh, counts, name="weigh", keep=True))
        edges = [0]  # the first entry of each part, and the number of all
        for indptr in cluster.map(attrgetter("indptr"), parts, name="indptr"):
            writer.add_pointers(indptr)
            edges.append(edges[-1] + int(indptr[-1]))
        arrays = writer.create_entries(edges[-1], columns.dtype)
        step = _CHUNKS_FOR_A_TASK * max(array.chunks[0] for array in arrays)
        writes = []
        for first, stop in pairwise([*range(0, edges[-1], step), edges[-1]]):
            low = np.searchsorted(edges, first, "right") - 1
            high = np.searchsorted(edges, stop)
            writes.append((first, stop, edges[low], *parts[low:high]))
        list(cluster.map(partial(_write, arrays), writes, name="write"))


def _has_files(members: list[CorpusFile]) -> bool:
    return all(member.file.ask(lambda system, path: system.isfile(path)) for member in members)


def _has_store(location: Location) -> bool:
    return location.find() is not None


def _after(lines: int, summary: Summary) -> tuple[Summary, int]:
    """Number a range's lines from the start of its file, and tell the number of the last."""
    places = [each.places.after(lines) for each in summary.rows if each.places]
    rows = [replace(each, places=own) for each, own in zip(summary.rows, places, strict=True)]
    return replace(summary, rows=rows), places[-1].last if places else lines


def _count_files(counter: Counter, options: TextOptions, files: list[CorpusFile]) -> _PartCounts:
    empty_files: list[str] = []
    blocks = read_files(files, options, empty_files)
    return _count(blocks, counter, empty_files, sum(member.size for member in files))


def _count_objects(counter: Counter, options: TextOptions, partition: Any) -> _PartCounts:
    return _count(read_objects(partition, options), counter, [], 0)


def _count(
    blocks: Iterable[TextBlock], counter: Counter, empty_files: list[str], nbytes: int
) -> _PartCounts:
    total = RunningTally()
    rows = []
    batches = []
    for counts in map(counter, batched(blocks)):
        rows += counts.rows
        batches.append((counts.matrix, total.add(counts.tally)))
    return _PartCounts(Summary(rows, total.tally(), empty_files, nbytes), batches)


def _summary(part: _PartCounts) -> Summary:
    return part.summary


def _weigh(columns: TermColumns, part: _PartCounts) -> sp.csr_array:
    column_of = columns.columns_of(part.summary.tally.terms)
    rows = [columns.rows(counts, column_of[numbers]) for counts, numbers in part.batches]
    none = sp.csr_array((0, columns.width), dtype=columns.dtype)
    return sp.vstack([none, *rows], format="csr")


def _write(arrays: list[StoredArray], write: tuple) -> None:
    """Write the entries from `first` to `stop`, out of parts that begin at the entry `offset`."""
    first, stop, offset, *parts = write
    for array, name in zip(arrays, ("indices", "data"), strict=True):
        values = np.concatenate([getattr(part, name) for part in parts])
        array[first:stop] = values[first - offset : stop - offset]
