"""Decoding chunks safely, and a short cut to the chunks of a plain local array.

Blosc believes its own header, and would read past the end of a truncated chunk.

Zarr sends every chunk through one event loop and copies it several times, which costs three
times its decoding. Here it is decoded by the same codecs, in the calling thread and where
possible in place. Whatever is unusual, a missing or damaged chunk included, is left to Zarr.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import product
from pathlib import Path
from typing import Any
from uuid import uuid4

import google_crc32c
import numcodecs
import numpy as np
import zarr
from numcodecs import Blosc, VLenUTF8, blosc, zstd
from numpy.typing import NDArray
from zarr.abc.codec import BytesBytesCodec, Codec
from zarr.codecs import ShardingCodec
from zarr.core.array_spec import ArraySpec
from zarr.core.buffer import Buffer
from zarr.core.metadata import ArrayMetadata, ArrayV2Metadata

_HEADER_BYTES = 16


def blosc_size(data: Any) -> int:
    """How many bytes a chunk decodes to. Raises unless it is as long as its header says."""
    raw = np.frombuffer(data, np.uint8)
    if len(raw) >= _HEADER_BYTES:
        makes, _, reads = raw[4:_HEADER_BYTES].view("<u4").tolist()
        if reads == len(raw):
            return makes
    raise ValueError("a Blosc chunk is not as long as its header says")


class _CheckedBlosc(numcodecs.Blosc):
    """Blosc for Zarr 2, which checks a chunk's length before it decodes."""

    def decode(self, buf: Any, out: Any = None) -> Any:
        blosc_size(buf)
        return super().decode(buf, out)


@dataclass(frozen=True)
class _BloscCheck(BytesBytesCodec):
    """Stands behind Blosc in a list of codecs, and so is first to see what it will decode."""

    is_fixed_size = True

    async def _decode_single(self, chunk_data: Buffer, chunk_spec: ArraySpec) -> Buffer:
        blosc_size(chunk_data.as_numpy_array())
        return chunk_data

    def compute_encoded_size(self, input_byte_length: int, chunk_spec: ArraySpec) -> int:
        return input_byte_length


def with_checks(metadata: ArrayMetadata) -> ArrayMetadata:
    """The same array, for reading only."""
    if isinstance(metadata, ArrayV2Metadata):
        filters = metadata.filters and tuple(map(_checked_v2, metadata.filters))
        return replace(metadata, compressor=_checked_v2(metadata.compressor), filters=filters)
    return replace(metadata, codecs=_checked_v3(metadata.codecs))


def _checked_v2(codec: Any) -> Any:
    return _CheckedBlosc() if isinstance(codec, numcodecs.Blosc) else codec


def _checked_v3(codecs: tuple[Codec, ...]) -> tuple[Codec, ...]:
    checked: list[Codec] = []
    for codec in codecs:
        if isinstance(codec, ShardingCodec):
            checked.append(replace(codec, codecs=_checked_v3(codec.codecs)))
        elif codec.to_dict()["name"] in ("blosc", "numcodecs.blosc"):
            checked += [codec, _BloscCheck()]
        else:
            checked.append(codec)
    return tuple(checked)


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
            self.write_texts(index[0], VLenUTF8().encode(chunk))
        else:
            self._write_file(index, Blosc("lz4", 5, Blosc.SHUFFLE).encode(chunk))

    def write_texts(self, number: int, content: bytes) -> None:
        """Write a chunk of a vector of texts, which is in `vlen-utf8`."""
        self._write_file((number,), Blosc("lz4", 5, Blosc.NOSHUFFLE).encode(content))

    def read_texts(self, number: int) -> NDArray | None:
        """The bytes of such a chunk, unless anything about it is unusual."""
        if self.decode is _blosc_text:
            with suppress(OSError, ValueError, RuntimeError):
                data = self._read_file((number,))
                content = np.empty(blosc_size(data), np.uint8)
                _blosc(data, content)
                return content
        return None

    def _write_file(self, index: tuple[int, ...], data: bytes) -> None:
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
        self.decode(self._read_file(index), out)
        return out

    def _read_file(self, index: tuple[int, ...]) -> memoryview:
        data = np.fromfile(self.folder / self.array.metadata.encode_chunk_key(index), np.uint8)
        data.flags.writeable = False
        if self.has_checksum:
            stored = data[-4:]
            data = data[:-4]
            if google_crc32c.value(data) != int.from_bytes(stored.tobytes(), "little"):
                raise ValueError
        return data.data


def _overlaps(span: range, size: int) -> list[tuple[int, slice, slice]]:
    """Along one axis: each chunk's number, its part that is wanted, and where that goes."""
    found = []
    for index in range(span.start // size, -(-span.stop // size) if span else 0):
        first = max(span.start, index * size)
        stop = min(span.stop, (index + 1) * size)
        inside = slice(first - index * size, stop - index * size)
        found.append((index, inside, slice(first - span.start, stop - span.start)))
    return found
