"""What a call will hold in memory, and what there is to hold it."""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Demand:
    """The sizes of what a call's routines will hold, in columns of a factor."""

    width: int  # columns multiplied with V in one pass
    held: int  # columns of each factor that are alive at once
    dtype: np.dtype
    inner_solves: str = "auto"
    has_output: bool = False
    returns_partitioned: bool = True
    start_bytes: int = 0  # that V's cache leaves free in the first two passes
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
