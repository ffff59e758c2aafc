"""Passes over V on a Dask cluster.

Every task is pinned to the worker whose shelf it uses, and every pass is a fresh graph of one
task for each thread and a tree of sums. So the scheduler holds no history, and what travels
does not depend on the number of blocks.
"""

import logging
import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import groupby, pairwise
from typing import Any, TypeVar
from uuid import uuid4

import numpy as np
from numpy.typing import NDArray

from dnmf._data.blocks import PanelledBlock
from dnmf._data.matrix import Matrix, Span
from dnmf._engine import passes, shelves
from dnmf._engine.checksums import Checksums
from dnmf._engine.connection import Connection
from dnmf._engine.passes import Job, Partial
from dnmf._engine.plan import Plan, cache_bytes
from dnmf._engine.shares import Share, deal
from dnmf._engine.shelves import Parcel, Seat, Shelved
from dnmf._engine.threads import Threads
from dnmf._errors import ChangedMatrixError, ClusterError, RowsLostError
from dnmf._store.location import Location
from dnmf._visits import Held, Rows, Sums

log = logging.getLogger("dnmf")
T = TypeVar("T")
_FAN_IN = 4
_COMPARED_BYTES = 16 << 20
_MOST_ATTEMPTS = 8  # at one pass
_LOOK_FOR_WORKERS_SECONDS = 1.0


@dataclass(frozen=True)
class _Post:
    """A share of V, and where it is."""

    address: str
    seat: Seat
    first: int
    stop: int


