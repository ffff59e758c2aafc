"""The stages between reading and splitting, each of which takes some documents and gives them back.

They run wherever the documents are counted: on a thread, in a process or on a worker.

A further stage is a class here and a line in `stages_for`. If it changes the texts, its setting is
a field of `Analyzer`. A store then records it, `like` and `transform` repeat it, and a corpus that
grows refuses another value. Users reach the setting by an argument in `_api/vectorize.py`, and by
that argument's flag.
"""

import html
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from dnmf._errors import InputError
from dnmf._metadata.names import EXCERPT
from dnmf._text.analyzer import Analyzer
from dnmf._text.kernels.markup import INLINE, find_markup
from dnmf._text.reading.documents import Documents
from dnmf._text.strings import Strings, TermTable, offsets_of, spans_between

Stage = Callable[[Documents], Documents]

_BYTES_FOR_A_PIECE = 32  # of markup, as a first guess


def stages_for(analyzer: Analyzer, excerpts: int) -> tuple[Stage, ...]:
    """The stages that these settings ask for, in the order in which they run."""
    stages: list[Stage] = []
    if analyzer.strip_markup:
        stages.append(strip_markup)
    if excerpts:
        stages.append(KeepExcerpts(excerpts))
    return tuple(stages)


@dataclass(frozen=True)
class KeepExcerpts:
    """Adds the beginning of each document to its metadata."""

    characters: int

    def __call__(self, documents: Documents) -> Documents:
        from dnmf._metadata.columns import of_arrow  # and with it pyarrow

        rows = documents.rows
        if EXCERPT in rows.metadata:
            raise InputError(f"Both metadata and excerpts give a column {EXCERPT!r}. Drop one.")
        column = of_arrow(documents.texts.excerpts(self.characters))
        return replace(documents, rows=replace(rows, metadata=rows.metadata | {EXCERPT: column}))


def strip_markup(documents: Documents) -> Documents:
    """Decode entities, and take out tags, URLs and mail addresses. A list of terms is left."""
    texts = documents.texts.strings
    ends = np.empty(len(texts), np.int64)
    found = np.empty((len(texts.data) // _BYTES_FOR_A_PIECE, 4), np.int64)
    while (count := find_markup(texts.data, texts.spans, found, ends)) > len(found):
        found = np.empty((count, 4), np.int64)
    if not count:
        return documents
    names = TermTable()
    numbers = names.add(Strings(texts.data, np.ascontiguousarray(found[:count, 2:])))
    replacements = Strings.of(list(map(_replacement, names.terms().tolist())))
    stripped = _with_replaced(texts, found[:count, :2], replacements[numbers], np.r_[0, ends])
    return replace(documents, texts=replace(documents.texts, strings=stripped))


def _replacement(name: str) -> str:
    if name.startswith("&"):
        return html.unescape(name)
    # Links that follow each other, as in a menu, are set apart by their style alone.
    return "" if name.lstrip("</").lower() in INLINE - {"a", "span"} else " "


def _with_replaced(texts: Strings, old: NDArray, new: Strings, firsts: NDArray) -> Strings:
    """The texts with new strings in place of some spans. `firsts` has each text's first span."""
    # A text's pieces are what lies around its spans, and the new strings in their places.
    first_pieces = 2 * firsts + np.arange(len(firsts))
    of_new = 2 * np.arange(len(old)) + np.repeat(np.arange(len(texts)), np.diff(firsts)) + 1
    spans = np.empty((first_pieces[-1], 2), np.int64)
    spans[first_pieces[:-1], 0], spans[first_pieces[1:] - 1, 1] = texts.spans.T
    spans[of_new - 1, 1], spans[of_new + 1, 0] = old.T
    spans[of_new] = new.spans + len(texts.data)
    pieces = Strings(np.concatenate([texts.data, new.data]), spans).compact()
    return Strings(pieces.data, spans_between(offsets_of(pieces.lengths)[first_pieces]))
