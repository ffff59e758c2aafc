"""The stages between reading and splitting, each of which takes some documents and gives them back.

They run wherever the documents are counted: on a thread, in a process or on a worker.

A further stage is a class here and a line in `stages_for`. If it changes the texts, its setting is
a field of `Analyzer`. A store then records it, `like` and `transform` repeat it, and a corpus that
grows refuses another value. Users reach the setting by an argument in `_api/vectorize.py`, and by
that argument's flag.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

from dnmf._errors import InputError
from dnmf._metadata.columns import of_arrow
from dnmf._metadata.names import EXCERPT
from dnmf._text.analyzer import Analyzer
from dnmf._text.reading.documents import Documents

Stage = Callable[[Documents], Documents]


def stages_for(analyzer: Analyzer, excerpts: int) -> tuple[Stage, ...]:
    """The stages that these settings ask for, in the order in which they run."""
    stages: list[Stage] = []
    if excerpts:
        stages.append(KeepExcerpts(excerpts))
    return tuple(stages)


@dataclass(frozen=True)
class KeepExcerpts:
    """Adds the beginning of each document to its metadata."""

    characters: int

    def __call__(self, documents: Documents) -> Documents:
        rows = documents.rows
        if EXCERPT in rows.metadata:
            raise InputError(f"Both metadata and excerpts give a column {EXCERPT!r}. Drop one.")
        column = of_arrow(documents.texts.excerpts(self.characters))
        return replace(documents, rows=replace(rows, metadata=rows.metadata | {EXCERPT: column}))
