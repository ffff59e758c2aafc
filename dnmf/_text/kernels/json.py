"""Finding the fields of JSON objects, and decoding their strings (RFC 8259).

It accepts what Python's parser does with `strict=False`: also NaN, Infinity, and control
characters in strings. A helper returns the position after what it skipped, or −1.
"""

import numpy as np
from numpy.typing import NDArray

from dnmf._kernels.jit import helper, kernel
from dnmf._text.kernels.utf8 import HIGH_BITS, REPLACEMENT, ZERO, encode, load_8, store_8

QUOTE = ord('"')
_BACKSLASH = ord("\\")
_OBJECT = ord("{")
_ARRAY = ord("[")
_TO_CLOSING = 2  # from an opening bracket's code to its closing one's
_COMMA = ord(",")
_COLON = ord(":")
_U = ord("u")
_ONES = np.uint64(0x0101010101010101)
_NULL = np.uint64(int.from_bytes(b"null", "little"))
_TRUE = np.uint64(int.from_bytes(b"true", "little"))
_NAN = np.uint64(int.from_bytes(b"NaN", "little"))
_INFINITY = np.uint64(int.from_bytes(b"Infinity", "little"))
_FALSE = np.uint64(int.from_bytes(b"false", "little"))

_ESCAPED = np.zeros(256, np.uint8)
_ESCAPED[list(b'"\\/bfnrt')] = list(b'"\\/\b\f\n\r\t')
_HEX = np.full(256, -1, np.int64)
_HEX[list(b"0123456789abcdef")] = range(16)
_HEX[list(b"ABCDEF")] = range(10, 16)


@helper
def _holds(eight: np.uint64, byte: int) -> np.uint64:
    """Not zero if one of the eight bytes is this one."""
    differences = eight ^ (_ONES * np.uint64(byte))
    return (differences - _ONES) & ~differences & HIGH_BITS


@helper
def _four_hex_digits(data: NDArray, at: int) -> int:
    """Their value, which is negative if one is no digit."""
    value = 0
    for offset in range(4):
        value = value << 4 | _HEX[data[at + offset]]
    return value


@helper
def _skip_space(data: NDArray, at: int, stop: int) -> int:
    while at < stop and (data[at] == 32 or data[at] == 10 or data[at] == 9 or data[at] == 13):
        at += 1
    return at


@helper
def _skip_string(data: NDArray, at: int, stop: int) -> int:
    if at >= stop or data[at] != QUOTE:
        return -1
    at += 1
    while at < stop:
        eight = load_8(data, at)
        if not _holds(eight, QUOTE) | _holds(eight, _BACKSLASH):
            at += 8
            continue
        while data[np.uint64(at)] != QUOTE and data[np.uint64(at)] != _BACKSLASH:
            at += 1
        if at >= stop:
            break
        if data[at] == QUOTE:
            return at + 1
        if _ESCAPED[data[at + 1]]:
            at += 2
        elif data[at + 1] == _U and _four_hex_digits(data, at + 2) >= 0:
            at += 6
        else:
            break
    return -1


@helper
def _skip_digits(data: NDArray, at: int, stop: int) -> int:
    first = at
    while at < stop and 0x30 <= data[at] <= 0x39:
        at += 1
    return at if at > first else -1


@helper
def _skip_scalar(data: NDArray, at: int, stop: int) -> int:
    if data[at] == QUOTE:
        return _skip_string(data, at, stop)
    four = load_8(data, at) & np.uint64(0xFFFFFFFF)
    if at + 4 <= stop and four in (_NULL, _TRUE):
        return at + 4
    if at + 5 <= stop and load_8(data, at) & np.uint64(0xFFFFFFFFFF) == _FALSE:
        return at + 5
    if at + 3 <= stop and four & np.uint64(0xFFFFFF) == _NAN:
        return at + 3
    at += data[at] == 0x2D  # a minus
    if at + 8 <= stop and load_8(data, at) == _INFINITY:
        return at + 8
    at = at + 1 if at < stop and data[at] == 0x30 else _skip_digits(data, at, stop)
    if 0 <= at < stop and data[at] == 0x2E:  # a point
        at = _skip_digits(data, at + 1, stop)
    if 0 <= at < stop and data[at] | 0x20 == 0x65:  # an exponent
        has_sign = data[at + 1] == 0x2B or data[at + 1] == 0x2D
        at = _skip_digits(data, at + 1 + has_sign, stop)
    return at


