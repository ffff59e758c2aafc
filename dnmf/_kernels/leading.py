"""The few largest positive entries of each row, or of each column within groups of rows.

Both keep short lists in descending order. Of equal entries the first wins.
"""

import numpy as np
from numpy.typing import NDArray

from dnmf._kernels.jit import bare_kernel, helper


def leading_in_rows(X: NDArray, k: int) -> tuple[NDArray, NDArray]:
    """The columns and the values of each row's k largest. Where a row has fewer, the rest are 0."""
    shape = len(X), min(k, X.shape[1])
    columns, values = np.zeros(shape, np.int64), np.zeros(shape, X.dtype)
    _fill_rows(np.ascontiguousarray(X), columns, values)
    return columns, values


@helper
def _insert(place: int, value: float, places: NDArray, values: NDArray) -> None:
    at = len(values) - 1
    while at and values[at - 1] < value:
        places[at] = places[at - 1]
        values[at] = values[at - 1]
        at -= 1
    places[at] = place
    values[at] = value


@bare_kernel
def _fill_rows(X: NDArray, columns: NDArray, values: NDArray) -> None:
    last = values.shape[1] - 1
    for i in range(len(X)):
        for j in range(X.shape[1]):
            if X[i, j] > values[i, last]:
                _insert(j, X[i, j], columns[i], values[i])


@bare_kernel
def add_to_groups(X: NDArray, first: int, groups: NDArray, rows: NDArray, values: NDArray) -> None:
    """Take X's rows, numbered from `first` on, into lists of groups × columns × k."""
    last = values.shape[2] - 1
    for i in range(len(X)):
        group = groups[i]
        for j in range(X.shape[1]):
            if X[i, j] > 0 and X[i, j] > values[group, j, last]:
                _insert(first + i, X[i, j], rows[group, j], values[group, j])
