"""Writing a matrix as an AnnData store."""

from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from dnmf._errors import InputError
from dnmf._store.appending import Appender, encoding, encoding_of_array
from dnmf._store.arrays import CHUNK_BYTES, FORMAT, StoredArray, create_array, create_group
from dnmf._store.frequencies import Frequencies
from dnmf._store.labels import Labels
from dnmf._store.location import Location
from dnmf._store.names import NAMES_PER_CHUNK, NameAppender
from dnmf._store.preparation import PREPARED, Preparation
from dnmf._types import Json

if TYPE_CHECKING:
    from dnmf._metadata.columns import Columns
    from dnmf._metadata.tables import Table
    from dnmf._store.table_writing import Spool

_MOST_COLUMNS_SUMMED = 1 << 22  # beyond this, the frequencies would outweigh the rows in memory
_MOST_NARROW_ENTRIES = np.iinfo(np.int32).max


class MatrixWriter:
    """Takes X as CSR rows or as dense strips, and names for its rows and columns."""

    kind = "matrix"
    tables: tuple[str, ...] = ("obs", "var")
    sums_frequencies = True
    stays_open = False  # whether later rows may change the types of its metadata

    def __init__(self, location: Location) -> None:
        self.location = location
        self.names = {table: self._new_names(table, "_index") for table in self.tables}
        self._metadata: dict[str, Table] = {}
        self._spools: dict[str, Spool] = {}
        self._rows_of_metadata = dict.fromkeys(self.tables, 0)
        self._about_labels: dict[str, Json | None] = {}
        self._label_values: dict[str, NameAppender] = {}
        self._own_columns: list[str] = []  # of `var`
        self.empty_rows = 0  # of a sparse X
        self._frequencies: Frequencies | None = None
        self._parts: list[Appender] = []
        self._entries: int | None = None  # of a sparse X
        for table in self.names:
            self._describe_table(table, [])

    @property
    def entries(self) -> int:
        """How many a sparse X has so far."""
        return self._entries or 0

    def _new_names(self, table: str, name: str) -> NameAppender:
        return NameAppender(self.location / table / name, encoding_of_array(str))

    def add_metadata(self, table: str, columns: "Columns", count: int) -> None:
        """Add the next `count` lines. They are missing in any column that is not given."""
        if columns:
            from dnmf._store.table_writing import Spool

            if table not in self._spools:
                self._spools[table] = self._metadata[table] = Spool()
            self._spools[table].add(self._rows_of_metadata[table], columns)
        self._rows_of_metadata[table] += count

    def set_metadata(self, table: str, metadata: "Table") -> None:
        """Take the metadata of all lines, which is read when the matrix is finished."""
        self._metadata[table] = metadata

    def _write_metadata(self, table: str, count: int) -> Json:
        """Write a table's columns, and give their entries in the manifest."""
        about: Json = {}
        if spool := self._spools.get(table):
            spool.length = count
        if (metadata := self._metadata.get(table)) and metadata.names:
            from dnmf._store.table_writing import write_table

            about = write_table(self.location / table, metadata, self.stays_open)
        if spool:
            spool.close()
        own = self._own_columns if table == "var" else []
        self._describe_table(table, [*own, *about.get("columns", ())])
        return {f"{table}_{key}": value for key, value in about.items()}

    def _describe_table(self, table: str, columns: list[str]) -> None:
        described = {**encoding("dataframe", "0.2.0"), "_index": "_index", "column-order": columns}
        create_group(self.location / table, described)

    def add_labels(self, table: str, labels: Labels | None) -> None:
        """Add the labels of the next names.

        Unless all runs of names agree in type, they stay text.
        """
        about = {**labels.about, "has_values": labels.values is not None} if labels else None
        if self._about_labels.setdefault(table, about) != about:
            self._about_labels[table] = None
        if labels and labels.values is not None and self._about_labels[table]:
            values = self._label_values.setdefault(table, self._new_names(table, "_values"))
            values.extend(labels.values)

    def set_frequencies(self, frequencies: Frequencies) -> None:
        """Take the frequencies of all of X, which then need not be summed as it is written."""
        self._frequencies = frequencies
        self.sums_frequencies = False

    def _add_frequencies(self, lines: Any, by_columns: bool = False) -> None:
        if self.sums_frequencies and lines.shape[1] <= _MOST_COLUMNS_SUMMED:
            more = Frequencies.of(lines, by_columns)
            so_far = self._frequencies
            self._frequencies = so_far.joined(more, by_columns) if so_far else more

    def add_sparse(self, rows: Any) -> None:
        self._add_frequencies(rows)
        self.add_pointers(rows.indptr)
        if len(self._parts) == 1:
            types = {"indices": self._index_type, "data": rows.dtype}
            self._parts += [Appender(self.location / "X" / n, kind) for n, kind in types.items()]
        self._parts[1].extend(rows.indices)
        self._parts[2].extend(rows.data)

    @property
    def _index_type(self) -> np.dtype:
        """The type of both `indptr` and `indices`, since SciPy's routines fail on two types."""
        return np.dtype(np.int32 if self.entries <= _MOST_NARROW_ENTRIES else np.int64)

    def add_pointers(self, indptr: NDArray) -> None:
        if self._entries is None:
            create_group(self.location / "X")
            self._parts = [Appender(self.location / "X/indptr", self._index_type)]
            self._entries = 0
            self._parts[0].extend([0])
        pointers = indptr[1:].astype(np.int64) + self._entries
        type_so_far = self._index_type
        self._entries += int(indptr[-1])
        if self._index_type != type_so_far:
            for part in self._parts[:2]:
                part.widen(self._index_type)
        self._parts[0].extend(pointers)
        self.empty_rows += int(np.count_nonzero(np.diff(indptr) == 0))

    def create_entries(self, count: int, dtype: np.dtype) -> list[StoredArray]:
        """Create `indices` and `data`, for other processes to fill."""
        types = {"indices": self._index_type, "data": dtype}
        attributes = encoding("array", "0.2.0")
        return [
            create_array(
                self.location / "X" / name,
                [count],
                [min(CHUNK_BYTES // kind.itemsize, count)],
                kind,
                None,
                attributes,
            )
            for name, kind in types.items()
        ]

    def add_dense(self, lines: NDArray, by_columns: bool) -> None:
        """Add rows of X, or with `by_columns` rows of its transpose."""
        self._add_frequencies(lines, by_columns)
        if not self._parts:
            self._parts = [Appender(self.location / "X", lines.dtype, lines.shape[1], by_columns)]
        self._parts[0].extend(lines)

    def add_column(self, name: str, values: NDArray) -> None:
        """Add to `var` one number for each column of X."""
        column = Appender(self.location / "var" / name, values.dtype)
        column.extend(values)
        column.close()
        self._own_columns.append(name)

    def add_preparation(self, preparation: Preparation) -> Json:
        """Write what `prepare` did to X, and give the manifest's entry."""
        create_group(self.location / "var" / PREPARED)
        return preparation.write(self.location / "var" / PREPARED)

    def finish(self, shape: tuple[int, int], **about: Any) -> None:
        unnamed = [table for table, names in self.names.items() if not names.length]
        for (table, names), count in zip(self.names.items(), shape, strict=False):
            for first in range(0, count if table in unnamed else 0, NAMES_PER_CHUNK):
                names.extend(list(map(str, range(first, min(first + NAMES_PER_CHUNK, count)))))
            if names.length != count:
                kind = "rows" if table == "obs" else "columns"
                raise InputError(f"There are {names.length} names for {count} {kind}.")
        for part in self._parts:
            part.close()
        for names in (*self.names.values(), *self._label_values.values()):
            names.close()
        if self._entries is not None:
            create_group(self.location / "X", {**encoding("csr_matrix", "0.1.0"), "shape": shape})
        manifest = {"format": FORMAT, "kind": self.kind, "unnamed": unnamed, **about}
        if self._frequencies:
            values = "X" if self._entries is None else "X/data"
            manifest |= self._frequencies.write(self.location, self.location / values)
        manifest |= {f"{table}_labels": own for table, own in self._about_labels.items() if own}
        for table, count in zip(self.names, shape, strict=False):
            manifest |= self._write_metadata(table, count)
        create_group(self.location, {**encoding("anndata", "0.1.0"), "dnmf": manifest})
