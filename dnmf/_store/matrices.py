"""Writing a matrix as an AnnData store.

A new matrix appears whole or not at all, and replaces only what dnmf wrote.
"""

import os
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any
from uuid import uuid4

import numpy as np
from numpy.typing import NDArray

from dnmf._errors import InputError
from dnmf._store.appending import Appender, encoding, encoding_of_array
from dnmf._store.arrays import FORMAT, create_group
from dnmf._store.frequencies import FREQUENCIES, Frequencies
from dnmf._store.labels import Labels
from dnmf._store.lazy import NumberedLines
from dnmf._store.location import Location
from dnmf._store.locks import flush, lock
from dnmf._store.names import NameAppender, write_names
from dnmf._store.outputs import is_draft, read_manifest
from dnmf._store.preparation import PREPARED, Preparation
from dnmf._store.shelves import SHELF, Bench
from dnmf._store.sparse_writing import SparseRows, write_sparse
from dnmf._store.vectorizer import LEARNED
from dnmf._types import Json
from dnmf._workers.maps import Here, Workers

if TYPE_CHECKING:
    from dnmf._metadata.columns import Columns
    from dnmf._metadata.tables import Table
    from dnmf._store.shelved_tables import TableSpool

_MOST_COLUMNS_SUMMED = 1 << 22  # beyond this, the frequencies would outweigh the rows in memory
_MOST_NARROW_ENTRIES = np.iinfo(np.int32).max

_MEMBERS = {
    "X": {"c", "indptr", "indices", "data"},
    "obs": {"_index", "_values"},
    "var": {"_index", "_values", "idf", LEARNED, FREQUENCIES, PREPARED},
}
_UNFINISHED = {"dnmf": {"format": FORMAT, "kind": "unfinished"}}


class MatrixWriter:
    """Takes X as CSR rows or as dense strips, and names for its rows and columns."""

    kind = "matrix"
    tables: tuple[str, ...] = ("obs", "var")
    sums_frequencies = True
    stays_open = False  # whether later rows may change the types of its metadata

    def __init__(self, location: Location) -> None:
        self.location = location
        self.names = {table: self._new_names(table, "_index") for table in self.tables}
        self._whole_names: dict[str, Any] = {}  # by their path
        self._metadata: dict[str, Table] = {}
        self._spools: dict[str, TableSpool] = {}
        self._rows_of_metadata = dict.fromkeys(self.tables, 0)
        self._about_labels: dict[str, Json | None] = {}
        self._label_values: dict[str, NameAppender] = {}
        self._about_tables: Json | None = None  # once they are written
        self._own_columns: list[str] = []  # of `var`
        self.empty_rows = 0  # of a sparse X
        self._frequencies: Frequencies | None = None
        self._parts: list[Appender] = []
        self._entries: int | None = None  # of a sparse X
        for table in self.names:
            self._describe_table(table, [])

    @property
    def entries(self) -> int:
        """How many entries a sparse X has so far."""
        return self._entries or 0

    def _new_names(self, table: str, name: str) -> NameAppender:
        return NameAppender(self.location / table / name, encoding_of_array(str))

    def add_metadata(self, table: str, columns: "Columns", count: int) -> None:
        """Add the next `count` lines. They are missing in any column that is not given."""
        if columns and table not in self._spools:
            from dnmf._store.shelved_tables import TableSpool  # and with it pyarrow

            self._spools[table] = TableSpool()
            self._spools[table].add({}, self._rows_of_metadata[table])
        if table in self._spools:
            self._spools[table].add(columns, count)
        self._rows_of_metadata[table] += count

    def set_metadata(self, table: str, metadata: "Table") -> None:
        """Take the metadata of all lines, which is read when the matrix is finished."""
        self._metadata[table] = metadata

    def _write_metadata(self, table: str, count: int, workers: Workers) -> Json:
        """Write a table's columns, and give their entries in the manifest."""
        about: Json = {}
        spool = self._spools.pop(table, None)
        if (
            metadata := spool.table(count) if spool else self._metadata.get(table)
        ) and metadata.names:
            from dnmf._store.table_writing import write_table

            about = write_table(self.location / table, metadata, self.stays_open, workers)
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

    def set_axis(self, table: str, names: Any, labels: Labels | None) -> None:
        """Take the names of all lines, if they have any, which are read when the matrix is done."""
        if names is not None:
            self._whole_names[f"{table}/_index"] = names
        if names is not None and labels:
            self._about_labels[table] = {**labels.about, "has_values": labels.values is not None}
            if labels.values is not None:
                self._whole_names[f"{table}/_values"] = labels.values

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
        self._add_pointers(rows.indptr)
        if len(self._parts) == 1:
            types = {"indices": self._index_type, "data": rows.dtype}
            self._parts += [Appender(self.location / "X" / n, kind) for n, kind in types.items()]
        self._parts[1].extend(rows.indices)
        self._parts[2].extend(rows.data)

    @property
    def _index_type(self) -> np.dtype:
        """The type of both `indptr` and `indices`, since SciPy's routines fail on two types."""
        return np.dtype(np.int32 if self.entries <= _MOST_NARROW_ENTRIES else np.int64)

    def _add_pointers(self, indptr: NDArray) -> None:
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

    def write_sparse(self, rows: SparseRows, bench: Bench) -> None:
        """Have the workers write all of X. Its frequencies are not summed."""
        create_group(self.location / "X")
        self._entries = rows.entries
        self.empty_rows = write_sparse(self.location / "X", rows, self._index_type, bench)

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

    def write_tables(self, shape: tuple[int, int], workers: Workers) -> None:
        """Write the names and the metadata. The workers write those of the rows that were set."""
        about: Json = {"unnamed": []}
        for (table, appended), count in zip(self.names.items(), shape, strict=False):
            names = self._whole_names.get(f"{table}/_index")
            if names is None and not appended.length:
                about["unnamed"].append(table)
                names = self._whole_names[f"{table}/_index"] = NumberedLines(range(count), object)
            if (length := appended.length if names is None else len(names)) != count:
                kind = "rows" if table == "obs" else "columns"
                raise InputError(f"There are {length} names for {count} {kind}.")
            if names is None:
                appended.close()
            about |= self._write_metadata(table, count, workers if table == "obs" else Here())
        for path, names in self._whole_names.items():
            writers = workers if path.startswith("obs") else Here()
            write_names(self.location / path, names, None, encoding_of_array(str), writers)
        for values in self._label_values.values():
            values.close()
        self._about_tables = about

    def finish(self, shape: tuple[int, int], **about: Any) -> None:
        """Write what is left, and last of all the manifest."""
        if self._about_tables is None:
            self.write_tables(shape, Here())
        for part in self._parts:
            part.close()
        if self._entries is not None:
            create_group(self.location / "X", {**encoding("csr_matrix", "0.1.0"), "shape": shape})
        manifest = {"format": FORMAT, "kind": self.kind, **(self._about_tables or {}), **about}
        if self._frequencies:
            values = "X" if self._entries is None else "X/data"
            manifest |= self._frequencies.write(self.location, self.location / values)
        manifest |= {f"{table}_labels": own for table, own in self._about_labels.items() if own}
        create_group(self.location, {**encoding("anndata", "0.1.0"), "dnmf": manifest})


