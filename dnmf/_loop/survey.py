"""What the first pass over V finds out."""

from dataclasses import dataclass, field

from numpy.typing import NDArray

from dnmf._factors import Side
from dnmf._requests import T


@dataclass(frozen=True)
class Coverage:
    """Which entries of V are observed."""

    count: int
    empty: dict[Side, NDArray]  # the rows of each factor that have none
    has_few_holes: bool  # in every row and column, and no weights but theirs
    plain_squares: float  # without the weights


@dataclass(frozen=True)
class Survey:
    """The sums over V that size the starts, the floors and the stopping rules."""

    shape: tuple[int, int]
    total: float  # of the entries
    squares: float  # ‖V‖², with the weights if there are any
    nonzeros: int
    digest: int = 0  # a hash of the entries, if it was asked for
    partitioned: Side = "W"
    has_repeats: bool = False  # whether a sparse V stores an entry in several parts
    coverage: Coverage | None = None
    # The few lines that hold nearly all of ‖V‖², if any do, and their share.
    dominant: dict[Side, tuple[list[int], float]] = field(default_factory=dict, compare=False)

    @property
    def plain_squares(self) -> float:
        return self.coverage.plain_squares if self.coverage else self.squares

    @property
    def unit(self) -> float:
        """The mean of V's non-zeros."""
        return self.total / self.nonzeros if self.nonzeros else 1.0

    @property
    def factor_unit(self) -> float:
        """The size of a factor's entry, if both factors are of a size."""
        return self.unit**0.5

    def oriented(self, W: T, H: T) -> tuple[T, T]:
        """From (W, H) to (partitioned, broadcast), or back again."""
        return (W, H) if self.partitioned == "W" else (H, W)

    def rows(self, side: Side) -> int:
        """How many rows this factor has, with H held transposed."""
        return self.shape[side == "H"]
