"""How the numerical routines ask the engine for work.

A routine is a generator. It yields a list of requests and is sent the list of their replies, so
it never learns where V or a factor lives, and the engine may serve many routines in one pass.
Both factors are tall here: W is n × r and H is held transposed, m × r.

V is cut into blocks along one side. The factor on that side is *partitioned* like V, and the
other is *broadcast* to every task. W is partitioned and H is broadcast,
unless V is wide or stored by columns.

*Rows* are those of a factor, so rows of H stand for V's columns. *Lines* are V's rows or its
columns, where either may be meant.
"""

from collections.abc import Generator, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Protocol, TypeVar, runtime_checkable

import numpy as np
from numpy.typing import NDArray

from dnmf._block_protocol import BlockOfRows
from dnmf._factors import Csr, Layers, Side, Sums
from dnmf._kernels.entrywise import column_sums
from dnmf._kernels.mostly_zero import times_small


class Rows(Protocol):
    """Wherever a factor's layers are kept."""

    def read(self, first: int, stop: int) -> Layers: ...


@dataclass(frozen=True)
class InMemory:
    """Layers that this process has, from row `offset` on. A start's may be lazy arrays."""

    layers: tuple[Any, ...]
    offset: int = 0

    def read(self, first: int, stop: int) -> Layers:
        return tuple(np.asarray(X[first - self.offset : stop - self.offset]) for X in self.layers)


@dataclass(eq=False)
class Remote:
    """The name of an array that has a row for each of the broadcast factor's, and is not here.

    Routines only hand it back to the engine.
    """

    shape: tuple[int, int]
    dtype: np.dtype

    def read(self, first: int, stop: int) -> Layers:
        raise NotImplementedError


Whole = NDArray | Remote  # the broadcast factor, or a sum that is as large


@dataclass(eq=False)
class Factor:
    """A factor X, which never changes once made, with XᵀX in float64."""

    rows: Rows
    gram: NDArray
    layers: int = 1
    # V times X or Vᵀ times X, kept by the engine once it has paid for it.
    product: Whole | None = field(default=None, repr=False)
    # If `product` holds a loss's statistics: the rows that go with them, but belong to no column.
    margins: NDArray | None = field(default=None, repr=False)
    known_sums: NDArray | None = field(default=None, repr=False)  # of a remote factor's columns

    @property
    def width(self) -> int:
        return len(self.gram)

    @property
    def is_rebuilt(self) -> bool:
        """Whether lost rows were solved again, so that `gram` and `product` are only near."""
        return getattr(self.rows, "is_rebuilt", False)

    @property
    def column_sums(self) -> NDArray:
        """The sum of each column of a broadcast factor."""
        return column_sums(self.whole) if self.known_sums is None else self.known_sums

    @property
    def whole(self) -> NDArray:
        """All rows of a factor that is in this process's memory."""
        assert isinstance(self.rows, InMemory)
        return self.rows.layers[0]


class BlockInputs(NamedTuple):
    """What a `BlockStep` is given for one block.

    If the model reads the broadcast factor only where V stores an entry, columns that are empty in
    the block may be left out of it, of `other` and of the total alike.
    """

    block: BlockOfRows
    own: Layers  # the block's rows of the partitioned factor
    other: NDArray  # the broadcast one
    other_nonzeros: Csr | None = None  # if they are few


class BlockStep:
    """The general step: work on a block's own entries. Any loss can be written as one."""

    @property
    def out_shape(self) -> tuple[int, int]:
        """The number and width of the layers written to `out`."""
        return 0, 0

    @property
    def total_width(self) -> int:
        """The width of `total`, which has a row for each of the broadcast factor's."""
        return 0

    def __call__(self, inputs: BlockInputs, out: Layers, total: NDArray) -> Sums:
        """Work on one block. The sums that it gives are added over all blocks, as `total` is."""
        raise NotImplementedError


class RowUpdate(Protocol):
    """The fast case, for a loss with a Gram form: rows need of V only their part of a product."""

    @property
    def out_shape(self) -> tuple[int, int]:
        """The number and width of the layers written to `out`; (0, 0) for a measurement."""

    def __call__(self, own: Layers, A: NDArray, out: Layers, first: int) -> Sums:
        """Work on some rows, from `first` on. The sums that it gives are added over all rows.

        `A` holds these rows of V times the other factor.
        """


@runtime_checkable
class Restartable(Protocol):
    """Work that can make its rows again, after a worker has gone with the old ones."""

    def afresh(self) -> "RowUpdate | BlockStep | None":
        """Work that gives rows about as good without the old ones, should those be lost."""


@dataclass(frozen=True)
class Copy:
    """Makes the same rows as it is given."""

    out_shape: tuple[int, int]

    def __call__(self, own: Layers, A: NDArray, out: Layers, first: int) -> Sums:
        for source, target in zip(own, out, strict=False):
            target[...] = source
        return {}


@dataclass(frozen=True)
class Mix:
    """Makes the rows X M. The engine carries X's Gram matrix and product through the same M."""

    M: NDArray
    layers: int = 1

    @property
    def out_shape(self) -> tuple[int, int]:
        return self.layers, self.M.shape[1]

    def __call__(self, own: Layers, A: NDArray, out: Layers, first: int) -> Sums:
        for source, target in zip(own, out, strict=False):
            times_small(source, self.M, target)
        return {}


@dataclass(frozen=True)
class MapBlocks:
    """A request to apply `step` to every block of V. The reply's sums hold the total as "total"."""

    step: BlockStep
    own: Factor | None = None
    other: Factor | NDArray | None = None
    with_product: bool = False  # as in `UpdateRows`


@dataclass(frozen=True)
class UpdateRows:
    """A request to apply `update` to every row of one side, wherever the rows are."""

    side: Side
    update: RowUpdate
    own: Factor | Rows | None = None
    other: Factor | None = None
    # The new factor will be multiplied with V next: do that while each block is at hand.
    with_product: bool = False


class Reply(NamedTuple):
    """The engine's answer to one request."""

    factor: Factor  # the new one; NO_FACTOR where the request makes none
    sums: Sums


NO_ARRAY: NDArray = np.empty((0, 0))  # where a request has no `other`, or asks for no total
NO_FACTOR = Factor(InMemory(()), NO_ARRAY, layers=0)

T = TypeVar("T")
Request = MapBlocks | UpdateRows
Routine = Generator[Sequence[Request], list[Reply], T]
