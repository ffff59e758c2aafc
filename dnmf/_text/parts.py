"""A corpus in parts that workers read and count by themselves.

A worker streams its part, whatever the size, and puts the runs on the shelf. So a worker that is
lost costs only the part that it was at.
"""

import codecs
import logging
from collections.abc import Callable, Generator, Iterable
from contextlib import closing
from dataclasses import dataclass, replace
from functools import partial
from itertools import accumulate, pairwise
from operator import attrgetter
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from dnmf._files import parquet
from dnmf._files.files import File
from dnmf._files.formats import is_named_compressed, text_format
from dnmf._store.crew import side_by_side
from dnmf._store.paths import is_url, local_path
from dnmf._store.shelves import Shelf
from dnmf._text.counting import Counter, batched
from dnmf._text.notes import ReadingNotes
from dnmf._text.reading.documents import TextBlock
from dnmf._text.reading.files import format_of, read_files
from dnmf._text.reading.finding import CorpusFile
from dnmf._text.reading.objects import read_objects
from dnmf._text.reading.options import TextOptions
from dnmf._text.runs import Run, RunWriter

if TYPE_CHECKING:
    from dnmf._workers.cluster import Cluster

log = logging.getLogger("dnmf")

_PART_BYTES = (1 << 20, 256 << 20)  # each part costs the client a task, and a loss repeats one
_EXPANSION = 4  # of a compressed file
_PARTS_FOR_A_THREAD = 4
_LONG_SHARE = 2  # times a thread's even share of the corpus


class Part(NamedTuple):
    """Some files, row groups or a range of lines, with about their bytes of text."""

    files: list[CorpusFile]
    text_bytes: int


def divide(
    members: list[CorpusFile], options: TextOptions, threads: int, warns: bool = True
) -> list[Part]:
    """Divide a corpus into runs of files, of row groups and of ranges of lines."""
    total = sum(map(_text_bytes, members))
    wanted = int(np.clip(total / (_PARTS_FOR_A_THREAD * threads), *_PART_BYTES))
    members = list(map(_absolute, members))
    large = [member for member in members if _text_bytes(member) > wanted]
    # This reads their first bytes, or their footers.
    cut = iter(side_by_side(partial(_pieces, options=options, wanted=wanted), large))
    parts: list[Part] = []
    is_open = False
    for member in members:
        size = _text_bytes(member)
        for piece, nbytes in next(cut) if size > wanted else [(member, size)]:
            if is_open and not piece.byte_range and parts[-1].text_bytes + nbytes / 2 <= wanted:
                parts[-1].files.append(piece)
                parts[-1] = Part(parts[-1].files, parts[-1].text_bytes + nbytes)
            else:
                parts.append(Part([piece], nbytes))
            is_open = not piece.byte_range  # a range is a part of its own
    longest = max(parts, key=attrgetter("text_bytes"))
    if warns and longest.text_bytes > max(_LONG_SHARE * total / threads, _PART_BYTES[1]):
        log.warning(
            "%s cannot be divided, so one worker reads all of it. Smaller shards would be faster.",
            longest.files[0].file,
        )
    return parts


def _text_bytes(member: CorpusFile) -> int:
    is_packed = is_named_compressed(member.file.path) or text_format(member.file.path) == "parquet"
    return member.size * (_EXPANSION if is_packed else 1)


def _pieces(member: CorpusFile, options: TextOptions, wanted: int) -> list[tuple[CorpusFile, int]]:
    """The least that can be read by itself, each with about its bytes of text."""
    file = member.file
    kind = format_of(member, options)
    if kind == "parquet" and (groups := parquet.row_groups(file)):
        firsts = accumulate((rows for rows, _ in groups), initial=0)
        member = replace(member, format=kind, size=member.size // len(groups))
        return [
            (replace(member, groups=range(k, k + 1), first_row=first), nbytes)
            for k, (first, (_, nbytes)) in enumerate(zip(firsts, groups, strict=False))
        ]
    if kind in ("jsonl", "lines") and _is_plain_utf8(file):
        edges = np.linspace(0, member.size, -(-member.size // wanted) + 1, dtype=np.int64).tolist()
        return [
            (
                replace(member, format=kind, byte_range=(start, stop), size=stop - start),
                stop - start,
            )
            for start, stop in pairwise(edges)
        ]
    return [(member, _text_bytes(member))]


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


def are_seen(parts: list[Part], cluster: "Cluster") -> bool:
    """Whether all workers see the files, going by the first and the last."""
    return cluster.all_say(_has_files, [parts[0].files[0], parts[-1].files[-1]])


def _has_files(members: list[CorpusFile]) -> bool:
    try:
        return all(member.file.ask(lambda system, path: system.isfile(path)) for member in members)
    except OSError:
        return False


@dataclass(frozen=True)
class CountedPart:
    """What the client learns of a part."""

    runs: list[Run]
    notes: ReadingNotes
    last_line: int  # that was read, counted from the start of the part's range


@dataclass(frozen=True)
class PartCounter:
    """Reads and counts one part, in a worker's task."""

    counter: Counter
    options: TextOptions
    shelf: Shelf
    budget: int
    index: Any  # as `index_of` gives it

    def of_files(self, files: list[CorpusFile]) -> CountedPart:
        notes = ReadingNotes()
        return self._counted(read_files(files, self.options, notes.empty_files), notes)

    def of_partition(self, partition: Any) -> CountedPart:
        return self._counted(read_objects(partition, self.options), ReadingNotes())

    def _counted(self, blocks: Iterable[TextBlock], notes: ReadingNotes) -> CountedPart:
        writer = RunWriter(self.shelf, self.budget, self.index)
        last_line = 0
        for counts in map(self.counter, batched(blocks)):
            writer.add(counts)
            for rows in counts.rows:
                notes.include(ReadingNotes.of(rows))
                last_line = rows.places.last if rows.places else last_line
        return CountedPart(writer.finish(), notes, last_line)


def count_parts(
    parts: list[Part], counter: PartCounter, cluster: "Cluster", advance: Callable[[int], None]
) -> Generator[CountedPart, None, None]:
    """Have the workers count these parts, and give them in their order.

    Parts that are far longer than the others begin first, or all would wait for them at the end.
    """
    usual = np.median([part.text_bytes for part in parts])
    order = sorted(range(len(parts)), key=lambda at: -(parts[at].text_bytes // (2 * usual + 1)))
    waiting: dict[int, CountedPart] = {}
    turn = lines = 0  # `lines` are those of a file before the range that comes next
    with closing(
        cluster.map(counter.of_files, [parts[at].files for at in order], name="count")
    ) as counted:
        for at, found in zip(order, counted, strict=True):
            advance(sum(member.size for member in parts[at].files))
            waiting[at] = found
            while turn in waiting:
                part = waiting.pop(turn)
                byte_range = parts[turn].files[0].byte_range
                before = lines if byte_range and byte_range[0] else 0
                yield replace(part, runs=[replace(run, lines_before=before) for run in part.runs])
                lines = before + part.last_line
                turn += 1
