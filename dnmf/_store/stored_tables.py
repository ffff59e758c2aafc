"""Reading the columns of AnnData's `obs` and `var`, in any of its encodings."""

from abc import abstractmethod
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import zarr

from dnmf._errors import DamagedStoreError, warn
from dnmf._metadata import columns
from dnmf._metadata.column_types import DATE, STRING, TEXT, WIDE, ColumnType
from dnmf._metadata.numbers import only_where
from dnmf._metadata.tables import PART_ROWS, Table, missing_parts
from dnmf._store.arrays import CHUNK_BYTES, StoredArray, as_names
from dnmf._store.crew import cached_property
from dnmf._store.location import Location
from dnmf._store.text_chunks import read_texts
from dnmf._types import Json

_LEAST_TEXTS = 1 << 13  # in a part of another writer's array, whose chunks may be tiny


@dataclass(frozen=True)
class _Encoded:
    """A column's arrays, each of which can be sliced."""

    values: Any  # or the codes of the categories
    mask: Any = None
    categories: "_Encoded | None" = None
    is_ordered: bool = False

    def __len__(self) -> int:
        return self.values.shape[0]

    @cached_property
    def all_categories(self) -> pa.Array:
        assert self.categories is not None
        return self.categories.read(0, len(self.categories))

    @property
    def is_text(self) -> bool:
        own = self if self.categories is None else self.categories
        return own.values.dtype.kind not in "biuf"

    @cached_property
    def step(self) -> int:
        """The rows of a part: whole chunks, so that none is decoded twice."""
        (chunk,) = self.values.chunks or (1,)
        if self.categories is not None or not self.is_text:
            return chunk * max(PART_ROWS // chunk, 1)
        is_ours = isinstance(self.values, StoredArray) and self.values.id
        return chunk if is_ours else chunk * max(_LEAST_TEXTS // chunk, 1)

    def read(self, first: int, stop: int) -> pa.Array:
        """The values or the codes of these rows."""
        if self.categories is not None:
            values = self.values[first:stop]
            if len(values) and values.max() >= len(self.all_categories):
                raise DamagedStoreError(
                    "A column has codes outside its categories. Write it again."
                )
            return pa.array(values.astype(np.int64), mask=values < 0)
        if self.is_text:
            array = self._texts(first, stop)
        else:
            values = self.values[first:stop]
            array = columns.of_array(values.astype(values.dtype.newbyteorder("="))).values
        return array if self.mask is None else only_where(pa.array(~self.mask[first:stop]), array)

    def _texts(self, first: int, stop: int) -> pa.Array:
        if isinstance(self.values, StoredArray) and (texts := read_texts(self.values, first, stop)):
            return texts
        values = self.values[first:stop]
        is_str = values.dtype == object and isinstance(next(iter(values), ""), str)
        return pa.array(values if is_str else as_names(values), STRING)

    def parts(self, first: int, stop: int) -> Iterator[pa.Array]:
        while first < stop:
            end = min((first // self.step + 1) * self.step, stop)
            part = self.read(first, end)
            yield from [part] if self.categories is None else self._decoded(part)
            first = end

    def _decoded(self, codes: pa.Array) -> Iterator[pa.Array]:
        longest = pc.max(pc.binary_length(self.all_categories)).as_py() if self.is_text else 1
        step = max(4 * CHUNK_BYTES // (longest or 1), 1)
        for first in range(0, len(codes), step):
            yield self.all_categories.take(codes[first : first + step])

    def own_type(self) -> ColumnType:
        """The type that the arrays show. Text that is all missing shows none."""
        if self.categories is not None:
            return self.categories.own_type()
        if not self.is_text:
            dtype = self.values.dtype
            name = "float32" if dtype == np.float16 else dtype.name
            return ColumnType.of(name, *[WIDE] * (name == "uint64"))
        spans = (slice(first, first + PART_ROWS) for first in range(0, len(self), PART_ROWS))
        is_empty = self.mask is not None and all(self.mask[span].all() for span in spans)
        return ColumnType() if is_empty else ColumnType.of(TEXT)


class _StoredTable(Table):
    """A table's group. A column is opened only when it is asked for."""

    def __init__(self, attributes: Mapping[str, Any]) -> None:
        self.names = list(map(columns.as_text, attributes.get("column-order", ())))
        self._index = columns.as_text(attributes.get("_index", "_index"))
        self._opened: dict[str, _Encoded | None] = {}
        self._types: dict[str, ColumnType] = {}

    @abstractmethod
    def _node(self, path: str) -> tuple[Any, Mapping[str, Any] | None]:
        """The array at this path, if it is one, and the attributes, if anything is there."""

    def _open(self, path: str) -> _Encoded | None:
        array, attributes = self._node(path)
        if attributes is None:
            return None
        if array is not None and "categories" in attributes:  # as anndata 0.7 wrote them
            categories, about = self._node(f"__categories/{path}")
            return _Encoded(array, None, _Encoded(categories), bool((about or {}).get("ordered")))
        if array is not None:
            return _Encoded(array) if array.ndim == 1 else None
        if (codes := self._node(f"{path}/codes")[0]) is not None:
            known = self._open(f"{path}/categories")
            is_ordered = bool(attributes.get("ordered"))
            return None if known is None else _Encoded(codes, None, known, is_ordered)
        values, mask = (self._node(f"{path}/{name}")[0] for name in ("values", "mask"))
        return None if values is None or mask is None else _Encoded(values, mask)

    def _encoded(self, name: str) -> _Encoded | None:
        if name not in self._opened:
            self._opened[name] = self._open(name)
            if self._opened[name] is None:
                warn(f"The metadata {name!r} is of an unknown kind, and counts as missing.")
        return self._opened[name]

    @cached_property
    def length(self) -> int:  # type: ignore[override]
        opened = map(self._open, [self._index, *self.names])
        return next((len(each) for each in opened if each is not None), 0)

    def _type_of_values(self, name: str, encoded: _Encoded) -> ColumnType:
        return encoded.own_type()

    def type_of(self, name: str) -> ColumnType:
        if name not in self._types:
            encoded = self._encoded(name)
            found = ColumnType() if encoded is None else self._type_of_values(name, encoded)
            if encoded is not None and encoded.categories is not None:
                known = tuple(found.cast(encoded.all_categories).to_pylist())
                found = replace(found, categories=known, is_ordered=encoded.is_ordered)
            self._types[name] = found
        return self._types[name]

    def parts_as_given(self, name: str, first: int, stop: int) -> Iterator[pa.Array]:
        if (encoded := self._encoded(name)) is None:
            return missing_parts(stop - first)
        return encoded.parts(first, stop)


class ZarrTable(_StoredTable):
    """A table of a Zarr store, whose `manifest` says more of its columns if dnmf wrote it."""

    def __init__(
        self, place: Location, attributes: Mapping[str, Any], manifest: Json, table: str
    ) -> None:
        super().__init__(attributes)
        self._place = place
        self._kinds = manifest.get(f"{table}_columns", {})
        self._open_types = manifest.get(f"{table}_open_types", {})

    @property
    def stores(self) -> list[Location]:
        return [self._place]

    def _node(self, path: str) -> tuple[Any, Mapping[str, Any] | None]:
        node = (self._place / path).find()
        if not isinstance(node, zarr.Array):
            return None, None if node is None else node.attrs
        return StoredArray(self._place / path, node.metadata), node.attrs

    def _type_of_values(self, name: str, encoded: _Encoded) -> ColumnType:
        if name in self._open_types:
            return ColumnType.from_json(self._open_types[name])
        if self._kinds.get(name) == DATE and encoded.is_text:
            return ColumnType.of(DATE)
        return encoded.own_type()


class Hdf5Table(_StoredTable):
    """A table of an open HDF5 file."""

    def __init__(self, group: Any) -> None:
        super().__init__(group.attrs)
        self._group = group

    def _node(self, path: str) -> tuple[Any, Mapping[str, Any] | None]:
        if (node := self._group.get(path)) is None:
            return None, None
        return None if hasattr(node, "keys") else node, node.attrs
