"""Columns of metadata in AnnData's `obs` and `var`, written and read in bounded memory."""

import pickle
import re
import tempfile
from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass, field, replace
from itertools import chain
from typing import IO, Any

import numpy as np
import zarr

from dnmf._errors import warn
from dnmf._store.appending import Appender, encoding
from dnmf._store.arrays import NAMES_PER_CHUNK, as_names, create_group
from dnmf._store.columns import CATEGORY, DATE, TEXT, Column, as_text, common_type
from dnmf._store.frequencies import FREQUENCIES
from dnmf._store.location import Location
from dnmf._store.preparation import PREPARED

Columns = dict[str, Column]  # of the same rows
EXCERPT = "excerpt"  # the column with the beginning of each document
Chosen = Collection[str] | None  # the columns to read; None is all
MetadataReader = Callable[..., Iterator[Columns]]  # takes the `Chosen`, and by default reads all
_NOT_IN_A_KEY = re.compile(r"[/\\\x00-\x1f\ud800-\udfff]|^\.")
_RESERVED_KEYS = ("_index", "_values", FREQUENCIES, PREPARED, "zarr.json")
_LONGEST_KEY = 60  # characters, so that any file system takes it


@dataclass
class _Seen:
    """What the values of a column have been so far."""

    types: set[str] = field(default_factory=set)
    categories: dict[Any, None] = field(default_factory=dict)
    is_ordered: bool = False


class MetadataWriter:
    """Writes the columns of one table.

    A column's type may change with its last value, so the values wait in a temporary file.
    """

    def __init__(self, table: Location) -> None:
        self._table = table
        self._seen: dict[str, _Seen] = {}
        self._file: IO[bytes] | None = None
        self._batches = 0
        self._rows = 0

    def add(self, columns: Columns, count: int) -> None:
        """Add the next `count` rows. They are missing in any column that is not given."""
        first = self._rows
        self._rows += count
        if not columns:
            return
        for name, column in columns.items():
            seen = self._seen.setdefault(name, _Seen())
            seen.types |= column.types()
            seen.categories |= dict.fromkeys(column.categories)
            seen.is_ordered |= column.is_ordered
        self._file = self._file or tempfile.TemporaryFile(prefix="dnmf-")  # noqa: SIM115
        pickle.dump((first, count, columns), self._file)
        self._batches += 1

    def _values(self, types: dict[str, str], n: int) -> Iterator[tuple[str, list[Any]]]:
        """Some values of each column in turn, until all have the first n."""
        file = self._file
        assert file
        file.seek(0)
        done = 0
        batches = (pickle.load(file) for _ in range(self._batches))
        end: Columns = {}
        for first, count, columns in chain(batches, [(n, 0, end)]):
            for gap in range(done, first, NAMES_PER_CHUNK):
                yield from ((name, [None] * min(first - gap, NAMES_PER_CHUNK)) for name in types)
            for name, stored in types.items():
                values = columns[name].as_type(stored) if name in columns else [None] * count
                yield name, values[: max(n - first, 0)]
            done = first + count

    def finish(self, n: int) -> dict[str, str]:
        """Write the first n rows. Returns the type of each column, by its key in the store."""
        if self._file is None:
            return {}
        with self._file:
            types = {name: common_type(seen.types) for name, seen in self._seen.items()}
            with_gaps = {name for name, values in self._values(types, n) if None in values}
            keys = _keys_for(list(types))
            writers = {
                name: _writer(self._table / keys[name], types[name], seen, name in with_gaps)
                for name, seen in self._seen.items()
            }
            for name, values in self._values(types, n):
                writers[name].extend(values)
        for writer in writers.values():
            writer.close()
        return {keys[name]: stored for name, stored in types.items()}


def _keys_for(names: list[str]) -> dict[str, str]:
    """A key in the store for each name, which is the name itself unless a path cannot hold it."""
    keys = {}
    taken = set(_RESERVED_KEYS)
    for name in names:
        key = _NOT_IN_A_KEY.sub("_", name)[:_LONGEST_KEY] or "unnamed"
        while key.casefold() in taken:
            key += "_"
        if key != name:
            warn(f"The column {name!r} is stored as {key!r}, since a path cannot hold its name.")
        taken.add(key.casefold())
        keys[name] = key
    return keys


def _writer(place: Location, stored: str, seen: _Seen, has_gaps: bool) -> Any:
    if stored == CATEGORY:
        return _Categorical(place, seen)
    dtype = str if stored in (TEXT, DATE) else np.dtype(stored)
    if has_gaps and not stored.startswith("float"):
        return _Nullable(place, dtype)
    return Appender(place, dtype)


