"""What numerical code may ask of a block of V, whether it is dense, sparse or weighted."""

from typing import Any, Protocol

from numpy.typing import NDArray

from dnmf._factors import Csr, Sums


class BlockPlace(Protocol):
    """Where a block lies in V."""

    @property
    def first(self) -> int:
        """The number of its first row."""

    @property
    def shape(self) -> tuple[int, int]:
        """The shape of the whole matrix, as it is read."""

    @property
    def transposed(self) -> bool:
        """Whether its rows are columns of the user's V."""

    def refuse(self, value: float, i: int, j: int) -> Exception:
        """The error for an entry of the block that cannot be fitted."""


class BlockOfRows(Protocol):
    """Consecutive rows of V. X has a row for each of them, and Y one for each column."""

    @property
    def place(self) -> BlockPlace: ...

    def times(self, Y: NDArray, out: NDArray, nonzeros: Csr | None = None) -> None:
        """Write the block times Y to `out`. If Y is mostly zero, `nonzeros` may save work."""

    def add_transposed_times(self, X: NDArray, out: NDArray) -> None:
        """Add the transposed block times X to `out`."""

    def survey(self, digest: bool, signed: bool = False) -> Sums:
        """Sum the entries and their squares. Raises at one that is not finite, or is negative."""

    def squared_error(self, X: NDArray, Y: NDArray, y_gram: NDArray) -> float:
        """The squared distance from XYᵀ, summed in float64. `y_gram` is YᵀY, as exact as that."""

    def row_squares(self, weights: NDArray) -> NDArray:
        """The squared entries times the matrix `weights`."""

    def line_sizes(self, across: bool = False, power: int = 2) -> NDArray:
        """For each row, the sum of its entries to this power, and their number.

        With `across`, the same for each column.
        """

    def take(self, chosen: NDArray, across: bool = False) -> Any:
        """A NumPy or CSR copy of the rows that a mask picks, or with `across` of the columns."""

    def take_weights(self, chosen: NDArray, across: bool = False) -> Any:
        """The weights of the entries that `take` gives, or None unless each has its own."""

    def submatrix(self, rows: NDArray, columns: NDArray) -> "BlockOfRows":
        """A copy of what two masks pick."""
