"""Hashes of words and of their sequences, by which passages, copies and phrases are found.

Stores hold these hashes, so a change to them needs a new format.
`ranges` has each document's first word and stop.
"""

import numpy as np
from numpy.typing import NDArray

from dnmf._kernels.jit import bare_kernel, helper

BASE = np.uint64(0x9E3779B97F4A7C15)
RUN = 6  # words; shorter runs recur in ordinary prose, and longer ones miss more at a change
_FAR_RARER = 4
_FNV_OFFSET = np.uint64(0xCBF29CE484222325)
_FNV_PRIME = np.uint64(0x100000001B3)
_BASE_TO_THE_RUN = np.uint64(pow(int(BASE), RUN, 1 << 64))
_HALF = np.uint64(32)


@bare_kernel
def hash_terms(data: NDArray, spans: NDArray, hashes: NDArray) -> None:
    """FNV-1a, with its high bits folded into the low ones."""
    for k in range(len(spans)):
        value = _FNV_OFFSET
        for at in range(spans[k, 0], spans[k, 1]):
            value = (value ^ np.uint64(data[np.uint64(at)])) * _FNV_PRIME
        hashes[k] = value ^ (value >> _HALF)


@bare_kernel
def hash_runs(hashes: NDArray, numbers: NDArray, ranges: NDArray, keys: NDArray) -> None:
    """Write the key of the run that ends at each word, or 0 if none does.

    A document that is shorter than a run is one run.
    """
    for document in range(len(ranges)):
        first, stop = ranges[document]
        value = np.uint64(0)
        for word in range(first, stop):
            value = value * BASE + hashes[np.uint64(numbers[np.uint64(word)])]
            if word - first >= RUN:
                value -= hashes[np.uint64(numbers[np.uint64(word - RUN)])] * _BASE_TO_THE_RUN
            is_whole = word - first >= RUN - 1 or word == stop - 1
            keys[np.uint64(word)] = max((value * BASE) >> _HALF, np.uint64(1)) * np.uint64(is_whole)


@bare_kernel
def look_up(keys: NDArray, known: NDArray, firsts: NDArray, shift: int, found: NDArray) -> None:
    """Write each key's place among the ascending `known`, or −1.

    `firsts` has the place of the first known key for each value of the leading bits.
    """
    for k in range(len(keys)):
        bucket = np.uint64(keys[k] >> shift)
        found[k] = -1
        for place in range(firsts[bucket], firsts[bucket + np.uint64(1)]):
            if known[np.uint64(place)] == keys[k]:
                found[k] = place


@bare_kernel
def cover(found: NDArray, values: NDArray, ranges: NDArray, levels: NDArray) -> None:
    """Raise each word's level to the values of the runs that it is in."""
    for document in range(len(ranges)):
        first, stop = ranges[document]
        for last in range(first, stop):
            run = found[np.uint64(last)]
            if run >= 0:
                for word in range(max(last - RUN + 1, first), last + 1):
                    levels[np.uint64(word)] = max(levels[np.uint64(word)], values[np.uint64(run)])


@bare_kernel
def find_bodies(levels: NDArray, ranges: NDArray, has_body: NDArray) -> None:
    """Tell which documents have a text of their own, beside their words of a positive level.

    The own words of a filled-in form, or of a copy with changes, are few and lie scattered.
    """
    for document in range(len(ranges)):
        first, stop = ranges[document]
        own = longest = stretch = 0
        for word in range(first, stop):
            stretch = stretch + 1 if levels[np.uint64(word)] == 0 else 0
            own += stretch > 0
            longest = max(longest, stretch)
        has_body[document] = 2 * own > stop - first or (longest >= RUN and 2 * longest >= own)


@bare_kernel
def keep_passages(levels: NDArray, ranges: NDArray, shortest: int, least_left: int) -> None:
    """Clear the levels of short stretches, and of documents that have hardly any other words."""
    for document in range(len(ranges)):
        first, stop = ranges[document]
        begin = first
        covered = 0
        for word in range(first, stop + 1):
            if word == stop or levels[np.uint64(word)] == 0:
                if word - begin >= shortest:
                    covered += word - begin - _trim(levels, begin, 1) - _trim(levels, word - 1, -1)
                else:
                    for inside in range(begin, word):
                        levels[np.uint64(inside)] = 0
                begin = word + 1
        if stop - first - covered < least_left:
            levels[first:stop] = 0


@helper
def _trim(levels: NDArray, end: int, inwards: int) -> int:
    """Clear a passage's outermost words while they are far rarer than the passage, and count them.

    Any common word often stands next to a footer, and so is in a run that recurs.
    """
    usual = levels[end + (RUN - 1) * inwards]
    count = 0
    while _FAR_RARER * levels[end + count * inwards] < usual:
        levels[end + count * inwards] = 0
        count += 1
    return count


@bare_kernel
def fill_minima(
    hashes: NDArray,
    numbers: NDArray,
    ranges: NDArray,
    first_term: int,
    multipliers: NDArray,
    minima: NDArray,
) -> None:
    """Lower each document's minima to those of some hashes of its pairs of neighbouring terms."""
    for document in range(len(ranges)):
        own = minima[document]
        before = np.uint64(0)
        for word in range(ranges[document, 0], ranges[document, 1]):
            number = numbers[np.uint64(word)]
            if number >= first_term:
                pair = np.uint32(((before * BASE + hashes[np.uint64(number)]) * BASE) >> _HALF)
                before = hashes[np.uint64(number)]
                for k in range(len(multipliers)):
                    own[k] = min(own[k], np.uint32(pair * multipliers[k]))


@bare_kernel
def join_phrases(starts: NDArray, lengths: NDArray, phrases: NDArray, numbers: NDArray) -> None:
    """From the left, put each phrase's number at its first word, and −1 at its others."""
    free = 0
    for k in range(len(starts)):
        if starts[k] >= free:
            free = starts[k] + lengths[k]
            numbers[starts[k] : free] = -1
            numbers[starts[k]] = phrases[k]
