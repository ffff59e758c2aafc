"""What the loop asks of a loss that must see V's entries."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Protocol

from numpy.typing import NDArray

from dnmf._requests import Sums

if TYPE_CHECKING:
    from dnmf._matrix.blocks import RowBlock


@dataclass(frozen=True)
class Half:
    """What one factor's half of an iteration knows beforehand."""

    l1: float
    l2: float
    floor: NDArray  # for each component
    other_sums: NDArray  # of the other factor's columns


class Loss(Protocol):
    """X is a block's rows of the partitioned factor, and Y all of the broadcast one."""

    @property
    def floor(self) -> float:
        """Of an entry, as a share of its component's typical one."""

    def total_width(self, r: int) -> int: ...

    def improve(self, block: "RowBlock", X: NDArray, Y: NDArray, half: Half, steps: int) -> None:
        """In place."""

    def add_statistics(
        self, block: "RowBlock", X: NDArray, Y: NDArray, half: Half, total: NDArray
    ) -> Sums:
        """Add what improving Y takes. Returns the block's "loss", and ⟨V, XYᵀ⟩ as "inner"."""

    def improve_broadcast(
        self, Y: NDArray, statistics: NDArray, half: Half, out: NDArray
    ) -> None: ...

    def gradient(self, block: "RowBlock", X: NDArray, Y: NDArray, half: Half) -> NDArray: ...

    def broadcast_gradient(self, Y: NDArray, statistics: NDArray, half: Half) -> NDArray: ...

    def extrapolate(self, X: NDArray, previous: NDArray, beta: float, out: NDArray) -> None: ...
