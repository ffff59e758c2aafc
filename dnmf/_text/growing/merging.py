"""Merging a corpus's last small segments into one, so that many nights do not slow its reading."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import pairwise
from typing import Any

import numpy as np

from dnmf._matrix.base import WHOLE, BlockLimits, Matrix
from dnmf._matrix.source import Source
from dnmf._store.corpus import COUNT, SeenFile, Segment, SegmentWriter
from dnmf._store.location import Location
from dnmf._text.growing.seen_files import SeenFiles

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


def rows_in_blocks(counts: Matrix) -> Iterator[Any]:
    """A matrix of counts as CSR arrays of some rows each."""
    block: Any
    for block in counts.blocks(pairwise(counts.cut(_BLOCK, 8)), np.dtype(float), WHOLE):
        yield block.as_stored().astype(COUNT)


def copy_rows(counts: Source, segment: Location) -> int:
    """Write these rows with their names and metadata, and give their number of entries."""
    writer = SegmentWriter(segment)
    if (names := counts.row_names) is not None:
        writer.names["obs"].extend(names)
        writer.add_labels("obs", counts.labels[0])
    writer.set_metadata("obs", counts.table())
    for rows in rows_in_blocks(counts.matrix):
        writer.add_sparse(rows)
    writer.finish(counts.shape)
    return writer.entries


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
