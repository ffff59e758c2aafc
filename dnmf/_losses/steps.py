"""What the loop asks of a loss that must see V's entries."""

from dataclasses import dataclass
from typing import Generic, Protocol, TypeVar

import numpy as np
from numpy.typing import NDArray

from dnmf._factors import Sums

B = TypeVar("B", contravariant=True)  # the kind of block that a loss works on


@dataclass(frozen=True)
class FactorTerms:
    """What a step on one factor needs beside V and the other factor: penalties and bounds."""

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
        """How many of the first components are known."""
        return 0 if self.known is None else self.known.shape[1]

    def bound(self, X: NDArray, first: int) -> NDArray:
        """Lift rows from `first` on to the floor, and restore what is fixed. In place."""
        np.maximum(X, self.floor.astype(X.dtype), out=X)
        if self.known is not None:
            X[:, : self.fixed] = self.known[first : first + len(X)]
        return X


class LossSteps(Protocol, Generic[B]):
    """The steps that lower one loss.

    X is a block's rows of the partitioned factor, and Y is all of the broadcast one. The statistics
    are the sums over all blocks from which Y is improved, with a row for each of Y's.
    """

    @property
    def floor(self) -> float:
        """The least value of an entry, as a share of its component's typical one."""

    def total_width(self, r: int) -> int:
        """How many statistics a row of Y has."""

    def in_one_step(self, broadcast: bool, exactly: bool) -> "LossSteps[B] | None":
        """Steps for the same loss that solve this side's rows at once, if there are such."""

    def improve(self, block: B, X: NDArray, Y: NDArray, terms: FactorTerms, steps: int) -> None:
        """Take so many steps on X, in place."""

    def finish(self, block: B, X: NDArray, Y: NDArray, terms: FactorTerms) -> None:
        """Take rows that are near their best the rest of the way, in place."""

    def add_statistics(
        self, block: B, X: NDArray, Y: NDArray, terms: FactorTerms, total: NDArray
    ) -> Sums:
        """Add what improving Y takes. Returns the block's "loss", and ⟨V, XYᵀ⟩ as "inner". With
        weights it also returns ‖XYᵀ‖² as "fitted", and it may return Y's "other_gram".
        """

    def improve_broadcast(
        self, Y: NDArray, statistics: NDArray, terms: FactorTerms, out: NDArray
    ) -> None:
        """Write better rows of Y to `out`."""

    def gradient(self, block: B, X: NDArray, Y: NDArray, terms: FactorTerms) -> NDArray:
        """The objective's gradient in X."""

    def broadcast_gradient(self, Y: NDArray, statistics: NDArray, terms: FactorTerms) -> NDArray:
        """The objective's gradient in Y."""

    def extrapolate(self, X: NDArray, previous: NDArray, momentum: float, out: NDArray) -> None:
        """Write to `out` a point beyond X, on the way that led from `previous` to it."""