class Cluster:
    def __init__(
        self, matrix: Matrix, plan: Plan, edges: list[int], threads: Threads, link: Connection
    ) -> None:
        self._matrix, self._plan, self._threads, self._link = matrix, plan, threads, link
        self._spans = list(pairwise(edges))
        self._posts: list[_Post] = []
        self._leases: list[Any] = []
        self._futures: list[Any] = []  # of the pass under way
        self._known: set[str] = set()
        self._looked = 0.0
        self._checksums, self._has_compared = Checksums(), matrix.reader() != "store"
        self.alive: set[int] = set()  # the numbers of the shelved factors

    def close(self) -> None:
        self._release(self._leases)
        self._posts = []

    def stream(self, jobs: list[Job], Y: NDArray | None, reads: bool) -> Partial:
        if self._plan.far_home == "client":
            return self._stream_through_client(jobs, Y)

        def order(post: _Post) -> Any:
            return [replace(job, own=_part(job.own, post)) for job in jobs], reads

        is_heavy = any(isinstance(job.own, Held) for job in jobs)
        return self._retrying(lambda: self._reduce(shelves.stream, order, Y, is_heavy))

    def _stream_through_client(self, jobs: list[Job], Y: NDArray | None) -> Partial:
        """One reduction for V Y, the solves here, and one for Vᵀ X."""
        n, solves = self._matrix.layout.shape[0], jobs
        if Y is not None:
            A = self._retrying(lambda: self._collect(shelves.multiply, None, Y))
            solves = [
                replace(job, columns=None, product=np.ascontiguousarray(A[:, job.columns]))
                if job.columns
                else job
                for job in jobs
            ]
        width = max(job.update.makes[1] if job.update else 0 for job in jobs)
        width = max(width, 0 if Y is None else Y.shape[1])
        total = self._threads.solve([replace(job, announced=0) for job in solves], n, width)
        if announced := [(job.sink or job.own).layers[0] for job in jobs if job.announced]:  # type: ignore[union-attr]
            X = passes.stack(announced)

            def order(post: _Post) -> Any:
                return [Job(None, _part(Held((X,)), post), announced=X.shape[1])], True

            total.product = self._retrying(
                lambda: self._reduce(shelves.stream, order, None, is_heavy=True)
            ).product
        return total

    def scan(self, function: Callable[..., Sums], rows: Rows | None, Y: NDArray | None) -> Partial:
        def order(post: _Post) -> Any:
            return function, _part(rows, post)

        total = self._retrying(lambda: self._reduce(shelves.scan, order, Y, isinstance(rows, Held)))
        if not self._has_compared:
            self._compare_with_workers()
        return total

    def _compare_with_workers(self) -> None:
        """Read some of their blocks here too. A stale copy may have the same metadata."""
        self._has_compared, dtype = True, self._threads.pool.dtype
        block_bytes = self._matrix.layout.nbytes(dtype.itemsize) / len(self._spans)
        count = min(max(int(_COMPARED_BYTES / block_bytes), 2), len(self._spans))
        spans = [self._spans[i] for i in np.linspace(0, len(self._spans) - 1, count).astype(int)]
        share = Share(self._matrix, spans, dtype, self._plan.limits.nbytes, 0)
        for block in share.blocks():
            if isinstance(block, PanelledBlock):
                next(block.panels())
        if not self._checksums.agree(share.take_checksums()):
            raise ChangedMatrixError.on_a_worker()

    def each(self, task: Callable[..., Partial], spans: list[Span], *args: Any) -> Partial:
        def attempt() -> Partial:
            hands = iter(deal(spans, len(self._posts)))
            return self._reduce(shelves.call, lambda post: (task, next(hands), args), None, False)

        return self._retrying(attempt)

    def fetch(self, rows: Shelved) -> NDArray:
        return self._retrying(lambda: self._collect(shelves.fetch, rows, None))

    def probe(self, location: Location) -> None:
        def attempt() -> None:
            addresses = {post.address for post in self._posts}
            self._gather([self._submit(shelves.probe, address, location) for address in addresses])

        self._retrying(attempt)

    def _retrying(self, attempt: Callable[[], T]) -> T:
        """Try again with the workers that remain, unless the lost one held rows of a factor."""
        for _ in range(_MOST_ATTEMPTS):
            try:
                with self._link.watching():
                    self._follow_workers()
                    return attempt()
            except RowsLostError as loss:
                log.warning("%s Its blocks go to the other workers.", loss)
                self.close()
                if self.alive:
                    self.alive.clear()
                    raise
                time.sleep(0.2)  # the scheduler may not have noticed yet
            finally:
                self._release(self._futures)
        raise ClusterError(
            f"Workers died in {_MOST_ATTEMPTS} attempts at one pass. See their logs; "
            "if they ran out of memory, lower memory_limit."
        )

    def _follow_workers(self) -> None:
        if self._posts and time.monotonic() - self._looked < _LOOK_FOR_WORKERS_SECONDS:
            return
        posted = {post.address for post in self._posts}
        workers = self._link.workers_including(posted) if posted else self._link.wait_for_workers(1)
        self._looked = time.monotonic()
        if not self._posts or workers.keys() - self._known:
            self._link.check_installed(sorted(workers))
            self._assign({name: min(w.threads, self._plan.tasks) for name, w in workers.items()})
            self._known = set(workers)

    def _assign(self, threads: dict[str, int]) -> None:
        """Deal the blocks to the workers' threads. Shelved rows move with their blocks."""
        plan, dtype = self._plan, self._threads.pool.dtype
        addresses = [address for address, count in threads.items() for _ in range(count)]
        dealt = zip(addresses, deal(self._spans, len(addresses)), strict=True)
        posts, leases = [], []
        for address, group in groupby((pair for pair in dealt if pair[1]), lambda pair: pair[0]):
            hands = [hand for _, hand in group]
            first, stop, lease = hands[0][0][0], hands[-1][-1][1], f"dnmf-shelf-{uuid4().hex}"
            if (cache := cache_bytes(plan, stop - first)) < 0:
                cache = self._check_room(stop - first, len(threads))
            order = Parcel(
                (self._matrix.part(first, stop), hands, dtype, plan.limits.nbytes, cache)
            )
            loans = [
                self._submit(shelves.lend, old.address, self._seat(old), first, stop)
                for old in self._posts
                if self.alive and old.first < stop and first < old.stop
            ]
            sent = self._send(order, address)
            leases.append(self._submit(shelves.install, address, lease, sent, *loans, key=lease))
            posts += [
                _Post(address, Seat(lease, i), h[0][0], h[-1][1]) for i, h in enumerate(hands)
            ]
        self._link.gather(leases, {post.address for post in posts + self._posts})
        self._release(self._leases)
        self._futures[:] = [future for future in self._futures if future not in leases]
        self._posts, self._leases = posts, leases

    def _check_room(self, rows: int, workers: int) -> int:
        """Blocks are dealt by cost, so some excess of rows is normal, and comes out of reserve."""
        if cache_bytes(self._plan, int(rows / 1.25)) < 0:
            raise ClusterError(
                f"{workers} worker(s) cannot hold the factor's rows. "
                "Add workers, and run the same call again."
            )
        return 0

    def _seat(self, post: _Post) -> Seat:
        return replace(post.seat, alive=frozenset(self.alive))

    def _leaves(
        self, task: Callable[..., Any], order: Callable[[_Post], Any], Y: Any, is_heavy: bool
    ) -> list[Any]:
        shared = None if Y is None else self._send(Y, self._posts[0].address)
        leaves = []
        for post in self._posts:
            parcel = Parcel(order(post))
            sent = self._send(parcel, post.address) if is_heavy else parcel
            leaves.append(self._submit(task, post.address, self._seat(post), sent, shared))
        return leaves

    def _reduce(
        self, task: Callable[..., Any], order: Callable[[_Post], Any], Y: Any, is_heavy: bool
    ) -> Partial:
        """Add within each worker, then across workers in a tree."""
        leaves = zip(self._posts, self._leaves(task, order, Y, is_heavy), strict=True)
        groups = [
            [(address, future) for _, future in group]
            for address, group in groupby(leaves, lambda pair: pair[0].address)
        ]
        while True:
            level = [self._merged(group) for group in groups]
            if len(level) <= 2:  # the last two meet here, which saves a hop
                total = passes.merge(*self._gather([future for _, future in level]))
                self._checksums.check(total.checksums)
                return total
            groups = [level[i : i + _FAN_IN] for i in range(0, len(level), _FAN_IN)]

    def _merged(self, group: list[tuple[str, Any]]) -> tuple[str, Any]:
        address, futures = group[0][0], [future for _, future in group]
        return (
            group[0]
            if len(group) == 1
            else (address, self._submit(passes.merge, address, *futures))
        )

    def _collect(self, task: Callable[..., Any], content: Any, Y: Any) -> NDArray:
        partials = self._gather(self._leaves(task, lambda post: content, Y, False))
        self._checksums.check(crc for each in partials for crc in each.checksums)
        parts = [each.product for each in partials]
        whole = self._threads.pool.empty(self._posts[-1].stop, parts[0].shape[1])
        return np.concatenate(parts, out=whole)

    def _gather(self, futures: list[Any]) -> list[Any]:
        return self._link.gather(futures, {post.address for post in self._posts})

    def _send(self, value: Any, address: str) -> Any:
        self._futures.append(self._link.send(value, address))
        return self._futures[-1]

    def _submit(self, task: Callable[..., Any], address: str, *args: Any, key: str = "") -> Any:
        key = key or f"dnmf-{task.__name__}-{uuid4().hex}"
        self._futures.append(self._link.client.submit(task, *args, key=key, workers=[address]))
        return self._futures[-1]

    @staticmethod
    def _release(futures: list[Any]) -> None:
        """Explicitly, because a traceback that the user keeps would keep them alive."""
        while futures:
            futures.pop().release()


def _part(rows: Rows | None, post: _Post) -> Rows | None:
    return Held(rows.read(post.first, post.stop), post.first) if isinstance(rows, Held) else rows
