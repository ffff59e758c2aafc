"""Merging a corpus's last small segments into one, so that many nights do not slow its reading."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np

from dnmf._matrix.base import WHOLE, BlockLimits, Matrix, Span
from dnmf._matrix.source import Source
from dnmf._store.corpus import COUNT, SeenFile, Segment, SegmentWriter
from dnmf._store.shelves import Bench
from dnmf._store.sparse_writing import RowPart, SparseRows
from dnmf._text.growing.seen_files import SeenFiles
from dnmf._workers.maps import Workers

_LEAST_MERGED = 8  # segments
_LARGE = 1 << 25  # entries: such a segment is read as quickly as a plain matrix, and stays
_BLOCK = BlockLimits(rows=1 << 16, nbytes=32 << 20, tasks=1)


def first_to_merge(segments: Sequence[Segment]) -> int | None:
    """The position from which the segments should become one, if there is any.

    A segment is merged only with later ones that together are as large. So it at least doubles, and
    each row is copied a logarithmic number of times.
    """
    first = None
    later = 0
    for position, segment in reversed(list(enumerate(segments))):
        size = segment.entries + segment.rows
        if size > _LARGE:
            break
        if size <= later and len(segments) - position >= _LEAST_MERGED:
            first = position
        later += size
    return first


def shares_of_rows(counts: Matrix, workers: Workers) -> list[tuple[Matrix, list[Span]]]:
    """The blocks of a matrix of counts, in a share for each task."""
    spans = list(pairwise(workers.run(partial(counts.cut, _BLOCK, 8), "cut")))
    shares = [spans[first:stop] for first, stop in workers.spans(len(spans))]
    return [(counts.part(own[0][0], own[-1][1]), own) for own in shares]


def rows_in_blocks(share: tuple[Matrix, list[Span]]) -> Iterator[Any]:
    """A share's counts as CSR arrays of some rows each."""
    counts, spans = share
    block: Any
    for block in counts.blocks(spans, np.dtype(float), WHOLE):
        yield block.as_stored().astype(COUNT)


def _entries_in(share: tuple[Matrix, list[Span]]) -> int:
    return sum(rows.nnz for rows in rows_in_blocks(share))


def copy_rows(counts: Source, writer: SegmentWriter, bench: Bench) -> None:
    """Have the workers write these rows, with their names and metadata."""
    shares = shares_of_rows(counts.matrix, bench.workers)
    entries = bench.workers.map(_entries_in, shares, name="measure rows")
    parts = [
        RowPart((matrix, spans), spans[-1][1] - spans[0][0], count)
        for (matrix, spans), count in zip(shares, entries, strict=True)
    ]
    writer.write_sparse(SparseRows(parts, rows_in_blocks, COUNT), bench)
    writer.set_axis("obs", counts.row_names, counts.labels[0])
    writer.set_metadata("obs", counts.table())
    writer.write_tables(counts.shape, bench.workers)


def merged_files(seen: SeenFiles, segments: Sequence[Segment], first: int) -> list[SeenFile]:
    """The current files of the segments from `first` on, with their rows in the merged one."""
    files = []
    shift = 0
    for segment, table in zip(segments[first:], seen.tables[first:], strict=True):
        for file in table:
            if seen.is_current(file):
                files.append(replace(file, first=file.first + shift, stop=file.stop + shift))
            else:
                shift -= file.stop - file.first
        shift += segment.rows
    return files
