"""The plain types in which the numerics, the engine and the stores speak of factors."""

from collections.abc import Iterable
from typing import Any, Literal

from numpy.typing import NDArray

Side = Literal["W", "H"]
SIDES: tuple[Side, Side] = ("W", "H")

# Arrays over the same rows: the factor itself first, then whatever a method keeps beside it,
# such as the extrapolated factor. They have nothing to do with AnnData's layers.
Layers = tuple[NDArray, ...]
# Named values from some rows, which are added to those from the other rows.
Sums = dict[str, Any]
Csr = tuple[NDArray, NDArray, NDArray]  # indptr, indices, data


def other_side(side: Side) -> Side:
    return "H" if side == "W" else "W"


def add_sums(parts: Iterable[Sums]) -> Sums:
    """Add the values of equal name."""
    total: Sums = {}
    for part in parts:
        for name, value in part.items():
            total[name] = total[name] + value if name in total else value
    return total
