"""Blosc believes its own header, and would read past the end of a truncated chunk."""

from dataclasses import dataclass, replace
from typing import Any

import numcodecs
import numpy as np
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
