"""Each document's largest topics, as a long table that is made some rows at a time."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from dnmf._checks import check_integer
from dnmf._errors import InputError
from dnmf._files.exports import ExportTable, free_name
from dnmf._kernels.leading import leading_in_rows
from dnmf._matrix.factors import named_slabs
from dnmf._metadata.column_types import DATE
from dnmf._metadata.date_reading import DateReader
from dnmf._metadata.date_settings import DateSettings
from dnmf._metadata.profiles import ColumnReading
from dnmf._metadata.tables import Table
from dnmf._results.record import Factorization
from dnmf._store.lazy import part_of
from dnmf._text.strings import Strings
from dnmf._topics.documents import named_columns
from dnmf._topics.fitted_matrix import MatrixArguments, open_fitted
from dnmf._topics.shares import ShareScale, Slab
from dnmf._types import Array, Names

COLUMNS = ("document", "topic", "name", "rank", "share")
_ROWS_AT_ONCE = 1 << 16  # of the table, which may repeat long values of metadata


@dataclass(frozen=True)
class Assignments:
    """A `LongTable`, whose length and spans are those of W."""

    W: Array
    documents: Names  # or None, for their numbers
    are_integers: bool  # whether those names spell the user's integers
    scale: ShareScale
    ids: NDArray
    names: list[str]
    k: int
    metadata: Table | None = None
    columns: tuple[tuple[str, str], ...] = ()  # of the metadata: as asked for, and as it has them
    dates: dict[str, DateReader] = field(default_factory=dict)  # of the columns that had that type
    span: tuple[int, int | None] = (0, None)

    @property
    def readers(self) -> list[Any]:
        return [self.W, self.documents, self.metadata]

    def __len__(self) -> int:
        return len(self.W)

    def rows(self, first: int, stop: int) -> "Assignments":
        W, documents = (part_of(each, first, stop) for each in (self.W, self.documents))
        metadata = self.metadata and self.metadata.part(first, stop)
        return replace(self, W=W, documents=documents, metadata=metadata, span=(first, stop))

    def __iter__(self) -> Iterator[ExportTable]:
        names = Strings.of(self.names).to_arrow().cast(pa.string())
        values = {asked: _Values(self._parts_of(name)) for asked, name in self.columns}
        step = max(_ROWS_AT_ONCE // min(self.k, len(self.ids)), 1)
        for first, rows, documents in named_slabs(self.W, self.documents, *self.span):
            places, shares = leading_in_rows(Slab(first, rows, self.scale).shares, self.k)
            called = self._called(documents, first, len(rows))
            for top in range(0, len(rows), step):
                own = slice(top, top + step)
                lines, ranks = np.nonzero(shares[own])
                topics = places[own][lines, ranks]
                of_rows = called[own].take(lines), self.ids[topics], names.take(topics), ranks + 1
                table = ExportTable(
                    zip(COLUMNS, (*of_rows, shares[own][lines, ranks]), strict=True)
                )
                for name, column in values.items():
                    table[free_name(name, table)] = column.next(len(shares[own])).take(lines)
                yield table

    def _parts_of(self, name: str) -> Iterator[pa.Array]:
        """A store holds dates as text, on which SQL's functions for dates would fail."""
        assert self.metadata
        reader = self.dates.get(name)
        for part in self.metadata.parts(name, *self.span):
            yield pa.array(reader.clocks(part), from_pandas=True) if reader else part

    def _called(self, documents: NDArray | None, first: int, count: int) -> pa.Array:
        if documents is None:
            return pa.array(np.arange(first, first + count))
        return pa.array(documents.astype(np.int64) if self.are_integers else documents)


class _Values:
    """A column that comes in parts, and is taken in runs of other lengths."""

    def __init__(self, parts: Iterator[pa.Array]) -> None:
        self._parts = parts
        self._waiting: list[pa.Array] = []

    def next(self, count: int) -> pa.ChunkedArray:
        while sum(map(len, self._waiting)) < count:
            self._waiting.append(next(self._parts))
        held = pa.chunked_array(self._waiting)
        self._waiting = held[count:].chunks
        return held[:count]


@contextmanager
def assignments_of(
    topics: Factorization, k: int, metadata: Any, reading: MatrixArguments
) -> Iterator[Assignments]:
    """The table of these topics. V is opened only for its metadata, and stays open meanwhile."""
    labels = topics.labels[0]
    levels = labels.about.get("levels", []) if labels and labels.values is None else []
    table = Assignments(
        topics.W,
        topics.row_names,
        are_integers=[level.get("dtype", "")[:3] for level in levels] == ["int"],
        scale=ShareScale.of(topics),
        ids=topics.ids,
        names=topics.names,
        k=check_integer("k", k),
    )
    if not metadata:
        if reading.V is not None:
            raise InputError("V (--matrix) is read only for metadata. Name some, or leave V out.")
        yield table
        return
    with open_fitted(topics, reading) as V:
        columns = tuple((name, V.metadata.find(name)) for name in named_columns(metadata, V))
        # The table's parts know only the types that have been asked for.
        dated = [name for _, name in columns if V.metadata.type_of(name).kind == DATE]
        V.confirm()
        profiles = ColumnReading(DateSettings(), V.crew.for_reading).profiles(V.metadata, dated)
        dates = {name: profile.date_reader for name, profile in profiles.items()}
        table = replace(table, W=V.W, documents=V.row_names, metadata=V.metadata, columns=columns)
        yield replace(
            table, dates=dates, are_integers=table.are_integers or topics.row_names is None
        )
