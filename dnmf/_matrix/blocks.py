"""The types under which blocks of any kind are passed around."""

from typing import Any, Protocol

from numpy.typing import NDArray

from dnmf._factors import Csr
from dnmf._matrix.block_base import Place
from dnmf._matrix.dense_block import DenseBlock
from dnmf._matrix.sparse_block import SparseBlock


class Block(Protocol):
    """What the engine needs of a block, in whichever form it is cached."""

    @property
    def place(self) -> Place: ...

    @property
    def nbytes(self) -> float: ...

    def times(self, Y: NDArray, out: NDArray, nonzeros: Csr | None = None) -> None: ...

    def add_transposed_times(self, X: NDArray, out: NDArray) -> None: ...

    def by_rows(self) -> Any:
        """The same entries as a `BlockOfRows`."""


PlainBlock = DenseBlock | SparseBlock  # whole in memory, and without weights
