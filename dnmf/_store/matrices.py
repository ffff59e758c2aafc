"""Writing a matrix as an AnnData store."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from dnmf._errors import InputError
from dnmf._store.appending import Appender, encoding
from dnmf._store.arrays import (
    CHUNK_BYTES,
    FORMAT,
    NAMES_PER_CHUNK,
    StoredArray,
    create_array,
    create_group,
)
from dnmf._store.frequencies import Frequencies
from dnmf._store.labels import Labels
from dnmf._store.location import Location
from dnmf._store.metadata import MetadataWriter
from dnmf._store.preparation import PREPARED, Preparation
from dnmf._types import Json

_MOST_COLUMNS_SUMMED = 1 << 22  # beyond this, the frequencies would outweigh the rows in memory


class MatrixWriter:
    """Takes X as CSR rows or as dense strips, and names for its rows and columns."""

    kind = "matrix"
    tables: tuple[str, ...] = ("obs", "var")
    sums_frequencies = True

    def __init__(self, location: Location) -> None:
        self.location = location
        self.names = {table: Appender(location / table / "_index", str) for table in self.tables}
        self.metadata = {table: MetadataWriter(location / table) for table in self.names}
        self._about_labels: dict[str, Json | None] = {}
        self._label_values: dict[str, Appender] = {}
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
            place = self.location / table / "_values"
            values = self._label_values.setdefault(table, Appender(place, str))
            for first in range(0, len(labels.values), NAMES_PER_CHUNK):
                values.extend(labels.values[first : first + NAMES_PER_CHUNK])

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
            types = {"indices": np.int32, "data": rows.dtype}
            self._parts += [Appender(self.location / "X" / n, kind) for n, kind in types.items()]
        self._parts[1].extend(rows.indices)
        self._parts[2].extend(rows.data)

    def add_pointers(self, indptr: NDArray) -> None:
        if self._entries is None:
            create_group(self.location / "X")
            self._parts = [Appender(self.location / "X/indptr", np.int64)]
            self._entries = 0
            self._parts[0].extend([0])
        self._parts[0].extend(indptr[1:].astype(np.int64) + self._entries)
        self._entries += int(indptr[-1])
        self.empty_rows += int(np.count_nonzero(np.diff(indptr) == 0))

    def create_entries(self, count: int, dtype: np.dtype) -> list[StoredArray]:
        """Create `indices` and `data`, for other processes to fill."""
        types = {"indices": np.dtype(np.int32), "data": dtype}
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
        for part in (*self._parts, *self.names.values(), *self._label_values.values()):
            part.close()
        if self._entries is not None:
            create_group(self.location / "X", {**encoding("csr_matrix", "0.1.0"), "shape": shape})
        manifest = {"format": FORMAT, "kind": self.kind, "unnamed": unnamed, **about}
        if self._frequencies:
            values = "X" if self._entries is None else "X/data"
            manifest |= self._frequencies.write(self.location, self.location / values)
        manifest |= {f"{table}_labels": own for table, own in self._about_labels.items() if own}
        for table, count in zip(self.names, shape, strict=False):
            types = self.metadata[table].finish(count)
            self._describe_table(table, [*(self._own_columns if table == "var" else ()), *types])
            if types:
                manifest[f"{table}_columns"] = types
        create_group(self.location, {**encoding("anndata", "0.1.0"), "dnmf": manifest})
