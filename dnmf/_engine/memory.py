"""What a call will hold in memory, as sums of named terms. docs/scaling.md explains them.

The plan compares these sums with the limit, and `dnmf info` and a refusal print them.
"""

import math
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from dnmf._matrix.base import BlockLimits, Layout
from dnmf._workers.resources import FAN, size, usable

Home = Literal["client", "workers", "store"]  # where the partitioned factor lives

_PRODUCTS_ON_THE_CLIENT = 3  # the old product with V, the new one, and the stacked factors
LEAN_SUMS = 2  # that the tasks of a lean plan share; later they hold the product and the new factor
_LEAN_COPIES = 1.25  # of the broadcast factor: the old one, and a list of its non-zeros
_COPIES_ON_A_WORKER = 3  # the broadcast factor, its packed form or its non-zeros, and a sum
_COPIES_IN_A_WINDOW = 1.35  # of the broadcast factor: itself, and a list of its non-zeros
_SLICES_IN_FLIGHT = 8  # of a task: what a solve reads and writes, and its packed form
_GRAMS_ON_THE_CLIENT = 24  # with the matrices that merge components, all in float64
_BYTES_FOR_A_COLUMN = 24  # of a task: the survey's sums, and the column's place in a window
# Below this the factor is solved and its sums are added faster than workers could call each other.
LARGE_BROADCAST_BYTES = 16 << 20
_MOST_SLICE_BYTES = 8 << 20
_LEAST_SLICE_BYTES = 1 << 20  # which takes as long to send as the call that asks for it
_SHARE_FOR_SLICES = 0.1  # of a worker's room
_SHARE_FOR_A_WINDOW = 0.4  # the rest is for the other factor, and for V
TILE_ROWS = 64  # which the solvers sweep together
_COPIES_IN_TRANSIT = 2  # of the partitioned factor: its product arrives, and its rows leave
_BLOCKS_IN_FLIGHT = 4  # one in use, one read ahead, its compressed form and its decoder's copy
_WEIGHTED_BLOCKS_IN_FLIGHT = 2  # one in use and one read ahead
_CHUNKS_IN_FLIGHT = 2
_STATISTICS_OF_A_BLOCK = 3  # arrays like a product, which weighted steps make for each block
_SOLVER_BYTES = 48  # for each entry of a block's rows of the factor: A and float64 temporaries
_ROWS_OF_WH = 4 * 32  # four arrays over a strip of 32 rows


@dataclass(frozen=True)
class Memory:
    """Bytes, by what holds them."""

    terms: dict[str, int]

    @property
    def total(self) -> int:
        return sum(self.terms.values())

    def __add__(self, other: "Memory") -> "Memory":
        return Memory(self.terms | other.terms)

    def times(self, count: int) -> "Memory":
        return Memory({name: count * nbytes for name, nbytes in self.terms.items()})

    def __str__(self) -> str:
        largest_first = sorted(self.terms.items(), key=lambda term: -term[1])
        terms = ", ".join(f"{name} {size(nbytes)}" for name, nbytes in largest_first if nbytes)
        return f"{size(self.total)} ({terms})"


NOTHING = Memory({})


@dataclass(frozen=True)
class Demand:
    """The sizes of what a call's routines will hold, in columns of a factor."""

    width: int  # columns multiplied with V in one pass
    held: int  # columns of each factor that are alive at once
    dtype: np.dtype
    inner_solves: str = "auto"
    has_output: bool = False
    prefers_workers: bool = False  # whether "auto" solves beside V, if the rows fit there
    returns_partitioned: bool = True
    start: Memory = (
        NOTHING  # what a start holds; V's cache leaves that free in the first two passes
    )
    gathered: int = 0  # the bytes of that which a single worker may hold
    sees_entries: bool = False  # then rows are solved beside V, and a block holds them whole
    turns_blocks: bool = True  # to columns when they are cached, which pays over many products
    reads_once: bool = False  # then no block is cached
    block_copies: int = 1  # how many times its own size a block takes, with weights and holes
    gram_width: int = 0  # more numbers for each broadcast row, if it has its own Gram matrix
    batch_size: int = 1  # how many of the caller's starts this is for
    # A lean plan stores the broadcast factor's further layers, and lets tasks share their sums.
    may_be_lean: bool = False
    is_lean: bool = False
    # On a cluster the broadcast factor may live in slices on the workers.
    may_be_sliced: bool = False
    is_sliced: bool = False
    skips_zeros: bool = False  # whether that factor is used only where a sparse V stores an entry
    given_copies: int = 0  # of the broadcast factor, which a start holds throughout