class _Nullable:
    """Values with a mask of those that are missing."""

    def __init__(self, place: Location, dtype: Any) -> None:
        kind = "string-array" if dtype is str else "boolean" if dtype.kind == "b" else "integer"
        create_group(place, encoding(f"nullable-{kind}", "0.1.0"))
        self._filler = "" if dtype is str else 0
        self._values = Appender(place / "values", dtype)
        self._mask = Appender(place / "mask", np.dtype(bool))

    def extend(self, values: list[Any]) -> None:
        self._values.extend([self._filler if value is None else value for value in values])
        self._mask.extend([value is None for value in values])

    def close(self) -> None:
        self._values.close()
        self._mask.close()


class _Categorical:
    """Codes of categories, with −1 for a missing value."""

    def __init__(self, place: Location, seen: _Seen) -> None:
        create_group(place, {**encoding("categorical", "0.2.0"), "ordered": seen.is_ordered})
        self._place = place
        self._numbers = {category: code for code, category in enumerate(seen.categories)}
        self._codes = Appender(place / "codes", np.dtype(np.int32))

    def extend(self, values: list[Any]) -> None:
        numbers = self._numbers
        self._codes.extend(
            [-1 if x is None else numbers.setdefault(x, len(numbers)) for x in values]
        )

    def close(self) -> None:
        self._codes.close()
        categories = Column(list(self._numbers))
        stored = common_type(categories.types())
        array = Appender(self._place / "categories", str if stored in (TEXT, DATE) else stored)
        array.extend(categories.as_type(stored))
        array.close()


def is_chosen(name: object, only: Chosen) -> bool:
    return only is None or str(name) in only


def read_frame(frame: Any, only: Chosen = None) -> Iterator[Columns]:
    """The columns of a pandas frame, some rows at a time."""
    frame = frame.loc[:, [is_chosen(name, only) for name in frame.columns]]
    for first in range(0, len(frame) if len(frame.columns) else 0, NAMES_PER_CHUNK):
        rows = frame.iloc[first : first + NAMES_PER_CHUNK]
        yield {str(name): Column.of_series(series) for name, series in rows.items()}


def read_table(table: Location, only: Chosen = None) -> Iterator[Columns]:
    node = table.find()
    if isinstance(node, zarr.Group):
        with table.reporting("read"):
            yield from read_stored(node, only)


def read_stored(table: Any, only: Chosen = None) -> Iterator[Columns]:
    """The columns of an AnnData's table in Zarr or HDF5, some rows at a time."""
    if not hasattr(table, "keys"):  # a record array, before anndata 0.7
        yield {name: _plain(table[name]) for name in table.dtype.names[1:] if is_chosen(name, only)}
        return
    names = [x for x in map(as_text, table.attrs.get("column-order", ())) if is_chosen(x, only)]
    nodes = {name: table[name] for name in names if name in table and _is_column(table[name])}
    if unknown := [name for name in names if name not in nodes]:
        warn(f"Left out, as of an unknown kind: the metadata {', '.join(map(repr, unknown[:10]))}.")
    if not nodes:
        return
    categories = {name: _categories_of(table, name) for name in nodes}
    any_node = next(iter(nodes.values()))
    if hasattr(any_node, "keys"):
        any_node = any_node["codes" if "codes" in any_node else "values"]
    for first in range(0, any_node.shape[0], NAMES_PER_CHUNK):
        rows = slice(first, first + NAMES_PER_CHUNK)
        yield {name: _read_column(node, rows, categories[name]) for name, node in nodes.items()}


def _is_column(node: Any) -> bool:
    if not hasattr(node, "keys"):
        return node.ndim == 1
    return ("codes" in node and "categories" in node) or ("values" in node and "mask" in node)


def _categories_of(table: Any, name: str) -> Column | None:
    node = table[name]
    if hasattr(node, "keys") and "codes" in node:
        stored = node["categories"]
        is_ordered = node.attrs.get("ordered")
    elif "categories" in node.attrs:  # as anndata 0.7 wrote them
        stored = table["__categories"][name]
        is_ordered = stored.attrs.get("ordered")
    else:
        return None
    return Column([], CATEGORY, _read_column(stored, slice(None), None).values, bool(is_ordered))


def _read_column(node: Any, rows: slice, categories: Column | None) -> Column:
    if categories:
        codes = (node["codes"] if hasattr(node, "keys") else node)[rows].tolist()
        values = [None if code < 0 else categories.categories[code] for code in codes]
        return replace(categories, values=values)
    if not hasattr(node, "keys"):
        return _plain(node[rows])
    column = _plain(node["values"][rows])
    pairs = zip(column.values, node["mask"][rows].tolist(), strict=True)
    return replace(column, values=[None if is_missing else value for value, is_missing in pairs])


def _plain(values: Any) -> Column:
    if values.dtype.kind in "biuf":
        return Column(values.tolist(), values.dtype.name)
    is_text = values.dtype.kind in "TU"
    return Column((values if is_text else as_names(values)).tolist(), TEXT)
