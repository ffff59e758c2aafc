"""From the numbered words of documents to n-grams, and to rows of counts.

`ranges` has each document's first word and stop. Numbers below `first_term` are stop words.
"""

import numpy as np
from numpy.typing import NDArray

from dnmf._kernels.jit import kernel
from dnmf._kernels.simd import prefetch
from dnmf._text.kernels.utf8 import ZERO, load_8, store_8

_AHEAD = 16


@kernel
def fill_ngrams(
    data: NDArray,
    words: NDArray,
    numbers: NDArray,
    ranges: NDArray,
    first_term: int,
    sizes: tuple[int, int],
    joined: NDArray,
    ngrams: NDArray,
    ngram_ranges: NDArray,
) -> int:
    """Join the words that are kept with spaces, so that each n-gram is a span of `joined`.

    Returns the number of n-grams.
    """
    low, high = sizes
    starts = np.empty(len(words), np.int64)
    size = ZERO
    count = 0
    for document in range(len(ranges)):
        ngram_ranges[document, 0] = count
        kept = 0
        for word in range(ranges[document, 0], ranges[document, 1]):
            if numbers[word] < first_term:
                continue
            starts[kept] = size
            kept += 1
            length = words[word, 1] - words[word, 0]
            for offset in range(0, length, 8):
                store_8(joined, size + offset, load_8(data, words[word, 0] + offset))
            size += length
            for n in range(low, min(high, kept) + 1):
                ngrams[count, 0] = starts[kept - n]
                ngrams[count, 1] = size
                count += 1
            joined[size] = 0x20
            size += 1
        ngram_ranges[document, 1] = count
    return count


@kernel
def count_rows(
    numbers: NDArray,
    ranges: NDArray,
    first_term: int,
    places: NDArray,
    counts: NDArray,
    indices: NDArray,
    indptr: NDArray,
    totals: NDArray,
) -> None:
    """Write a CSR matrix of counts, and add up each term's documents and uses in `totals`.

    `places` starts at −1, and has each term's latest entry. One before the row's first entry is
    from another document, so nothing is sorted or cleared.
    """
    size = 0
    for document in range(len(ranges)):
        first = size
        for word in range(ranges[document, 0], ranges[document, 1]):
            term = numbers[np.uint64(word)] - first_term
            if term < 0:
                continue
            # Whether a term is new cannot be predicted, so this has no branch for it.
            is_new = places[np.uint64(term)] < first
            place = size if is_new else places[np.uint64(term)]
            places[np.uint64(term)] = place
            indices[np.uint64(size)] = term
            counts[np.uint64(size)] = 0
            counts[np.uint64(place)] += 1
            size += is_new
        indptr[document + 1] = size
    for entry in range(size):
        totals[np.uint64(indices[entry]), 0] += 1
        totals[np.uint64(indices[entry]), 1] += counts[entry]


@kernel
def add_rows(rows: NDArray, at: NDArray, totals: NDArray) -> None:
    """`totals[at] += rows`, in a fraction of NumPy's time."""
    for k in range(len(at)):
        prefetch(totals, 2 * np.int64(at[min(k + _AHEAD, len(at) - 1)]))
        totals[at[k], 0] += rows[k, 0]
        totals[at[k], 1] += rows[k, 1]
