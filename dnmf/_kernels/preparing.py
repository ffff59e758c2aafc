"""Choosing and weighting the entries of CSR rows.

Sums run in the order of the entries, so a row gets the same bits in whichever block it lies.
"""

import math

import numpy as np
from numpy.typing import NDArray

from dnmf._kernels.jit import bare_kernel

MOMENTS = 6  # the columns that `add_moments` fills


@bare_kernel
def ascends(indptr: NDArray, indices: NDArray) -> bool:
    """Whether each row's indices ascend strictly, so that none repeats."""
    falls = 0
    for i in range(indptr.size - 1):
        for p in range(np.uint64(indptr[i] + 1), np.uint64(indptr[i + 1])):
            falls += indices[p] <= indices[p - np.uint64(1)]
    return falls == 0


@bare_kernel
def keep_entries(csr: tuple, places: NDArray, kept: tuple) -> None:
    """Copy the entries whose column has a new place. `kept` must have room for all."""
    indptr, indices, data = csr
    new_indptr, new_indices, new_data = kept
    count = np.uint64(0)
    new_indptr[0] = 0
    for i in range(indptr.size - 1):
        for p in range(np.uint64(indptr[i]), np.uint64(indptr[i + 1])):
            place = places[np.uint64(indices[p])]
            # Writing first and counting afterwards needs no branch.
            new_indices[count] = place
            new_data[count] = data[p]
            count += np.uint64(place >= 0)
        new_indptr[i + 1] = count


@bare_kernel
def fill_row_sums(indptr: NDArray, data: NDArray, power: int, sums: NDArray) -> None:
    """Sum each row's sizes, or with `power` 2 its squares. NaN and infinity are left out."""
    for i in range(indptr.size - 1):
        total = 0.0
        for p in range(np.uint64(indptr[i]), np.uint64(indptr[i + 1])):
            size = abs(np.float64(data[p]))
            if size < np.inf:
                total += size * size if power == 2 else size
        sums[i] = total


@bare_kernel
def scale_rows(indptr: NDArray, data: NDArray, scales: NDArray, out: NDArray) -> None:
    for i in range(indptr.size - 1):
        scale = scales[i]
        for p in range(np.uint64(indptr[i]), np.uint64(indptr[i + 1])):
            out[p] = data[p] * scale


@bare_kernel
def scale_columns(indices: NDArray, data: NDArray, scales: NDArray, out: NDArray) -> None:
    for p in range(data.size):
        out[p] = data[p] * scales[np.uint64(indices[p])]


@bare_kernel
def take_logarithms(data: NDArray, is_sublinear: bool, out: NDArray) -> None:
    """log(1 + v), or if sublinear 1 + log(v). Zeros and NaN stay."""
    for p in range(data.size):
        v = np.float64(data[p])
        if not v > 0 or (is_sublinear and v == 1):
            out[p] = v
        else:
            out[p] = 1 + math.log(v) if is_sublinear else math.log1p(v)


@bare_kernel
def saturate(data: NDArray, k: float, out: NDArray) -> None:
    """A negative or infinite value stays so, for the survey to refuse."""
    for p in range(data.size):
        v = np.float64(data[p])
        out[p] = (1 + k) * v / (abs(v) + k) if abs(v) < np.inf else v


@bare_kernel
def add_moments(csr: tuple, row_scales: NDArray, moments: NDArray) -> int:
    """Add to each column's row of `moments`, and count the entries that are no counts.

    The moments are the number of non-zeros, their sum and their squares, the same two after the
    rows are scaled, and the number of entries that are not finite.
    """
    indptr, indices, data = csr
    fractions = 0
    for i in range(indptr.size - 1):
        for p in range(np.uint64(indptr[i]), np.uint64(indptr[i + 1])):
            v = np.float64(data[p])
            j = np.uint64(indices[p])
            if not abs(v) < np.inf:
                moments[j, 5] += 1
                continue
            scaled = v * row_scales[i]
            moments[j, 0] += v != 0
            moments[j, 1] += v
            moments[j, 2] += v * v
            moments[j, 3] += scaled
            moments[j, 4] += scaled * scaled
            fractions += v != np.floor(abs(v))
    return fractions
