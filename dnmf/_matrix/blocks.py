"""The types under which blocks of any kind are passed around, and joining blocks."""

from dataclasses import replace
from typing import Any, Protocol

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from dnmf._factors import Csr
from dnmf._matrix.block_base import Place, Reach
from dnmf._matrix.dense_block import DenseBlock
from dnmf._matrix.sparse_block import SparseBlock


class Block(Protocol):
    """What the engine needs of a block, in whichever form it is cached."""

    @property
    def place(self) -> Place: ...

    @property
    def nbytes(self) -> float: ...

    def times(self, Y: NDArray, out: NDArray, nonzeros: Csr | None = None) -> None: ...

    def add_transposed_times(self, X: NDArray, out: NDArray, reach: Reach | None = None) -> None:
        """Add the transposed block times X to `out`. If that is shared, `reach` takes turns."""

    def by_rows(self) -> Any:
        """The same entries as a `BlockOfRows`."""


PlainBlock = DenseBlock | SparseBlock  # whole in memory, and without weights


def joined(parts: list[Any], place: Place, as_sparse: bool = False) -> PlainBlock:
    """One block of the rows of several plain ones."""
    are_sparse = [isinstance(part, SparseBlock) for part in parts]
    as_sparse = as_sparse or any(are_sparse)
    if are_sparse == [as_sparse]:
        return replace(parts[0], place=place)
    if not as_sparse:
        return DenseBlock(np.vstack([part.values for part in parts]), place)
    lines = [
        part.as_stored() if is_sparse else sp.csr_array(part.values)
        for part, is_sparse in zip(parts, are_sparse, strict=True)
    ]
    rows = sp.vstack(lines, "csr")
    return SparseBlock.checked(rows.indptr, rows.indices, rows.data, rows.dtype, place)
