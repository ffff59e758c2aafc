"""Where every reader puts what it reads, in the orientation of its file.

Entries that come in any order are brought into rows by an external merge sort.
"""

import tempfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from itertools import pairwise
from typing import TYPE_CHECKING, Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import DTypeLike, NDArray

from dnmf._errors import InputError
from dnmf._files.files import File
from dnmf._matrix.base import WHOLE, BlockLimits
from dnmf._matrix.block_base import MISSING_REMEDY, NEGATIVE_REMEDY
from dnmf._matrix.dense_block import DenseBlock
from dnmf._matrix.line_sums import EmptyRows
from dnmf._matrix.observed_block import scaled
from dnmf._matrix.source import Source
from dnmf._matrix.sparse_block import SparseBlock
from dnmf._store.labels import Labels
from dnmf._store.matrices import MatrixWriter
from dnmf._store.vectorizer import write_learned
from dnmf._types import Json, Names

if TYPE_CHECKING:
    from dnmf._metadata.columns import Columns

_STRIDE = 1024  # entries between the row numbers that stay in memory
_ROWS_AT_ONCE = 1 << 20

LONGEST_SIDE = 2**31 - 1
MOST_ENTRIES = 10**13
_LONG_SIDE = 50_000_000
_LINES_FOR_AN_ENTRY = 100
_BYTES_TO_SORT_AN_ENTRY = 160
Locate = Callable[..., Any]  # from a value's position to its line, or to its place in words


