"""Zarr's `vlen-utf8`, in which each text follows its length, as the buffers that Arrow takes."""

from numpy.typing import NDArray

from dnmf._kernels.jit import kernel

LENGTH_BYTES = 4


@kernel
def split_texts(chunk: NDArray, offsets: NDArray, data: NDArray) -> bool:
    """Copy the first texts of a chunk end to end. False if the chunk ends within one."""
    at = LENGTH_BYTES  # after the number of texts
    offsets[0] = 0
    for k in range(len(offsets) - 1):
        if at + LENGTH_BYTES > len(chunk):
            return False
        length = 0
        for byte in range(LENGTH_BYTES):
            length |= int(chunk[at + byte]) << 8 * byte
        at += LENGTH_BYTES
        if at + length > len(chunk):
            return False
        source, target = chunk[at : at + length], data[offsets[k] : offsets[k] + length]
        for byte in range(length):
            target[byte] = source[byte]
        offsets[k + 1] = offsets[k] + length
        at += length
    return True
