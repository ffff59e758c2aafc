"""Texts in memory that a corpus has had before, as when a cell of a notebook is run again."""

import hashlib
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from dnmf._store.labels import is_count
from dnmf._text.reading.objects import read_objects
from dnmf._text.reading.options import TextOptions

Seen = Sequence[Any]  # the number of a source's documents, and their digest


def unseen(source: Any, options: TextOptions, earlier: Sequence[Seen]) -> tuple[Any, Seen | None]:
    """The source without its longest beginning that was an earlier source, and its own record.

    A source that can be read only once, or not by position, is given back whole.
    """
    is_pandas = hasattr(source, "iat")
    if isinstance(source, dict):
        source = list(source.items())
    elif not (is_pandas or isinstance(source, list | tuple | np.ndarray)):
        return source, None
    known = {count: {own for size, own in earlier if size == count} for count, _ in earlier}
    digest = hashlib.sha256()
    count = seen = 0
    for count, document in enumerate(_documents(source, options), 1):
        digest.update(document)
        if count in known and digest.hexdigest() in known[count]:
            seen = count
    rest = source.iloc[seen:] if is_pandas else source[seen:]
    if is_pandas and source.index.name is None and is_count(source.index):
        rest = rest.reset_index(drop=True)  # so that its rows still have no names
    return rest, (count, digest.hexdigest()) if count > seen else None


def _documents(source: Any, options: TextOptions) -> Iterator[bytes]:
    for block in read_objects(source, options):
        for pair in zip(block.rows.own_ids, block.texts.contents(), strict=True):
            yield repr(pair).encode()
