"""Chunks of text as Arrow's arrays.

Zarr makes a Python string of each text, which takes most of a report's time and holds the GIL. So
the chunks of a plain local array are read and written here, and all else is left to Zarr.
"""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dnmf._metadata.column_types import STRING
from dnmf._store.arrays import StoredArray


def read_texts(array: StoredArray, first: int, stop: int) -> pa.Array | None:
    """Some texts of one chunk. None if Zarr has to read them, or to say what is wrong."""
    from dnmf._kernels.texts import split_texts  # and with it numba

    (length,) = array.chunks
    number, skipped = divmod(first, length)
    count = skipped + stop - first
    if count > length or not array.local or (chunk := array.local.read_texts(number)) is None:
        return None
    offsets = np.empty(count + 1, np.int64)
    data = np.empty(len(chunk), np.uint8)
    if not split_texts(chunk, offsets, data):
        return None
    texts = pa.Array.from_buffers(STRING, count, [None, *map(pa.py_buffer, (offsets, data))])
    try:
        texts.validate(full=True)
    except pa.ArrowInvalid:
        return None
    return texts[skipped:]


def write_texts(array: StoredArray, first: int, texts: pa.Array) -> None:
    """Write the chunk that begins here, of an array that dnmf made. The last one may be short."""
    (length,) = array.chunks
    if not array.local or len(texts) < length:
        array.write_run(first, texts.to_numpy(zero_copy_only=False))
        return
    binary = pa.large_binary()
    sizes = pa.py_buffer(np.asarray(pc.binary_length(texts), "<u4"))
    prefixes = pa.Array.from_buffers(pa.binary(4), length, [None, sizes]).cast(binary)
    joined = pc.binary_join_element_wise(prefixes, texts.cast(binary), pa.scalar(b"", binary))
    _, offsets, data = joined.buffers()
    content = data[: int(np.frombuffer(offsets, np.int64)[length])]
    with array.location.reporting("write"):
        array.local.write_texts(first // length, length.to_bytes(4, "little") + content)
