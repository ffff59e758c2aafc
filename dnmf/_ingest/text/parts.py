"""Dividing a corpus into parts that workers can read by themselves."""

import codecs
from dataclasses import replace
from itertools import accumulate, pairwise

import numpy as np

from dnmf._ingest import parquet
from dnmf._ingest.corpora.finding import Member
from dnmf._ingest.corpora.options import TextOptions
from dnmf._ingest.corpora.reading import format_of
from dnmf._ingest.files import File
from dnmf._ingest.formats import is_named_compressed, text_format
from dnmf._store.paths import is_url, local_path

_PART_BYTES = (1 << 20, 32 << 20)  # larger parts repeat fewer terms, but need more memory
_LARGEST_PART_BYTES = 128 << 20  # whose counts a worker holds at once
_EXPANSION = 4  # of a compressed file
_PARTS_FOR_A_THREAD = 4


def divide(members: list[Member], options: TextOptions, threads: int) -> list[list[Member]]:
    """Divide a corpus into runs of files, of row groups and of ranges of lines.

    There are none unless there would be several, and each fits in memory.
    """
    total = sum(member.size for member in members)
    wanted = int(np.clip(total / (_PARTS_FOR_A_THREAD * threads), *_PART_BYTES))
    pieces = [each for member in members for each in _pieces(_absolute(member), options, wanted)]
    if len(pieces) < 2 or max(size for _, size in pieces) > _LARGEST_PART_BYTES:
        return []
    parts: list[list[Member]] = []
    filled = wanted
    for piece, size in pieces:
        if filled >= wanted or piece.byte_range:
            parts.append([])
            filled = 0
        parts[-1].append(piece)
        filled = wanted if piece.byte_range else filled + size  # a range is a part of its own
    return parts


def _pieces(member: Member, options: TextOptions, wanted: int) -> list[tuple[Member, int]]:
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


def _absolute(member: Member) -> Member:
    """The same file by its absolute path, since a worker has another working directory."""
    path = member.file.path
    if is_url(path):
        return member
    return replace(member, file=replace(member.file, path=str(local_path(path))))
