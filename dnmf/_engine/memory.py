"""What a call will hold in memory, as sums of named terms. docs/scaling.md explains them.

The plan compares these sums with the limit, and `dnmf info` and a refusal print them.
"""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from dnmf._matrix.base import BlockLimits, Layout
from dnmf._workers.resources import size

Home = Literal["client", "workers", "store"]  # where the partitioned factor lives

_PRODUCTS_ON_THE_CLIENT = 3  # the old product with V, the new one, and the stacked factors
LEAN_SUMS = 2  # that the tasks of a lean plan share; later they hold the product and the new factor
_LEAN_COPIES = 1.25  # of the broadcast factor: the old one, and a list of its non-zeros
_COPIES_ON_A_WORKER = 4  # the broadcast factor, its product, and two that are being added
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
    sees_entries: bool = False  # then rows are solved beside V, and a block holds them whole
    turns_blocks: bool = True  # to columns when they are cached, which pays over many products
    reads_once: bool = False  # then no block is cached
    block_copies: int = 1  # how many times its own size a block takes, with weights and holes
    gram_width: int = 0  # more numbers for each broadcast row, if it has its own Gram matrix
    batch_size: int = 1  # how many of the caller's starts this is for
    # A lean plan stores the broadcast factor's further layers, and lets tasks share their sums.
    may_be_lean: bool = False
    is_lean: bool = False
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
        return Memory(
            {
                self.layout.broadcast: m * self.held_row,
                "products with V": _PRODUCTS_ON_THE_CLIENT * m * self._sum_row,
            }
        )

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
        nbytes = _COPIES_ON_A_WORKER * self.layout.shape[1] * self._sum_row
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
        n, m = V.shape
        itemsize = demand.dtype.itemsize

        partial_sums = 0 if demand.is_lean and not self.workers else m * self._sum_row
        if not V.sparse:  # BLAS makes a block's product before it is added
            partial_sums += m * self.product_row
        if demand.block_copies > 1:
            partial_sums += _STATISTICS_OF_A_BLOCK * m * self.product_row
        rows = min(max(limits.rows, V.chunk[0]), n)
        blocks = _BLOCKS_IN_FLIGHT + _WEIGHTED_BLOCKS_IN_FLIGHT * (demand.block_copies - 1)
        return Memory(
            {
                "partial sums": partial_sums,
                "solves": rows * demand.width * _SOLVER_BYTES,
                "strips of WH": _ROWS_OF_WH * m * itemsize if demand.sees_entries else 0,
                "blocks": blocks * min(limits.nbytes, V.nbytes(itemsize)),
                "chunks": _CHUNKS_IN_FLIGHT * V.chunk_bytes,
            }
        )
