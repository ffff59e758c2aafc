"""Reading V by rows, for calls that only solve W under a loss without a Gram form."""

import numpy as np

from dnmf._matrix.base import Matrix
from dnmf._matrix.stored import EASY_STRIP_ENTRIES
from dnmf._workers.resources import Resources, memory_budget, usable


def _has_room_to_copy(matrix: Matrix, resources: Resources) -> bool:
    return 8 * matrix.layout.nbytes(8) <= usable(memory_budget(resources.memory_limit))


def loaded_if_small(matrix: Matrix, dtype: np.dtype, resources: Resources) -> Matrix:
    """Load a small sparse store of columns, which can be read by rows only once it is in memory."""
    layout = matrix.layout
    if layout.sparse and layout.transposed and _has_room_to_copy(matrix, resources):
        return matrix.loaded(dtype)
    return matrix


def by_rows_if_cheap(matrix: Matrix, r: int, resources: Resources) -> Matrix:
    """The same matrix, read by rows if that is cheap.

    A row is then solved while its block is at hand. Blocks that cut across it would need a pass for
    every step.
    """
    layout = matrix.layout
    if not layout.transposed:
        return matrix
    m = layout.user_shape[1]
    is_too_wide = m * max(layout.chunk[1], r) > EASY_STRIP_ENTRIES
    if is_too_wide or (layout.sparse and not _has_room_to_copy(matrix, resources)):
        return matrix
    return matrix.turned() or matrix
