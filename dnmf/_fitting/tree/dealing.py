"""Giving each parent the rows that it leads. They wait on a shelf, and do not pass the client."""

from dataclasses import dataclass, replace
from operator import itemgetter
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from dnmf._engine.engine import Engine
from dnmf._factors import Layers, Sums
from dnmf._kernels.hashing import fill_uniform
from dnmf._matrix.factors import slabs
from dnmf._requests import BlockInputs, BlockStep, Factor, MapBlocks
from dnmf._store.shelves import Bundle, Shelf

NO_PARENT = -1
_CSR = "indptr", "indices", "data"


def arrays_of(name: str, lines: sp.csr_array) -> dict[str, NDArray]:
    """A matrix as arrays for a bundle, from which `lines_in` reads it."""
    arrays = {f"{name} {part}": getattr(lines, part) for part in _CSR}
    return arrays | {f"{name} shape": np.array(lines.shape)}


def lines_in(bundle: Bundle, name: str, first: int = 0, stop: int | None = None) -> sp.csr_array:
    height, width = bundle.read(f"{name} shape")
    stop = height if stop is None else stop
    indptr = bundle.read(f"{name} indptr", first, stop + 1)
    indices, data = (bundle.read(f"{name} {x}", *map(int, indptr[[0, -1]])) for x in _CSR[1:])
    return sp.csr_array((data, indices, indptr - indptr[0]), (stop - first, width))


def by_parent(lines: sp.csr_array, parents: NDArray, count: int) -> dict[str, NDArray]:
    """Arrays for a bundle, with the lines in the order of their parents."""
    order = np.argsort(parents, kind="stable")
    ordered = lines[order]
    firsts = np.searchsorted(parents[order], np.arange(count + 1))
    return arrays_of("rows", ordered) | {"firsts": firsts}


def sizes_by_parent(lines: sp.csr_array, parents: NDArray, count: int) -> NDArray:
    """How many rows and how many entries each parent has."""
    return np.stack([np.bincount(parents, x, count) for x in (None, np.diff(lines.indptr))])


@dataclass(frozen=True)
class Pile:
    """The rows of one parent, in bundles that hold those of other parents too."""

    bundles: list[Bundle]
    parent: int
    rows: int
    entries: int
    is_across: bool = False  # whether each bundle has some columns of all the rows

    def read(self, step: int) -> sp.csr_array:
        """Every so many of the rows."""
        parts = []
        for bundle in self.bundles:
            first, stop = bundle.read("firsts", self.parent, self.parent + 2).tolist()
            parts.append(lines_in(bundle, "rows", first, stop)[::step])
        lines = (sp.hstack if self.is_across else sp.vstack)(parts, "csr")
        lines.sum_duplicates()
        lines.eliminate_zeros()
        return lines


def piles_of(bundles: list[Bundle], sizes: NDArray, is_across: bool = False) -> list[Pile]:
    return [
        Pile(bundles, parent, int(rows), int(entries), is_across)
        for parent, (rows, entries) in enumerate(sizes.T)
    ]


@dataclass(frozen=True)
class Dealer:
    """Tells the parent of each row of W: that of its largest component."""

    sizes: NDArray  # of the components
    parents: NDArray  # of each component; NO_PARENT if its rows are not wanted
    count: int  # of the parents
    chance: float  # with which a row is dealt
    key: np.uint64

    def parents_of(self, first: int, W: NDArray) -> NDArray:
        draws = np.empty((len(W), 1))
        fill_uniform(self.key, first, 0.0, draws)
        shares = W * self.sizes.astype(W.dtype)
        is_dealt = (draws[:, 0] <= self.chance) & shares.any(axis=1)
        return np.where(is_dealt, self.parents[shares.argmax(axis=1)], NO_PARENT)


@dataclass(frozen=True)
class _Deal(BlockStep):
    """Puts a block's rows on the shelf. Without a shelf, they go to the client."""

    dealer: Dealer
    shelf: Shelf | None
    of_all_rows: NDArray | None = None  # the parents, if the blocks cut across the rows

    def __call__(self, inputs: BlockInputs, out: Layers, total: NDArray) -> Sums:
        first = inputs.block.place.first
        parents = self.of_all_rows
        is_across = parents is not None
        if parents is None:
            parents = self.dealer.parents_of(first, inputs.own[0])
        is_dealt = parents != NO_PARENT
        taken = inputs.block.take(is_dealt, is_across)
        dealt = sp.csr_array(taken.T if is_across else taken), parents[is_dealt], self.dealer.count
        sizes = sizes_by_parent(*dealt)
        if is_across and first:  # the first block has counted these rows
            sizes[0] = 0
        arrays: Any = by_parent(*dealt)
        return {
            "parts": [(first, self.shelf.put(arrays) if self.shelf else arrays)],
            "sizes": sizes,
        }


def deal(engine: Engine, W: Factor, dealer: Dealer, shelf: Shelf, is_seen: bool) -> list[Pile]:
    """Read V once, and give each parent's pile. `is_seen` tells if V's readers see the shelf."""
    step = _Deal(dealer, shelf if is_seen else None)
    is_across = engine.partitioned != "W"
    if is_across:
        parents = np.concatenate([dealer.parents_of(*slab) for slab in slabs(engine.lines(W))])
        step = replace(step, of_all_rows=parents)
    sums = engine.ask(MapBlocks(step, None if is_across else W)).sums
    parts = [part for _, part in sorted(sums["parts"], key=itemgetter(0))]
    return piles_of(parts if is_seen else list(map(shelf.put, parts)), sums["sizes"], is_across)