@dataclass(frozen=True)
class Capacity:
    """The threads and the bytes of the client, and of each worker."""

    threads: int
    budget: int
    workers: int = 0
    worker_threads: int = 0
    worker_budget: int = 0
    worker_cap: int | None = None  # what the workers' own limits allow, whatever `memory_limit` is

    @property
    def reader_budget(self) -> int:
        """The budget of each process that reads V."""
        return self.worker_budget if self.workers else self.budget

    @property
    def reader_threads(self) -> int:
        return self.worker_threads if self.workers else self.threads


@dataclass(frozen=True)
class Needs:
    """The memory that one demand takes on one matrix.

    A reader is a process that reads V: each worker of a cluster, or else the client.
    """

    layout: Layout
    demand: Demand
    workers: int
    window: int  # the columns for which a reader holds the broadcast factor and its sums
    slice_rows: int  # of that factor, if it is sliced
    fan: int = FAN  # how many sums of other workers may arrive on a worker at once

    @classmethod
    def of(cls, V: Layout, demand: Demand, capacity: Capacity) -> "Needs":
        m = V.shape[1]
        needs = cls(V, demand, capacity.workers, m, m)
        if not demand.is_sliced:
            return needs
        room = usable(capacity.worker_budget)
        threads = capacity.worker_threads
        # Every thread of every worker gets as many slices, unless that would make them tiny.
        nbytes = m * needs._sum_row
        most = min(_MOST_SLICE_BYTES, room * _SHARE_FOR_SLICES / (_SLICES_IN_FLIGHT * threads))
        all_threads = capacity.workers * threads
        count = math.ceil(nbytes / most / all_threads) * all_threads
        count = max(min(count, nbytes // _LEAST_SLICE_BYTES), math.ceil(nbytes / most))
        needs = replace(needs, slice_rows=math.ceil(m / count / TILE_ROWS) * TILE_ROWS)
        if not needs.is_narrowed:
            return needs
        sums = 1 if needs.shares_sum else threads
        column_bytes = _COPIES_IN_A_WINDOW * needs.product_row + sums * needs._sum_row
        nbytes = int(_SHARE_FOR_A_WINDOW * room)
        # A smaller window costs far less than keeping the other factor in a store.
        if (left := room - needs.partitioned_on_a_reader("workers").total) > nbytes / 2:
            nbytes = min(nbytes, left // 2)
        return replace(needs, window=min(max(int(nbytes / column_bytes), 1), m))

    @property
    def is_narrowed(self) -> bool:
        """Whether a reader holds the broadcast factor only at the columns that its blocks use."""
        return self.demand.is_sliced and self.demand.skips_zeros and self.layout.sparse

    @property
    def is_large(self) -> bool:
        """Whether the broadcast factor is so large that its copies and its solves matter."""
        return self.layout.shape[1] * self.product_row >= LARGE_BROADCAST_BYTES

    @property
    def shares_sum(self) -> bool:
        """Whether a reader's tasks add to one product with Vᵀ, rather than to one each."""
        is_worth_it = self.workers and self.is_large and not self.demand.sees_entries
        return self.demand.is_lean or bool(is_worth_it)

    @property
    def adds_in_pairs(self) -> bool:
        return self.fan == 1

    @property
    def held_row(self) -> int:
        """The bytes of a factor's row, with all its working copies."""
        return self.demand.held * self.demand.dtype.itemsize

    @property
    def product_row(self) -> int:
        """The bytes of a row of a product with V."""
        return self.demand.width * self.demand.dtype.itemsize

    @property
    def _sum_row(self) -> int:
        """The bytes that a pass sums for each row of the broadcast factor."""
        return self.product_row + self.demand.gram_width * self.demand.dtype.itemsize

    @property
    def returned_factor(self) -> int:
        """The bytes of the partitioned factor as the user gets it."""
        return self.layout.shape[0] * self.product_row

    def broadcast_on_the_client(self) -> Memory:
        m = self.layout.shape[1]
        if self.demand.is_lean:
            return self._lean_broadcast()
        if self.demand.is_sliced:
            grams = _GRAMS_ON_THE_CLIENT * 8 * self.demand.width**2
            return Memory({"Gram matrices": grams} | self._slices_in_transit())
        return Memory(
            {
                self.layout.broadcast: m * self.held_row,
                "products with V": _PRODUCTS_ON_THE_CLIENT * m * self._sum_row,
            }
        )

    def _slices_in_transit(self) -> dict[str, int]:
        slices = _SLICES_IN_FLIGHT * self.slice_rows * self._sum_row
        return {"slices in transit": slices} if self.demand.is_sliced else {}

    def _lean_broadcast(self) -> Memory:
        nbytes = self.layout.shape[1] * self.product_row
        # W is updated first. If it is broadcast, its new rows and the old product outlast the pass.
        is_updated_first = self.layout.broadcast == "W"
        copies = _LEAN_COPIES + self.demand.given_copies + is_updated_first
        sums = LEAN_SUMS + is_updated_first + (_COPIES_IN_TRANSIT if self.workers else 0)
        return Memory(
            {self.layout.broadcast: int(copies * nbytes), "products with V": sums * nbytes}
        )

    def broadcast_on_a_reader(self) -> Memory:
        if not self.workers:
            return self.broadcast_on_the_client()
        if self.demand.is_sliced:
            row = _COPIES_IN_A_WINDOW * self.product_row + self.shares_sum * self._sum_row
        else:  # a worker adds the sums of those below it in the tree
            row = (_COPIES_ON_A_WORKER + min(self.workers - 1, self.fan)) * self._sum_row
        nbytes = int(self.window * row)
        return Memory({f"{self.layout.broadcast} and products with V": nbytes})

    def partitioned_on_the_client(self) -> Memory:
        n = self.layout.shape[0]
        in_transit = _COPIES_IN_TRANSIT * n * self.product_row if self.workers else 0
        return Memory({self.layout.partitioned: n * self.held_row, "rows in transit": in_transit})

    def partitioned_row_on_a_reader(self, home: Home) -> int:
        if home == "store":
            return 0
        if home == "client" and self.workers:
            return _COPIES_IN_TRANSIT * self.product_row
        return self.held_row

    def partitioned_on_a_reader(self, home: Home) -> Memory:
        rows = -(-self.layout.shape[0] // max(self.workers, 1))
        return Memory({self.layout.partitioned: rows * self.partitioned_row_on_a_reader(home)})

    def one_task(self, limits: BlockLimits) -> Memory:
        V = self.layout
        demand = self.demand
        n = V.shape[0]
        m = self.window
        itemsize = demand.dtype.itemsize

        partial_sums = 0 if self.shares_sum else m * self._sum_row
        if not V.sparse:  # BLAS makes a block's product before it is added
            partial_sums += m * self.product_row
        if demand.block_copies > 1:
            partial_sums += _STATISTICS_OF_A_BLOCK * m * self.product_row
        rows = min(max(limits.rows, V.chunk[0]), n)
        blocks = _BLOCKS_IN_FLIGHT + _WEIGHTED_BLOCKS_IN_FLIGHT * (demand.block_copies - 1)
        has_strips = demand.sees_entries and not self.is_narrowed
        return Memory(
            self._slices_in_transit()
            | {
                "sums over columns": _BYTES_FOR_A_COLUMN * V.shape[1] * demand.is_sliced,
                "partial sums": partial_sums,
                "solves": rows * demand.width * _SOLVER_BYTES,
                "strips of WH": _ROWS_OF_WH * m * itemsize if has_strips else 0,
                "blocks": blocks * min(limits.nbytes, V.nbytes(itemsize)),
                "chunks": _CHUNKS_IN_FLIGHT * V.chunk_bytes,
            }
        )
