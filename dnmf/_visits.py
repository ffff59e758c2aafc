"""The language in which the numerical routines ask the engine for work.

A routine is a generator. It yields a list of requests and is sent the list of their replies, so
it never learns where V or a factor lives, and the engine may serve many routines in one pass.

Both factors are tall here: W is n × r and H is held transposed, m × r.
"""

from collections.abc import Callable, Generator, Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal, NamedTuple, Protocol, TypeVar

import numpy as np
from numpy.typing import NDArray

Side = Literal["W", "H"]
SIDES: tuple[Side, Side] = ("W", "H")

# Arrays over the same rows: the factor itself first, then whatever a method keeps beside it.
Layers = tuple[NDArray, ...]
Sums = dict[str, Any]


class Rows(Protocol):
    """Wherever a factor's layers are kept."""

    def read(self, first: int, stop: int) -> Layers: ...


@dataclass(frozen=True)
class Held:
    """Layers in this process's memory, from row `offset` on."""

    layers: Layers
    offset: int = 0

    def read(self, first: int, stop: int) -> Layers:
        return tuple(X[first - self.offset : stop - self.offset] for X in self.layers)


@dataclass(eq=False)
class Factor:
    """A factor X, which never changes once made, with XᵀX in float64."""

    rows: Rows
    gram: NDArray
    layers: int = 1
    # V times X or Vᵀ times X, kept by the engine once it has paid for it.
    product: NDArray | None = field(default=None, repr=False)

    @property
    def width(self) -> int:
        return len(self.gram)


class Update(Protocol):
    """Work on any run of a factor's rows that needs no other rows."""

    @property
    def makes(self) -> tuple[int, int]:
        """The number and width of the layers written to `out`; (0, 0) for a measurement."""

    def __call__(self, own: Layers, A: Any, out: Layers, first: int) -> Sums:
        """`A` holds these rows of V times the other factor. The sums are added over all rows."""


@dataclass(frozen=True)
class Copy:
    """Take rows as they are."""

    makes: tuple[int, int]

    def __call__(self, own: Layers, A: None, out: Layers, first: int) -> Sums:
        for source, target in zip(own, out, strict=False):
            target[...] = source
        return {}


@dataclass(frozen=True)
class Mix:
    """X ← X M. The engine carries X's product with V through the same M."""

    M: NDArray
    layers: int = 1

    @property
    def makes(self) -> tuple[int, int]:
        return self.layers, self.M.shape[1]

    def __call__(self, own: Layers, A: None, out: Layers, first: int) -> Sums:
        for source, target in zip(own, out, strict=False):
            np.matmul(source, self.M.astype(target.dtype), out=target)
        return {}


@dataclass(frozen=True)
class Visit:
    """Apply `update` to every row of one side."""

    side: Side
    update: Update
    own: Factor | Rows | None = None
    other: Factor | None = None
    # The new factor will be multiplied with V next: do that while each block is at hand.
    announce: bool = False


@dataclass(frozen=True)
class Scan:
    """Add up `function(block)` over V, or `function(block, its rows' factor, the other)`."""

    function: Callable[..., Sums]
    factors: tuple[Factor, Factor] | None = None


class Reply(NamedTuple):
    factor: Any  # the new Factor; None after a measurement or a scan
    sums: Sums


T = TypeVar("T")
Request = Visit | Scan
Routine = Generator[Sequence[Request], list[Reply], T]


def add_sums(parts: Iterable[Sums]) -> Sums:
    total: Sums = {}
    for part in parts:
        for name, value in part.items():
            total[name] = total[name] + value if name in total else value
    return total
