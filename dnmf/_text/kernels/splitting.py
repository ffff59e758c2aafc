"""Lowering documents and splitting them into words, by a table with a row for each code point."""

import numpy as np
from numpy.typing import NDArray

from dnmf._kernels.jit import helper, kernel
from dnmf._text.kernels.utf8 import ZERO, decode, encode

# The columns of the table. FORM is the code point once it is normalised and lowered.
KIND = 0
FORM = 1
FLAGS = 2
COMBINING_CLASS = 3

# The kinds of characters.
UNKNOWN = 0  # its row is not filled yet
SEPARATOR = 1
LETTER = 2
MARK = 3  # goes on with a word, and begins none
JOINER = 4  # belongs to a word only if the word goes on after it
UNSPACED = 5  # a letter of a script without spaces
FOREIGN = 6  # a word character outside a pattern's class: \b lets no word touch it
INVISIBLE = 7  # is dropped
IRREGULAR = 8  # cannot be handled one code point at a time

# The flags.
COMPOSES_FORWARD = 1  # NFC may combine it with a later character
COMPOSES_BACKWARD = 2
CASED = 4
CASE_IGNORABLE = 8
CAPITAL_SIGMA = 16  # is lowered to ς at the end of a word

PAGE = 256  # code points whose rows are filled together
_FINAL_SIGMA = 0x3C2
_ASCII_LETTER = 1
_NEEDS_THE_TABLE = 2


def byte_table(table: NDArray) -> NDArray:
    """The form and the kind of each byte, for documents that are all ASCII."""
    by_byte = np.full((2, 256), _NEEDS_THE_TABLE, np.int32)
    by_byte[0, :128] = table[:128, FORM]
    by_byte[1, :128][table[:128, KIND] == SEPARATOR] = 0
    by_byte[1, :128][table[:128, KIND] == LETTER] = _ASCII_LETTER
    return by_byte


@kernel
def split(
    data: NDArray,
    documents: NDArray,
    by_byte: NDArray,
    table: NDArray,
    lengths: tuple[int, int, bool],
    unknown_pages: NDArray,
    lowered: NDArray,
    edges: NDArray,
    ranges: NDArray,
) -> tuple[int, int]:
    """Write the documents to `lowered`, and each word's start and stop there to `edges`.

    `lengths` has a word's least and most characters, and whether a longer run of letters is cut
    into words. `ranges` gets each document's first word and stop, or −1 if the table cannot
    decide it. Returns the numbers of bytes and of words that were written.
    """
    size = ZERO
    count = ZERO
    for document in range(len(documents)):
        start = documents[document, 0]
        stop = documents[document, 1]
        written = size + stop - start
        found = _split_ascii(data, start, stop, by_byte, lengths, lowered, size, edges, count)
        if found < 0:
            written, found = _split_any(
                data, start, stop, table, lengths, unknown_pages, lowered, size, edges, count
            )
        if found < 0:
            ranges[document, 0] = -1
            continue
        ranges[document, 0] = count // 2
        ranges[document, 1] = found // 2
        size = written
        count = found
    return size, count // 2


@helper
def _split_ascii(
    data: NDArray,
    start: int,
    stop: int,
    by_byte: NDArray,
    lengths: tuple[int, int, bool],
    lowered: NDArray,
    size: int,
    edges: NDArray,
    first: int,
) -> int:
    """Split without a branch for each byte. Returns the number of edges, or −1 to decline."""
    least, most, cuts_long_runs = lengths
    count = first
    before = 0
    for offset in range(stop - start):
        byte = data[np.uint64(start + offset)]
        kind = by_byte[1, byte]
        if kind == _NEEDS_THE_TABLE:
            return -1
        lowered[np.uint64(size + offset)] = by_byte[0, byte]
        edges[np.uint64(count)] = size + offset
        count += kind ^ before
        before = kind
    edges[count] = size + stop - start
    count += before

    kept = first
    for run in range(first, count, 2):
        begin = edges[np.uint64(run)]
        end = edges[np.uint64(run + 1)]
        if end - begin > most:
            if cuts_long_runs:
                return -1
            continue
        edges[np.uint64(kept)] = begin
        edges[np.uint64(kept + 1)] = end
        kept += 2 * (end - begin >= least)
    return kept


