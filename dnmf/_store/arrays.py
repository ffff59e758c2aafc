"""Reading and writing arrays. dnmf gives every chunk a checksum, and leaves no chunk out."""

import json
import math
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any
from uuid import uuid4

import numpy as np
import zarr
from numpy.typing import DTypeLike, NDArray
from zarr.abc.store import SuffixByteRequest
from zarr.codecs import BloscCodec, Crc32cCodec
from zarr.core.buffer import default_buffer_prototype
from zarr.core.group import GroupMetadata
from zarr.core.metadata import ArrayMetadata
from zarr.storage import StorePath

from dnmf._errors import DamagedStoreError, InputError
from dnmf._store.careful import CarefulStore, ReadFailure
from dnmf._store.chunks import LocalChunks, with_checks
from dnmf._store.crew import cached_property
from dnmf._store.location import Location, Node
from dnmf._types import Json

if TYPE_CHECKING:
    import dask.array

FORMAT = 4
MISSING_NAME = "nan"
CHUNK_BYTES = 4 << 20
_CRC_BYTES = 4
_CHECKSUMMED_FILES = 6
_STAMPED_FILES = 256
_STAMPED_OBJECTS = 4  # of an object store, where each is a request


def manifest_of(node: Node, location: Location) -> Json | None:
    """What dnmf recorded about this node, if dnmf wrote it."""
    manifest: Any = node.attrs.get("dnmf")
    if not isinstance(manifest, dict):
        return None
    if manifest.get("format") not in range(1, FORMAT + 1):
        raise InputError(
            f"{location} is in dnmf's format version {manifest.get('format')}, and this release "
            f"reads up to version {FORMAT}. Upgrade dnmf."
        )
    return manifest


def manifest_at(location: Location) -> Json:
    """What dnmf recorded at this place. It is empty if nothing of dnmf's is there."""
    node = location.find()
    return {} if node is None else manifest_of(node, location) or {}


def _write_metadata(location: Location, metadata: ArrayMetadata | GroupMetadata) -> None:
    """Write a node's metadata in one request.

    Zarr's own functions also probe every parent, which is some 20 requests to S3.
    """
    (document,) = metadata.to_buffer_dict(zarr.core.buffer.default_buffer_prototype()).values()
    with location.reporting("write"):
        key = (location / "zarr.json").path
        zarr.core.sync.sync(location.store(writable=True).set(key, document))


def create_group(location: Location, attributes: Json | None = None) -> None:
    """Create a group or replace its attributes, and touch nothing else."""
    _write_metadata(location, GroupMetadata(attributes=attributes or {}))


def create_array(
    location: Location,
    shape: Sequence[int],
    chunks: Sequence[int],
    dtype: DTypeLike,
    dimensions: Sequence[str] | None = None,
    attributes: Json | None = None,
) -> "StoredArray":
    """Create an array with checksums. Nothing may be at the location yet."""
    is_text = dtype is str
    manifest: Any = {"format": FORMAT, "kind": "array", "id": uuid4().hex[:12]}
    metadata = zarr.create_array(
        {},
        shape=tuple(map(int, shape)),
        chunks=tuple(max(int(size), 1) for size in chunks),
        dtype=dtype,
        fill_value="" if is_text else np.nan if np.dtype(dtype).kind == "f" else 0,
        compressors=[
            BloscCodec(cname="lz4", shuffle="noshuffle" if is_text else "shuffle"),
            Crc32cCodec(),
        ],
        dimension_names=dimensions,
        attributes={**(attributes or {}), "dnmf": manifest},
    ).metadata
    _write_metadata(location, metadata)
    return StoredArray(location, metadata)


