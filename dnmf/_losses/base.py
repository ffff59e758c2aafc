"""What the loop asks of a loss that must see V's entries."""

from dataclasses import dataclass
from typing import Generic, Protocol, TypeVar

import numpy as np
from numpy.typing import NDArray

from dnmf._requests import Sums

B = TypeVar("B", contravariant=True)  # the kind of block that a loss works on


def step_power(beta: float) -> float:
    """The power of a multiplicative step with which the β loss never rises."""
    return 1 / max(2 - beta, beta - 1, 1)


@dataclass(frozen=True)
class Half:
    """What one factor's half of an iteration knows beforehand."""

    l1: float
    l2: float
    floor: NDArray  # for each component
    other_sums: NDArray  # of the other factor's columns
    # More L2 on a row, for each of its observed entries: one number, or one for each component.
    ridge: float | NDArray = 0.0
    other_ridge: float | NDArray = 0.0  # the same for the other factor
    other_gram: NDArray | None = None  # if the loss has summed one
    known: NDArray | None = None  # the factor's first columns, which are fixed

    @property
    def fixed(self) -> int:
        return 0 if self.known is None else self.known.shape[1]

    def bound(self, X: NDArray, first: int) -> NDArray:
        """Lift rows from `first` on to the floor, and restore what is fixed. In place."""
        np.maximum(X, self.floor.astype(X.dtype), out=X)
        if self.known is not None:
            X[:, : self.fixed] = self.known[first : first + len(X)]
        return X


class Loss(Protocol, Generic[B]):
    """X is a block's rows of the partitioned factor, and Y all of the broadcast one."""

    @property
    def floor(self) -> float:
        """Of an entry, as a share of its component's typical one."""

    def total_width(self, r: int) -> int: ...

    def in_one_step(self, broadcast: bool, exactly: bool) -> "Loss[B] | None":
        """The same loss with a step that solves this side's rows, if it has one."""

    def improve(self, block: B, X: NDArray, Y: NDArray, half: Half, steps: int) -> None:
        """In place."""

    def finish(self, block: B, X: NDArray, Y: NDArray, half: Half) -> None:
        """Take rows that are near their best the rest of the way, in place."""

    def add_statistics(self, block: B, X: NDArray, Y: NDArray, half: Half, total: NDArray) -> Sums:
        """Add what improving Y takes. Returns the block's "loss", and ⟨V, XYᵀ⟩ as "inner". With
        weights it also returns ‖XYᵀ‖² as "fitted", and it may return Y's "other_gram".
        """

    def improve_broadcast(
        self, Y: NDArray, statistics: NDArray, half: Half, out: NDArray
    ) -> None: ...

    def gradient(self, block: B, X: NDArray, Y: NDArray, half: Half) -> NDArray: ...

    def broadcast_gradient(self, Y: NDArray, statistics: NDArray, half: Half) -> NDArray: ...

    def extrapolate(self, X: NDArray, previous: NDArray, beta: float, out: NDArray) -> None: ...
