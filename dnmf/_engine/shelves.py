"""A worker's side of a fit.

Its blocks of V and rows of the far factor sit on a shelf outside Dask's store. Dask would spill
them in the worst order, and would keep every iteration's recipe to be able to rebuild them. The
shelf lasts as long as the client holds the future that set it up, so a dead client frees it.
"""

import threading
import time
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from distributed import get_worker
from numpy.typing import NDArray

from dnmf._data.matrix import Matrix, Span
from dnmf._engine import passes
from dnmf._engine.buffers import Pool
from dnmf._engine.passes import Job, Partial
from dnmf._engine.resources import serial_blas
from dnmf._engine.shares import Share
from dnmf._errors import ChangedMatrixError, InputError, RowsLostError
from dnmf._store.location import Location
from dnmf._visits import Held, Sums


@dataclass(frozen=True)
class Shelved:
    """The name of a factor whose rows are on the workers' shelves."""

    number: int

    def read(self, first: int, stop: int) -> Any:
        raise TypeError("These rows are on the workers.")


@dataclass
class Shelf:
    shares: list[Share]
    pool: Pool
    near_rows: int
    factors: list[dict[int, Held]] = field(default_factory=list)  # for each share


@dataclass(frozen=True)
class Seat:
    """Which task this is."""

    lease: str
    share: int
    alive: frozenset[int] = frozenset()  # the factors that the client still has a name for


@dataclass(frozen=True)
class Parcel:
    """Keeps Dask from searching through a value, or splitting it."""

    content: Any


_SHELVES: dict[str, Shelf] = {}


def probe(location: Location) -> None:
    if location.find() is None:
        raise _unseen(f"{location} does not exist there")


def _unseen(reason: object) -> InputError:
    return InputError(
        f"The worker {get_worker().address} cannot see the store: {reason} "
        "Every worker needs the same mount, or use a URL that all can reach."
    )


def install(lease: str, order: Parcel, *loans: Parcel) -> None:
    """Set up a shelf. `loans` are rows that other workers held until now."""
    matrix: Matrix
    hands: list[list[Span]]
    matrix, hands, dtype, block_bytes, cache = order.content
    try:
        matrix.probe()
    except ChangedMatrixError:
        raise
    except InputError as error:
        raise _unseen(error) from None
    shares = [Share(matrix, hand, dtype, block_bytes, cache / len(hands)) for hand in hands]
    shelf = Shelf(shares, Pool(dtype), matrix.layout.shape[1])
    shelf.factors = [_adopt(share, [loan.content for loan in loans]) for share in shares]
    _SHELVES[lease] = shelf
    threading.Thread(target=_keep, args=(lease, get_worker()), daemon=True).start()


def _keep(lease: str, worker: Any) -> None:
    with serial_blas():
        while lease in worker.state.tasks and worker.status.name not in ("closing", "closed"):
            time.sleep(0.1)
    if shelf := _SHELVES.pop(lease, None):
        shelf.pool.clear()


def lend(seat: Seat, first: int, stop: int) -> Parcel:
    _, share, factors = _sit(seat)
    first, stop = max(first, share.first), min(stop, share.stop)
    return Parcel({number: Held(rows.read(first, stop), first) for number, rows in factors.items()})


def _adopt(share: Share, loans: list[dict[int, Held]]) -> dict[int, Held]:
    def within(rows: Held) -> Any:
        return rows.read(max(share.first, rows.offset), max(share.stop, rows.offset))

    factors = {}
    for number in loans[0] if loans else ():
        layers = zip(*(within(loan[number]) for loan in loans), strict=True)
        factors[number] = Held(tuple(map(np.concatenate, layers)), share.first)
    return factors


def _sit(seat: Seat) -> tuple[Shelf, Share, dict[int, Held]]:
    if seat.lease not in _SHELVES:
        raise RowsLostError("A worker was restarted.")
    shelf = _SHELVES[seat.lease]
    factors = shelf.factors[seat.share]
    for number in factors.keys() - seat.alive:
        factors.pop(number, None)
    return shelf, shelf.shares[seat.share], factors


def _local(rows: Any, factors: dict[int, Held]) -> Any:
    if isinstance(rows, Shelved) and rows.number not in factors:
        raise RowsLostError("A worker was restarted.")
    return factors[rows.number] if isinstance(rows, Shelved) else rows


def stream(seat: Seat, order: Parcel, Y: NDArray | None) -> Partial:
    shelf, share, factors = _sit(seat)
    jobs: list[Job]
    jobs, reads = order.content
    for job in jobs:
        if job.update and isinstance(job.sink, Shelved):
            layers, width = job.update.makes
            arrays = (shelf.pool.empty(share.stop - share.first, width) for _ in range(layers))
            factors[job.sink.number] = Held(tuple(arrays), share.first)
    jobs = [replace(j, own=_local(j.own, factors), sink=_local(j.sink, factors)) for j in jobs]
    blocks = share.blocks() if reads else None
    total = passes.stream(share.spans, blocks, jobs, Y, shelf.near_rows, shelf.pool)
    return replace(total, checksums=share.take_checksums())


def multiply(seat: Seat, order: Parcel, Y: NDArray) -> Partial:
    """This share's rows of V Y, for solves on the client."""
    shelf, share, _ = _sit(seat)
    A = shelf.pool.empty(share.stop - share.first, Y.shape[1])
    for (first, stop), block in zip(share.spans, share.blocks(), strict=True):
        block.times(Y, A[first - share.first : stop - share.first])
    return Partial([], A, share.take_checksums())


def scan(seat: Seat, order: Parcel, Y: NDArray | None) -> Partial:
    _, share, factors = _sit(seat)
    function: Callable[..., Sums]
    function, rows = order.content
    total = passes.scan(share.spans, share.blocks(), function, _local(rows, factors), Y)
    return replace(total, checksums=share.take_checksums())


def fetch(seat: Seat, order: Parcel, Y: None) -> Partial:
    return Partial([], _local(order.content, _sit(seat)[2]).layers[0])


def call(seat: Seat, order: Parcel, Y: None) -> Partial:
    task, spans, args = order.content
    return task(spans, *args) if spans else Partial([])