class Sorter:
    """Holds about `capacity` entries in memory, and the rest in a temporary file."""

    def __init__(self, dtype: DTypeLike, capacity: int) -> None:
        self._entry = np.dtype([("row", np.int32), ("column", np.int32), ("value", dtype)])
        self._capacity = capacity
        self.count = 0
        self.added_repeats = 0  # by `rows`
        self._file = tempfile.TemporaryFile(prefix="dnmf-")  # noqa: SIM115

    def close(self) -> None:
        self._file.close()

    def add(self, rows: NDArray, columns: NDArray, values: NDArray) -> None:
        entries = np.empty(len(rows), self._entry)
        entries["row"] = rows
        entries["column"] = columns
        entries["value"] = values
        self._file.write(entries.data)
        self.count += len(entries)

    def _read(self, first: int, stop: int) -> NDArray:
        self._file.seek(first * self._entry.itemsize)
        return np.frombuffer(self._file.read((stop - first) * self._entry.itemsize), self._entry)

    def _sort_run(self, first: int, stop: int, renumber: Any) -> NDArray:
        entries = self._read(first, stop).copy()
        if renumber:
            entries["row"], entries["column"] = renumber(entries["row"], entries["column"])
        entries = entries.take(np.argsort(entries["row"], kind="stable"))
        self._file.seek(first * self._entry.itemsize)
        self._file.write(entries.data)
        return entries["row"][::_STRIDE].copy()

    def rows(self, shape: tuple[int, int], renumber: Any = None) -> Iterator[sp.csr_array]:
        """All rows, some at a time, with duplicates added and zeros kept.

        `renumber` maps rows and columns.
        """
        runs = list(pairwise([*range(0, self.count, self._capacity), self.count]))
        samples = [self._sort_run(*run, renumber) for run in runs]
        merged = np.sort(np.concatenate([*samples, np.zeros(1, np.int32)]))
        cuts = {*merged[:: max(self._capacity // _STRIDE, 1)].tolist(), shape[0]}
        for top, bottom in pairwise(sorted(cuts.union(range(0, shape[0], _ROWS_AT_ONCE)))):
            parts = [np.empty(0, self._entry)]
            for (first, stop), sample in zip(runs, samples, strict=True):
                low, high = np.searchsorted(sample, [top, bottom]).tolist()
                near = self._read(
                    first + max(low - 1, 0) * _STRIDE, min(first + high * _STRIDE, stop)
                )
                parts.append(near[slice(*np.searchsorted(near["row"], [top, bottom]))])
            entries = np.concatenate(parts)
            del parts
            places = entries["row"] - top, entries["column"]
            rows = sp.csr_array((entries["value"], places), (bottom - top, shape[1]))
            self.added_repeats += len(entries) - rows.nnz
            yield rows


def check_size(source: object, shape: tuple[int, int], entries: int) -> None:
    """Refuse what no real file declares, before any time or space is spent on it."""
    size = f"{shape[0]:,} × {shape[1]:,}"
    if min(shape) <= 0 or entries < 0:
        raise InputError(f"{source}: the matrix is empty. Check the path and the format.")
    if max(shape) > LONGEST_SIDE or entries > MOST_ENTRIES:
        raise InputError(
            f"{source}: {size} with {entries:,} entries is past the limits of {LONGEST_SIDE:,} "
            f"a side and {MOST_ENTRIES:,} entries. Check the file's sizes and indices."
        )
    if max(shape) > max(_LONG_SIDE, _LINES_FOR_AN_ENTRY * entries):
        raise InputError(
            f"{source}: {size} for only {entries:,} entries. A side past {_LONG_SIDE:,} needs one "
            f"entry for every {_LINES_FOR_AN_ENTRY} of its lines. Check the sizes and indices."
        )


@dataclass(frozen=True)
class Allowed:
    """Which entries a matrix may have, beside finite and non-negative ones."""

    missing: str | None = None
    negative: bool = False

    def valid(self, values: NDArray) -> NDArray:
        valid = np.isfinite(values) & (self.negative | (values >= 0))
        return valid | np.isnan(values) if self.missing == "nan" else valid


@dataclass(frozen=True)
class ReadOptions:
    """`convert`'s arguments on how a file is written."""

    format: str | None = None
    layer: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    header: bool | None = None
    id_column: str | None = None
    index_base: int | str | None = None
    quoted: bool = True


class Assembly:
    """Takes a reader's entries and names, and writes them as a matrix.

    With `flipped`, the file's rows become the matrix's columns.
    """

    def __init__(
        self,
        writer: MatrixWriter,
        stack: ExitStack,
        flipped: bool,
        dtype: np.dtype | None,
        budget: int,
        allowed: Allowed,
    ) -> None:
        self._writer = writer
        self._stack = stack
        self._dtype = dtype
        self.flipped = flipped
        self.allowed = allowed
        self.keeps_metadata = False
        self.on_copied: Callable[[float], None] = lambda share: None
        self.capacity = min(max(budget // _BYTES_TO_SORT_AN_ENTRY, 1 << 14), 1 << 22)  # entries
        self.budget = budget
        self.added_repeats = 0  # entries that were added to another at the same place
        self._about: Json = {}  # for the manifest
        self._sorter: Sorter | None = None
        self._kept: dict[str, NDArray] = {}  # masks, by the table of the side

    def _table(self, axis: int) -> str:
        return "var" if axis != self.flipped else "obs"

    def keep(self, axis: int, mask: NDArray) -> None:
        """Keep only the masked rows or columns of a sparse matrix."""
        if not mask.all():
            self._kept[self._table(axis)] = mask
            self._places = np.cumsum(mask) - 1

    @contextmanager
    def flip(self, wanted: bool = True) -> Iterator[None]:
        self.flipped ^= wanted
        yield
        self.flipped ^= wanted

    def _cast(self, values: NDArray) -> NDArray:
        dtype = self._dtype or values.dtype.newbyteorder("=")
        with np.errstate(over="ignore"):
            cast = values.astype(np.float32 if dtype == np.float16 else dtype, copy=False)
        if self._dtype and np.isinf(cast).any():
            raise InputError(
                f"The entry {np.nanmax(values):g} is too large for {dtype}. Use float64."
            )
        return cast

    def add_entries(self, rows: NDArray, columns: NDArray, values: NDArray) -> None:
        values = self._cast(values)
        if self._sorter is None:
            self._sorter = Sorter(values.dtype, self.capacity)
            self._stack.callback(self._sorter.close)
        at = {self._table(0): rows, self._table(1): columns}
        for table, mask in self._kept.items():
            kept = mask[at[table]]
            at = {name: each[kept] for name, each in at.items()}
            values = values[kept]
            at[table] = self._places[at[table]]
        self._sorter.add(at["obs"], at["var"], values)

    def check(self, file: File, values: NDArray, line_of: Locate, place_of: Locate) -> None:
        valid = self.allowed.valid(values)
        if valid.all():
            return
        bad = int(np.argmin(valid))
        value = values.flat[bad]
        kind = "NaN or infinite"
        remedy = MISSING_REMEDY if np.isnan(value) else "Remove it"
        if np.isfinite(value):
            kind = "negative"
            remedy = NEGATIVE_REMEDY
        raise file.error(line_of(bad), f"a {kind} entry, {value:g}, at {place_of(bad)}. {remedy}.")

    def add_dense(self, rows: NDArray) -> None:
        self._writer.add_dense(self._cast(rows), by_columns=self.flipped)

    def add_names(self, axis: int, names: "Names | list[str]") -> None:
        if names is None:
            return
        table = self._writer.names[self._table(axis)]
        mask = self._kept.get(self._table(axis))
        table.extend(names if mask is None else np.asarray(names, object)[mask])

    def add_labels(self, axis: int, labels: Labels | None) -> None:
        self._writer.add_labels(self._table(axis), labels)

    def add_metadata(self, axis: int, columns: "Columns") -> None:
        """Add what else is known of the next rows or columns."""
        if self.keeps_metadata and columns:
            count = len(next(iter(columns.values())))
            self._writer.add_metadata(self._table(axis), columns, count)

    def finish(self, shape: tuple[int, int], renumber: Any = None) -> None:
        """Write what is left. `renumber` maps each axis's given indices to the final ones."""
        order = -1 if self.flipped else 1
        sizes = dict(zip(("obs", "var"), shape[::order], strict=True))
        sizes |= {table: int(mask.sum()) for table, mask in self._kept.items()}
        shape = sizes["obs"], sizes["var"]
        if self._sorter:
            down, across = (renumber or (np.asarray, np.asarray))[::order]
            both = renumber and (lambda rows, columns: (down(rows), across(columns)))
            for rows in self._sorter.rows(shape, both):
                self._writer.add_sparse(rows)
            self.added_repeats += self._sorter.added_repeats
        if self.added_repeats:
            self._about["added_repeats"] = self.added_repeats
        self._writer.finish(shape, **self._about)

    def copy(self, V: Source) -> None:
        """Take over a matrix that can be read in blocks."""
        matrix = V.matrix
        layout = V.matrix.layout
        check_size("V", layout.shape, layout.entries)
        stored = matrix.true_dtype
        self.added_repeats += matrix.added_repeats
        # Counts stay integers on disk, but are added and checked as floats, which do not wrap.
        dtype = stored if stored in (np.float32, np.float64) else np.dtype(np.float64)
        kept = np.dtype(np.int64) if layout.sparse and stored.kind in "biu" else stored
        if (
            V.preparation or V.commits
        ) and self._dtype == np.float64:  # its weights are computed as it is read
            dtype = kept = self._dtype
        if V.commits and V.vectorizer and self.keeps_metadata and not self.flipped:
            self._about["vectorizer"] = V.vectorizer.recipe  # whose idf is among the metadata
            write_learned(self._writer.location / "var", V.vectorizer.learned)
        if V.preparation and not self.flipped:
            self._about |= self._writer.add_preparation(V.preparation)
        if self.allowed.missing == "nan" and matrix.fill and stored.kind != "f":
            kept = np.dtype(np.float32 if stored.itemsize < 4 else float)
        for axis, names in enumerate((V.row_names, V.column_names)):
            self.add_names(axis, names)
            self.add_labels(axis, V.labels[axis])
        for axis in range(len(V.metadata) if self.keeps_metadata else 0):
            self._writer.set_metadata(self._table(axis), V.table(axis))
        limits = BlockLimits(1 << 16, min(self.capacity, 1 << 20) * 16, tasks=1)
        spans = list(pairwise(matrix.cut(limits, dtype.itemsize)))
        empty = EmptyRows()
        with self.flip(layout.transposed):
            for (first, stop), block in zip(spans, matrix.blocks(spans, dtype, WHOLE), strict=True):
                assert isinstance(block, DenseBlock | SparseBlock)
                checked = scaled(block, None, "nan") if self.allowed.missing == "nan" else block
                checked.survey(False, self.allowed.negative)
                if V.preparation:
                    empty += EmptyRows.of(block)
                rows: Any = block.export().astype(kept, copy=False)
                if isinstance(block, SparseBlock):
                    self.added_repeats += len(block.csr[2]) - rows.nnz
                if not layout.sparse:
                    self.add_dense(rows)
                elif self.flipped or self._kept:
                    entries = rows.tocoo()
                    self.add_entries(entries.row + first, entries.col, entries.data)
                else:
                    rows.data = self._cast(rows.data)
                    self._writer.add_sparse(rows)
                self.on_copied(stop / layout.shape[0])
            matrix.check_unchanged()
            self.finish(layout.shape)
        empty.warn(V.shape[0])
