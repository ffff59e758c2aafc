"""Numbering terms in a hash table with open addressing, and moving them between buffers.

A slot has a key, and a term's length and number. A term of up to eight bytes is its own key.
A longer one has a hash for a key and is compared in full, so no collision merges terms.
"""

import numpy as np
from numpy.typing import NDArray

from dnmf._kernels.jit import helper, kernel
from dnmf._kernels.simd import prefetch
from dnmf._text.kernels.utf8 import PADDING, load_8

_GOLDEN = np.uint64(0x9E3779B97F4A7C15)
AHEAD = 32
_SLOTS_BEYOND_THE_CACHE = 1 << 20
_HALF = np.uint64(32)
_LOW_HALF = np.uint64(0xFFFFFFFF)
_ALL = np.uint64(0xFFFFFFFFFFFFFFFF)


@helper
def _mixed(key: np.uint64) -> np.uint64:
    key *= _GOLDEN
    return (key ^ (key >> _HALF)) * _GOLDEN


@helper
def _key(data: NDArray, start: int, stop: int) -> np.uint64:
    length = stop - start
    if length == 0:
        return np.uint64(0)
    if length <= 8:
        return load_8(data, start) & (_ALL >> np.uint64(64 - 8 * length))
    key = np.uint64(length)
    while start < stop - 8:
        key = _mixed(key ^ load_8(data, start))
        key ^= key >> _HALF
        start += 8
    return key ^ load_8(data, stop - 8)


@helper
def _are_equal(one: NDArray, at: int, other: NDArray, other_at: int, length: int) -> bool:
    """Compare two terms of more than eight bytes."""
    for offset in range(0, length - 8, 8):
        if load_8(one, at + offset) != load_8(other, other_at + offset):
            return False
    return load_8(one, at + length - 8) == load_8(other, other_at + length - 8)


@helper
def _look_ahead(
    data: NDArray, spans: NDArray, slots: NDArray, known: NDArray, offsets: NDArray, keys: NDArray
) -> None:
    """Write some terms' keys, and fetch what finding them will read, so that the waits overlap."""
    mask = np.uint64(len(slots) - 1)
    for k in range(len(spans)):
        keys[k] = _key(data, spans[k, 0], spans[k, 1])
        prefetch(slots, 2 * np.int64((_mixed(keys[k]) >> _HALF) & mask))
    if len(slots) < _SLOTS_BEYOND_THE_CACHE:
        return
    for k in range(len(spans)):
        prefetch(offsets, np.int64(slots[(_mixed(keys[k]) >> _HALF) & mask, 1] & _LOW_HALF))
    for k in range(len(spans)):
        found = np.int64(slots[(_mixed(keys[k]) >> _HALF) & mask, 1] & _LOW_HALF) - 1
        prefetch(known, offsets[found * (found > 0)])


@kernel
def number(
    data: NDArray,
    spans: NDArray,
    numbers: NDArray,
    slots: NDArray,
    known: NDArray,
    offsets: NDArray,
    count: int,
    keys: NDArray,
    adds: bool,
) -> tuple[int, int]:
    """Write each span's number. A new term is added to the `count` known ones, or else is −1.

    `keys` is room for `AHEAD` keys.
    Stops early when `known` or `offsets` is full. Returns the spans done, and the new count.
    """
    mask = np.uint64(len(slots) - 1)
    for k in range(len(spans)):
        if k % AHEAD == 0:
            _look_ahead(data, spans[k : k + AHEAD], slots, known, offsets, keys)
        start = spans[k, 0]
        length = spans[k, 1] - start
        key = keys[k % AHEAD]
        slot = (_mixed(key) >> _HALF) & mask
        while True:
            entry = slots[slot, 1]
            found = np.int64(entry & _LOW_HALF) - 1
            if found < 0:
                break
            is_alike = slots[slot, 0] == key and entry >> _HALF == np.uint64(length)
            if is_alike and (length <= 8 or _are_equal(data, start, known, offsets[found], length)):
                break
            slot = (slot + np.uint64(1)) & mask
        if found < 0 and adds:
            end = offsets[count]
            if count + 1 == len(offsets) or end + length + PADDING > len(known):
                return k, count
            for offset in range(length):
                known[np.uint64(end + offset)] = data[np.uint64(start + offset)]
            found = np.int64(count)
            count += 1
            offsets[count] = end + length
            slots[slot, 0] = key
            slots[slot, 1] = np.uint64(length) << _HALF | np.uint64(count)
        numbers[k] = found
    return len(spans), count


@kernel
def rehash(old: NDArray, slots: NDArray) -> None:
    """Move the entries of a table into a larger, empty one."""
    mask = np.uint64(len(slots) - 1)
    for k in range(len(old)):
        if old[k, 1]:
            slot = (_mixed(old[k, 0]) >> _HALF) & mask
            while slots[slot, 1]:
                slot = (slot + np.uint64(1)) & mask
            slots[slot, 0] = old[k, 0]
            slots[slot, 1] = old[k, 1]


@kernel
def fill_partitions(data: NDArray, spans: NDArray, partitions: NDArray) -> None:
    """Give each term 16 bits of a hash that is independent of its slot."""
    for k in range(len(spans)):
        key = _key(data, spans[k, 0], spans[k, 1])
        partitions[k] = _mixed(_mixed(key)) >> np.uint64(48)


@kernel
def fill_sort_keys(data: NDArray, spans: NDArray, depth: int, keys: NDArray) -> None:
    """Write keys that sort as the terms do from byte `depth` on, as far as seven bytes tell.

    The last byte of a key is the length that is left, or 8 if the term goes on.
    """
    for k in range(len(spans)):
        start = spans[k, 0] + depth
        left = min(spans[k, 1] - start, 8)
        key = np.uint64(left)
        for offset in range(min(left, 7)):
            key |= np.uint64(data[start + offset]) << np.uint64(56 - 8 * offset)
        keys[k] = key


@kernel
def gather(data: NDArray, spans: NDArray, gap: int, out: NDArray) -> None:
    """Copy the spans one after another, and leave `gap` bytes after each as they are."""
    at = 0
    for k in range(len(spans)):
        for source in range(spans[k, 0], spans[k, 1]):
            out[np.uint64(at)] = data[np.uint64(source)]
            at += 1
        at += gap