@helper
def _scan_object(
    data: NDArray, at: int, stop: int, opened: NDArray, fields: NDArray, count: int
) -> int:
    """Add the outermost fields of the one object that fills a span. Returns their new count."""
    at = _skip_space(data, at, stop)
    if at >= stop or data[at] != _OBJECT:
        return -1
    depth = 0
    while True:
        # Here an element begins, with its key if it is in an object.
        at = _skip_space(data, at, stop)
        if opened[depth] == _OBJECT:
            after_key = _skip_string(data, at, stop)
            if after_key < 0:
                return -1
            if depth == 1:
                fields[count, 1] = at
                fields[count, 2] = after_key
            at = _skip_space(data, after_key, stop)
            if at >= stop or data[at] != _COLON:
                return -1
            at = _skip_space(data, at + 1, stop)
        if at >= stop or depth + 1 == len(opened):
            return -1
        if depth == 1:
            fields[count, 3] = at
        opening = data[at]
        if opening in (_OBJECT, _ARRAY):
            at = _skip_space(data, at + 1, stop)
            if at >= stop or data[at] != opening + _TO_CLOSING:
                depth += 1
                opened[depth] = opening
                continue
            at += 1
        else:
            at = _skip_scalar(data, at, stop)
            if at < 0:
                return -1

        # Here an element has ended, and perhaps those around it.
        while True:
            if depth == 1:
                fields[count, 4] = at
                count += 1
            at = _skip_space(data, at, stop)
            if depth == 0:
                return count if at == stop else -1
            if at >= stop:
                return -1
            at += 1
            if data[at - 1] == _COMMA:
                break
            if data[at - 1] != opened[depth] + _TO_CLOSING:
                return -1
            depth -= 1


@kernel
def scan_objects(
    data: NDArray, spans: NDArray, opened: NDArray, is_object: NDArray, fields: NDArray
) -> int:
    """Tell which spans hold an object, and list those objects' fields. Returns their number.

    A row of `fields` has the span's number, the span of the key, and the span of the value.
    `opened` starts as zeros, and has room for the bracket of each level.
    """
    count = ZERO
    for k in range(len(spans)):
        found = _scan_object(data, spans[k, 0], spans[k, 1], opened, fields, count)
        is_object[k] = found >= 0
        while count < found:
            fields[count, 0] = k
            count += 1
    return count


@kernel
def find_records(data: NDArray, stop: int, arrays: int, spans: NDArray) -> tuple[int, int, int]:
    """Find the whole objects and strings that follow each other, also inside of arrays.

    `arrays` are open at the start. Returns the number of records, the position at which something
    else begins, and how many arrays are open there.
    """
    count = 0
    at = _skip_space(data, ZERO, stop)
    while at < stop:
        end = at + 1
        if data[at] == _OBJECT or data[at] == QUOTE:
            end = _skip_record(data, at, stop)
            if end < 0:
                break
            spans[count, 0] = at
            spans[count, 1] = end
            count += 1
        elif data[at] == _ARRAY and not arrays:
            arrays = 1
        elif data[at] == _ARRAY + _TO_CLOSING and arrays:
            arrays = 0
        elif data[at] != _COMMA:
            break
        at = _skip_space(data, end, stop)
    return count, at, arrays


@helper
def _skip_record(data: NDArray, at: int, stop: int) -> int:
    depth = 0
    while 0 <= at < stop:
        if data[at] == QUOTE:
            at = _skip_string(data, at, stop)
        else:
            depth += data[at] == _OBJECT
            depth -= data[at] == _OBJECT + _TO_CLOSING
            at += 1
        if depth == 0:
            return at
    return -1


@kernel
def unescape(data: NDArray, strings: NDArray, out: NDArray, offsets: NDArray) -> None:
    """Decode the insides of valid strings. Half a surrogate pair becomes U+FFFD."""
    size = ZERO
    for k in range(len(strings)):
        at = strings[k, 0]
        stop = strings[k, 1]
        while at < stop:
            eight = load_8(data, at)
            byte = data[np.uint64(at)]
            if at + 8 <= stop and not _holds(eight, _BACKSLASH):
                store_8(out, size, eight)
                size += 8
                at += 8
            elif byte != _BACKSLASH:
                out[np.uint64(size)] = byte
                size += 1
                at += 1
            elif data[at + 1] != _U:
                out[size] = _ESCAPED[data[at + 1]]
                size += 1
                at += 2
            else:
                code = _four_hex_digits(data, at + 2)
                at += 6
                is_followed = at < stop and data[at] == _BACKSLASH and data[at + 1] == _U
                if 0xD800 <= code < 0xDC00 and is_followed:
                    low = _four_hex_digits(data, at + 2)
                    if 0xDC00 <= low < 0xE000:
                        code = 0x10000 + ((code - 0xD800) << 10) + low - 0xDC00
                        at += 6
                size = encode(REPLACEMENT if 0xD800 <= code < 0xE000 else code, out, size)
        offsets[k + 1] = size