@contextmanager
def new_matrix(target: Location, overwrite: bool) -> Iterator[MatrixWriter]:
    """Give a writer for a matrix that appears only once it is whole.

    A folder is built as a draft and moved into place. An object store cannot move, so there the
    root is marked unfinished until the last write, and a finished one is never replaced.
    """
    existing = read_manifest(target, "matrix", "unfinished", "corpus")
    if existing and existing["kind"] == "corpus":
        raise InputError(
            f"{target} holds a corpus that grows, which is never replaced. Add to it with "
            "vectorize(append=True) (--append), or choose another path."
        )
    if existing and existing["kind"] == "matrix" and not (overwrite and target.folder):
        remedy = ", or pass overwrite=True (--overwrite)" if target.folder else ""
        raise InputError(f"{target} holds a matrix already. Choose another path{remedy}.")
    if existing:
        _refuse_additions(target, existing)
    if target.folder is None:
        create_group(target, _UNFINISHED)
        for name in (*_MEMBERS, SHELF):
            (target / name).delete()
        yield MatrixWriter(target)
        return
    folder = target.folder.resolve()
    # A rename cannot leave a volume, so the draft of a volume's root goes inside it.
    is_inside = folder.is_dir() and (folder.is_mount() or not os.access(folder.parent, os.W_OK))
    home, prefix = (folder, ".matrix") if is_inside else (folder.parent, f".{folder.name}")
    _clear_abandoned(home, prefix)
    draft = home / f"{prefix}.{uuid4().hex[:12]}.partial"
    try:
        with lock(Location(str(draft))):
            create_group(Location(str(draft)), _UNFINISHED)
            yield MatrixWriter(Location(str(draft)))
            flush(draft)
            with target.reporting("write"):
                if folder.exists():
                    _replace_members(draft, folder)
                else:
                    os.rename(draft, folder)
    finally:
        shutil.rmtree(draft, ignore_errors=True)


def _refuse_additions(target: Location, manifest: Json) -> None:
    for path, usual in {"": {*_MEMBERS, SHELF}, **_MEMBERS}.items():
        if manifest["kind"] == "unfinished" and path in ("obs", "var"):
            continue  # only a finished manifest lists the columns of metadata
        ours = {*usual, *manifest.get(f"{path}_columns", ())}
        for name in (target / path).children():
            if name not in ours and name != "zarr.json" and not is_draft(name):
                raise InputError(
                    f"{target} holds more than dnmf wrote there, such as {target / path / name}. "
                    "Choose another path."
                )


def _replace_members(draft: Path, folder: Path) -> None:
    """Move a draft's members into an existing folder, which keeps the system's files.

    The root's metadata is first to go and last to come, so no reader sees a mixture.
    """
    names = ["zarr.json", *_MEMBERS]
    old = draft / "old"
    create_group(Location(str(old / "unfinished")), _UNFINISHED)
    moves = [(folder / name, old / name) for name in names if (folder / name).exists()]
    moves.insert(bool(moves), (old / "unfinished/zarr.json", folder / "zarr.json"))
    moves += [(draft / name, folder / name) for name in reversed(names)]
    done = []
    try:
        for source, target in moves:
            os.replace(source, target)
            done.append((source, target))
    except BaseException:
        for source, target in reversed(done):
            os.replace(target, source)
        raise
    flush(folder / "zarr.json")


def _clear_abandoned(home: Path, prefix: str) -> None:
    """Delete this target's drafts whose writers were killed, so that nobody holds their lock."""
    for draft in home.glob(".*.partial"):
        if draft.name.rsplit(".", 2)[0] == prefix and is_draft(draft.name):
            with suppress(OSError), lock(Location(str(draft))):
                shutil.rmtree(draft)