@dataclass(frozen=True)
class StoredArray:
    """An array by its location.

    Each process opens it for itself, so a worker that cannot see the store fails instead of reading
    zeros.
    """

    location: Location
    # Known to whoever has just created or found the array.
    metadata: ArrayMetadata | None = field(default=None, compare=False, repr=False)

    def __getstate__(self) -> Json:
        return {"location": self.location}

    @cached_property
    def array(self) -> zarr.Array:
        """The Zarr array, for its metadata. Values are read through this class."""
        if self.metadata:
            return self._open(self.metadata, self.location.store())
        node = self.location.find()
        if not isinstance(node, zarr.Array):
            raise DamagedStoreError(f"There is no Zarr array at {self.location}.")
        return node

    def _open(self, metadata: ArrayMetadata, store: CarefulStore) -> zarr.Array:
        path = StorePath(store, self.location.path)
        config = {"write_empty_chunks": True}
        return zarr.Array(zarr.AsyncArray(metadata, path, config))  # type: ignore[call-overload]

    @cached_property
    def _readable(self) -> zarr.Array:
        metadata = self.array.metadata
        is_ours = bool(manifest_of(self.array, self.location))
        anchor = self.location / ("zarr.json" if metadata.zarr_format == 3 else ".zarray")
        store = CarefulStore(self.array.store, is_ours, anchor.path)
        return self._open(with_checks(metadata), store)

    @cached_property
    def local(self) -> LocalChunks | None:
        return LocalChunks.of(self.array, self.location.folder)

    @cached_property
    def _writable(self) -> zarr.Array:
        return self._open(self.array.metadata, self.location.store(writable=True))

    @cached_property
    def chunks(self) -> tuple[int, ...]:
        try:
            return self.array.chunks
        except NotImplementedError:  # a rectilinear grid
            return tuple(map(max, self.array.read_chunk_sizes))  # type: ignore[attr-defined]

    @cached_property
    def _files(self) -> tuple[int, ...]:
        """How many chunks, or shards of them, there are along each axis."""
        try:
            sizes = self.array.shards or self.array.chunks
        except NotImplementedError:
            return tuple(map(len, self.array.write_chunk_sizes))  # type: ignore[attr-defined]
        return tuple(-(-side // size) for side, size in zip(self.shape, sizes, strict=True))

    def _file(self, number: int) -> Location:
        index = tuple(map(int, np.unravel_index(number, self._files)))
        return self.location / self.array.metadata.encode_chunk_key(index)

    def lacks_file_at(self, position: int) -> bool:
        """Whether Zarr fills in this entry of a 1-D array, because no file holds it."""
        step = (self.array.shards or self.chunks)[0]
        with self.location.reporting("read"):
            request = self.array.store.exists(self._file(position // step).path)
            return not zarr.core.sync.sync(request)

    def description(self) -> str:
        """What two processes must agree on if they see the same array."""
        about = self.array.metadata.to_dict()
        return repr([*map(about.get, ("shape", "chunks", "chunk_grid")), self.dtype.str, self.id])

    @property
    def id(self) -> str | None:
        return (manifest_of(self.array, self.location) or {}).get("id")

    def check_id(self, expected: str) -> None:
        """Keeps a worker that answers late out of a newer array at the same place."""
        if StoredArray(self.location).id != expected:
            raise InputError(f"{self.location} has been replaced.")

    @contextmanager
    def unless_replaced(self, expected: str | None) -> Iterator[None]:
        """Refuse what is read within this context, if the array no longer has this id."""
        try:
            yield
        finally:
            document = (self.location / "zarr.json").read() if expected else None
            if document is not None and json.dumps(expected).encode() not in document.tobytes():
                raise InputError(
                    f"{self.location} has been replaced since it was opened. Load it again."
                )

    def stamps(self) -> list[Any]:
        """The sizes and times of chunks all over the array. A rewrite changes these."""
        most = _STAMPED_FILES if self.location.folder else _STAMPED_OBJECTS
        return [file.stamp() for file in self._spread_files(most)]

    def checksums(self) -> list[bytes]:
        """The CRCs with which dnmf has ended some chunks all over the array. Nothing is decoded."""
        store = self._readable.store
        last_bytes = SuffixByteRequest(_CRC_BYTES)
        found = []
        for file in self._spread_files(_CHECKSUMMED_FILES):
            with self.location.reporting("read"):
                try:
                    end = zarr.core.sync.sync(
                        store.get(file.path, default_buffer_prototype(), last_bytes)
                    )
                except DamagedStoreError:  # reading the chunk will say more
                    end = None
            found.append(b"" if end is None else end.to_bytes())
        return found

    def _spread_files(self, most: int) -> list[Location]:
        count = math.prod(self._files)
        return list(map(self._file, np.linspace(0, count - 1, min(count, most)).astype(int)))

    @property
    def shape(self) -> tuple[int, ...]:
        return self.array.shape

    @property
    def ndim(self) -> int:
        return self.array.ndim

    @property
    def dtype(self) -> np.dtype:
        dtype = self.array.dtype
        return np.dtype(object) if dtype.kind == "T" else dtype

    def __getitem__(self, selection: Any) -> NDArray:
        if self.local and (values := self.local.read(selection)) is not None:
            return values
        with self.location.reporting("read"):
            try:
                return np.asarray(self._readable[selection], self.dtype)
            except Exception as error:
                while isinstance(error, ExceptionGroup):  # of a shard's several reads
                    error = error.exceptions[0]
                if isinstance(error, ReadFailure | MemoryError):
                    raise error from None
                raise DamagedStoreError(
                    f"{self.location} is damaged: {self.location.explain(error)}. "
                    "Restore it, or write it again."
                ) from None

    def __setitem__(self, selection: Any, values: Any) -> None:
        with self.location.reporting("write"):
            self._writable[selection] = values

    def write_chunk(self, index: tuple[int, ...], chunk: NDArray) -> None:
        """Write one chunk of an array that dnmf made. On a disk this spares Zarr's event loop."""
        if self.local and self.id:
            with self.location.reporting("write"):
                self.local.write(index, np.ascontiguousarray(chunk, self.dtype))
        else:
            self[
                tuple(slice(i * n, (i + 1) * n) for i, n in zip(index, self.chunks, strict=True))
            ] = chunk

    def write_run(self, first: int, values: NDArray) -> None:
        """Write the chunk of a vector that begins here. The last one may be short."""
        (length,) = self.chunks
        if self.local and len(values) == length:
            self.write_chunk((first // length,), values)
        elif self.local:
            chunk = np.full(length, self.array.fill_value, self.dtype)
            chunk[: len(values)] = values
            self.write_chunk((first // length,), chunk)
        else:
            self[first : first + len(values)] = values

    def resize(self, shape: tuple[int, ...]) -> None:
        """Change the shape of an array that has no chunk outside it, without looking for any."""
        _write_metadata(self.location, self._writable.metadata.update_shape(shape))

    def lazy(self) -> "dask.array.Array":
        import dask.array as da

        meta = np.empty((0,) * self.ndim, self.dtype)
        pinned = _Pinned(self, self.shape, self.dtype, self.array.attrs.get("dnmf"))
        return da.from_array(pinned, chunks=self.chunks, name=False, meta=meta, fancy=False)


@dataclass(frozen=True)
class _Pinned:
    """An array that may be read much later, and that refuses to be read if it has been replaced."""

    source: StoredArray
    shape: tuple[int, ...]
    dtype: np.dtype
    manifest: Any

    @property
    def ndim(self) -> int:
        return len(self.shape)

    def __getitem__(self, selection: Any) -> NDArray:
        with self.source.unless_replaced(self.manifest and self.manifest.get("id")):
            return self.source[selection]


def write_vector(location: Location, values: NDArray, dimension: str | None = None) -> None:
    chunk = min(len(values), CHUNK_BYTES // values.itemsize)
    dimensions = [dimension] if dimension else None
    create_array(location, values.shape, [chunk], values.dtype, dimensions)[...] = values


def names_of_codes(categories: NDArray, codes: NDArray) -> NDArray:
    """A categorical's names. The code −1 is a missing one, called as pandas prints it."""
    if len(codes) and not -1 <= codes.min() <= codes.max() < len(categories):
        raise DamagedStoreError("An index has codes outside its categories. Write it again.")
    return np.append(categories, np.array([MISSING_NAME], object))[codes]


def as_names(labels: Iterable[object]) -> NDArray:
    names = [each.decode() if isinstance(each, bytes) else str(each) for each in labels]
    return np.array(names, object)
