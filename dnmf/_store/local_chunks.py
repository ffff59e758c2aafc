"""A short cut to the chunks of a plain local array.

Zarr sends every chunk through one event loop and copies it several times, which costs three
times its decoding. Here it is decoded by the same codecs, in the calling thread and where
possible in place. Whatever is unusual, a missing or damaged chunk included, is left to Zarr.
"""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import product
from pathlib import Path
from typing import Any
from uuid import uuid4

import google_crc32c
import numpy as np
import zarr
from numcodecs import Blosc, VLenUTF8, blosc, zstd
from numpy.typing import NDArray

from dnmf._store.codecs import blosc_size


def _blosc(data: memoryview, out: NDArray) -> None:
    if blosc_size(data) != out.nbytes:
        raise ValueError
    blosc.decompress(data, out)


def _zstd(data: memoryview, out: NDArray) -> None:
    _raw(zstd.decompress(data), out)


def _raw(data: Any, out: NDArray) -> None:
    out[...] = np.frombuffer(data, out.dtype).reshape(out.shape)


def _blosc_text(data: memoryview, out: NDArray) -> None:
    blosc_size(data)
    out[...] = VLenUTF8().decode(blosc.decompress(data)).reshape(out.shape)


# By the codec that makes bytes of the values, and the compressor.
_DECODERS: dict[tuple[str, str | None], Callable[[memoryview, NDArray], None]] = {
    ("bytes", "blosc"): _blosc,
    ("bytes", "zstd"): _zstd,
    ("bytes", None): _raw,
    ("vlen-utf8", "blosc"): _blosc_text,
}


@dataclass(frozen=True)
class LocalChunks:
    """Reads and writes the chunks of one local array without Zarr."""

    array: zarr.Array
    folder: Path
    decode: Callable[[memoryview, NDArray], None]
    has_checksum: bool

    @classmethod
    def of(cls, array: zarr.Array, folder: Path | None) -> "LocalChunks | None":
        if folder is None or array.dtype.kind not in "biufT" or not array.dtype.isnative:
            return None
        about: Any = array.metadata.to_dict()
        if array.metadata.zarr_format == 2:
            first = "bytes"
            is_plain = about["order"] == "C" and not about["filters"]
            codecs = [about["compressor"]["id"]] if about["compressor"] else []
        else:
            first, *codecs = (each["name"] for each in about["codecs"])
            endian = about["codecs"][0].get("configuration", {}).get("endian", "little")
            is_regular = about["chunk_grid"]["name"] == "regular"
            is_plain = is_regular and endian == "little" and np.little_endian
        has_checksum = array.metadata.zarr_format == 3 and codecs[-1:] == ["crc32c"]
        compressor, *others = codecs[: len(codecs) - has_checksum] or [None]
        if not is_plain or others or (first, compressor) not in _DECODERS:
            return None
        return cls(array, folder, _DECODERS[first, compressor], has_checksum)

    def read(self, selection: Any) -> NDArray | None:
        slices = selection if isinstance(selection, tuple) else (selection,)
        shape = self.array.shape
        chunk = self.array.chunks
        if len(slices) != len(shape) or not all(type(s) is slice and not s.step for s in slices):
            return None
        spans = [range(size)[part] for size, part in zip(shape, slices, strict=True)]
        dtype = object if self.array.dtype.kind == "T" else self.array.dtype
        out = np.empty([len(span) for span in spans], dtype)
        try:
            for overlaps in product(*map(_overlaps, spans, chunk)):
                index, inside, outside = zip(*overlaps, strict=True)
                target = out[outside]
                if target.shape == chunk and target.flags.c_contiguous:
                    self._read_chunk(index, target)
                else:
                    target[...] = self._read_chunk(index, np.empty(chunk, out.dtype))[inside]
        except (OSError, ValueError, RuntimeError):
            return None
        return out

    def write(self, index: tuple[int, ...], chunk: NDArray) -> None:
        """Write one whole chunk of an array that dnmf made. It appears at once."""
        if chunk.dtype == object:
            data = Blosc("lz4", 5, Blosc.NOSHUFFLE).encode(VLenUTF8().encode(chunk))
        else:
            data = Blosc("lz4", 5, Blosc.SHUFFLE).encode(chunk)
        path = self.folder / self.array.metadata.encode_chunk_key(index)
        draft = path.with_name(f"{path.name}.{uuid4().hex}.partial")
        for folder in reversed(path.relative_to(self.folder).parents[:-1]):
            (self.folder / folder).mkdir(exist_ok=True)  # but never an array that was deleted
        try:
            with draft.open("wb") as file:
                file.writelines([data, google_crc32c.value(data).to_bytes(4, "little")])
            draft.replace(path)
        finally:
            draft.unlink(missing_ok=True)

    def _read_chunk(self, index: tuple[int, ...], out: NDArray) -> NDArray:
        data = np.fromfile(self.folder / self.array.metadata.encode_chunk_key(index), np.uint8)
        data.flags.writeable = False
        if self.has_checksum:
            stored = data[-4:]
            data = data[:-4]
            if google_crc32c.value(data) != int.from_bytes(stored.tobytes(), "little"):
                raise ValueError
        self.decode(data.data, out)
        return out


def _overlaps(span: range, size: int) -> list[tuple[int, slice, slice]]:
    """Along one axis: each chunk's number, its part that is wanted, and where that goes."""
    found = []
    for index in range(span.start // size, -(-span.stop // size) if span else 0):
        first = max(span.start, index * size)
        stop = min(span.stop, (index + 1) * size)
        inside = slice(first - index * size, stop - index * size)
        found.append((index, inside, slice(first - span.start, stop - span.start)))
    return found
