"""Reading and writing UTF-8, by the code point and by eight bytes at a time.

numba's cache watches only a kernel's own file: after editing this one, run `make clean`.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numpy.typing import NDArray

from dnmf._kernels.jit import kernel
from dnmf._kernels.simd import intrinsic

PADDING = 8  # bytes that every buffer has beyond its last span, so that `load_8` stays inside
REPLACEMENT = 0xFFFD
_INT64 = ir.IntType(64)


@intrinsic
def _load_unaligned(context: Any, data: Any, at: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        array = context.make_array(signature.args[0])(context, builder, args[0])
        pointer = builder.bitcast(builder.gep(array.data, [args[1]]), _INT64.as_pointer())
        return builder.load(pointer, align=1)

    return types.uint64(data, types.int64), build


@kernel
def load_8(data: NDArray, at: int) -> np.uint64:
    """The eight bytes from `at` on, as one little-endian number."""
    _ = data[at + 7]  # costs nothing, and lets numba's bounds checks cover the load
    return _load_unaligned(data, at)


@kernel
def decode(data: NDArray, at: int) -> tuple[np.int64, int]:
    """The code point that begins here in valid UTF-8, and where the next begins."""
    lead = np.int64(data[np.uint64(at)])
    if lead < 0x80:
        return lead, at + 1
    second = np.int64(data[np.uint64(at + 1)]) & 0x3F
    if lead < 0xE0:
        return (lead & 0x1F) << 6 | second, at + 2
    third = np.int64(data[np.uint64(at + 2)]) & 0x3F
    if lead < 0xF0:
        return (lead & 0x0F) << 12 | second << 6 | third, at + 3
    fourth = np.int64(data[np.uint64(at + 3)]) & 0x3F
    return (lead & 0x07) << 18 | second << 12 | third << 6 | fourth, at + 4


@kernel
def encode(code: int, out: NDArray, at: int) -> int:
    """Write a code point, and return where the next goes."""
    if code < 0x80:
        out[np.uint64(at)] = code
        return at + 1
    if code < 0x800:
        out[np.uint64(at)] = 0xC0 | code >> 6
        at += 1
    elif code < 0x10000:
        out[np.uint64(at)] = 0xE0 | code >> 12
        out[np.uint64(at + 1)] = 0x80 | code >> 6 & 0x3F
        at += 2
    else:
        out[np.uint64(at)] = 0xF0 | code >> 18
        out[np.uint64(at + 1)] = 0x80 | code >> 12 & 0x3F
        out[np.uint64(at + 2)] = 0x80 | code >> 6 & 0x3F
        at += 3
    out[np.uint64(at)] = 0x80 | code & 0x3F
    return at + 1


@kernel
def is_valid(data: NDArray) -> bool:
    """Whether the bytes are well-formed UTF-8, by table 3-7 of the Unicode Standard."""
    at = 0
    while at < len(data):
        if at + 8 <= len(data) and not load_8(data, at) & np.uint64(0x8080808080808080):
            at += 8
            continue
        lead = data[at]
        if lead < 0x80:
            at += 1
            continue
        stop = at + (2 if lead < 0xE0 else 3 if lead < 0xF0 else 4)
        if lead < 0xC2 or lead > 0xF4 or stop > len(data):
            return False
        least = 0xA0 if lead == 0xE0 else 0x90 if lead == 0xF0 else 0x80
        most = 0x9F if lead == 0xED else 0x8F if lead == 0xF4 else 0xBF
        if not least <= data[at + 1] <= most:
            return False
        for following in range(at + 2, stop):
            if data[following] & 0xC0 != 0x80:
                return False
        at = stop
    return True
