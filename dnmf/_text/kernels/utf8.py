"""Reading and writing UTF-8, by the code point and by eight bytes at a time.

numba's cache watches only a kernel's own file: after editing this one, run `make clean`.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numpy.typing import NDArray

from dnmf._kernels.jit import helper, kernel
from dnmf._kernels.simd import intrinsic

PADDING = 8  # bytes that every buffer has beyond its last span, so that `load_8` stays inside
ZERO: Any = np.int64(0)  # numba would compile a helper a second time for the literal 0
REPLACEMENT = 0xFFFD
HIGH_BITS = np.uint64(0x8080808080808080)  # of eight bytes
_BETWEEN = 6  # the state between characters; 0 is that after an error, which no byte leaves
_INT64 = ir.IntType(64)


@intrinsic
def _load_unaligned(context: Any, data: Any, at: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        array = context.make_array(signature.args[0])(context, builder, args[0])
        pointer = builder.bitcast(builder.gep(array.data, [args[1]]), _INT64.as_pointer())
        return builder.load(pointer, align=1)

    return types.uint64(data, types.int64), build


@helper
def load_8(data: NDArray, at: int) -> np.uint64:
    """The eight bytes from `at` on, as one little-endian number."""
    _ = data[at + 7]  # costs nothing, and lets numba's bounds checks cover the load
    return _load_unaligned(data, at)


@helper
def store_8(out: NDArray, at: int, eight: np.uint64) -> None:
    for offset in range(8):  # which compiles to one store
        out[np.uint64(at + offset)] = np.uint8(eight >> np.uint64(8 * offset))


@helper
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


@helper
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


def _transitions() -> NDArray:
    """An automaton for table 3-7 of the Unicode Standard, as one number for each byte.

    A state is a position in that number, at which six bits give the next state.
    """
    one, two, three, after_e0, after_ed, after_f0, after_f4 = range(12, 54, 6)  # bytes to come
    moves = [
        (_BETWEEN, 0x00, 0x7F, _BETWEEN),
        (_BETWEEN, 0xC2, 0xDF, one),
        (_BETWEEN, 0xE0, 0xE0, after_e0),
        (_BETWEEN, 0xE1, 0xEC, two),
        (_BETWEEN, 0xED, 0xED, after_ed),
        (_BETWEEN, 0xEE, 0xEF, two),
        (_BETWEEN, 0xF0, 0xF0, after_f0),
        (_BETWEEN, 0xF1, 0xF3, three),
        (_BETWEEN, 0xF4, 0xF4, after_f4),
        (one, 0x80, 0xBF, _BETWEEN),
        (two, 0x80, 0xBF, one),
        (three, 0x80, 0xBF, two),
        (after_e0, 0xA0, 0xBF, one),
        (after_ed, 0x80, 0x9F, one),
        (after_f0, 0x90, 0xBF, two),
        (after_f4, 0x80, 0x8F, two),
    ]
    table = np.zeros(256, np.int64)
    for state, least, most, following in moves:
        table[least : most + 1] |= following << state
    return table


_TRANSITIONS = _transitions()


@kernel
def is_valid(data: NDArray) -> bool:
    """Whether the bytes are well-formed UTF-8."""
    state = _BETWEEN
    for at in range(0, len(data), 8):
        is_whole = at + 8 <= len(data)
        if is_whole and state == _BETWEEN and not load_8(data, at) & HIGH_BITS:
            continue
        for following in range(at, min(at + 8, len(data))):
            state = _TRANSITIONS[data[np.uint64(following)]] >> state & 63
    return state == _BETWEEN