@helper
def _split_any(
    data: NDArray,
    start: int,
    stop: int,
    table: NDArray,
    lengths: tuple[int, int, bool],
    unknown_pages: NDArray,
    lowered: NDArray,
    size: int,
    edges: NDArray,
    count: int,
) -> tuple[int, int]:
    """Split text of any script. Returns the numbers of bytes and edges, or −1 to decline.

    It declines text that NFC might change, by a check like that of Unicode's annex 15.
    """
    least, most, cuts_long_runs = lengths
    is_decided = True
    last_class = 0
    last_starter = 0  # its flags
    state = SEPARATOR  # or the kind of what is being read: LETTER, JOINER or UNSPACED
    begin = 0  # of the word
    end = 0
    latest = 0  # where the latest character of an unspaced run begins
    length = 0
    at = start
    while at <= stop:
        if state == LETTER and not cuts_long_runs:
            at, size, letters, flags = _copy_plain_letters(data, at, stop, table, lowered, size)
            if letters:
                length += letters
                end = size
                last_starter = flags
                last_class = 0

        kind = SEPARATOR  # the end of the document closes a word as a space would
        form = 0x20
        following = at + 1
        if at < stop:
            code, following = decode(data, at)
            row = np.uint64(code)
            kind = table[row, KIND]
            if kind >= INVISIBLE or kind == UNKNOWN:
                unknown_pages[code // PAGE] |= kind == UNKNOWN
                is_decided &= kind == INVISIBLE
                at = following
                continue
            form = table[row, FORM]
            flags = table[row, FLAGS]
            combining = table[row, COMBINING_CLASS]
            if flags & COMPOSES_BACKWARD and last_starter & COMPOSES_FORWARD:
                is_decided = False
            if combining == 0:
                last_starter = flags
            elif combining < last_class:
                is_decided = False
            last_class = combining
            if flags & CAPITAL_SIGMA and _ends_a_word(data, start, at, stop, table):
                form = _FINAL_SIGMA
        at = following
        here = size
        size = encode(form, lowered, size)

        if state == UNSPACED:
            if kind == MARK:
                continue
            if kind != UNSPACED or begin < latest:
                edges[np.uint64(count)] = begin
                edges[np.uint64(count + 1)] = here
                count += 2
            if kind == UNSPACED:
                begin = latest
                latest = here
                continue
        elif state != SEPARATOR:
            is_full = cuts_long_runs and length == most
            if kind in (LETTER, MARK) and not is_full:
                state = LETTER
                length += 1
                end = size
                continue
            if kind == FOREIGN:
                length = most + 1
                continue
            if kind == JOINER and state == LETTER:
                state = JOINER
                continue
            if least <= length <= most:
                edges[np.uint64(count)] = begin
                edges[np.uint64(count + 1)] = end
                count += 2

        state = UNSPACED if kind == UNSPACED else SEPARATOR
        if kind in (LETTER, FOREIGN):
            state = LETTER
        length = most + 1 if kind == FOREIGN else 1
        begin = here
        latest = here
        end = size
    return size - 1, count if is_decided else -1


@helper
def _copy_plain_letters(
    data: NDArray, at: int, stop: int, table: NDArray, lowered: NDArray, size: int
) -> tuple[int, int, int, int]:
    """Lower the letters from `at` on that need no look at their neighbours, as most do.

    Returns the new `at` and `size`, the number of letters, and the flags of the last.
    """
    letters = 0
    last_flags = 0
    while at < stop:
        code, following = decode(data, at)
        row = np.uint64(code)
        flags = table[row, FLAGS]
        needs_neighbours = flags & (COMPOSES_BACKWARD | CAPITAL_SIGMA) | table[row, COMBINING_CLASS]
        if table[row, KIND] != LETTER or needs_neighbours:
            break
        size = encode(table[row, FORM], lowered, size)
        at = following
        letters += 1
        last_flags = flags
    return at, size, letters, last_flags


@helper
def _ends_a_word(data: NDArray, start: int, at: int, stop: int, table: NDArray) -> bool:
    """Unicode's condition Final_Sigma: a cased letter comes before `at`, and none after."""
    flags = CASE_IGNORABLE
    before = at
    while flags & CASE_IGNORABLE and before > start:
        before -= 1
        if data[before] & 0xC0 != 0x80:
            flags = table[decode(data, before)[0], FLAGS]
    if not flags & CASED:
        return False
    flags = CASE_IGNORABLE
    after = decode(data, at)[1]
    while flags & CASE_IGNORABLE and after < stop:
        code, after = decode(data, after)
        flags = table[code, FLAGS]
    return not flags & CASED
