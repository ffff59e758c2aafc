"""Serves routines: turns their visits into passes over V, as few as will do."""

import weakref
from collections.abc import Callable, Sequence
from itertools import accumulate, count, pairwise
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dnmf._data.matrix import Layout
from dnmf._engine import passes
from dnmf._engine.passes import Job, Partial
from dnmf._engine.plan import Plan
from dnmf._engine.threads import Threads
from dnmf._store.arrays import StoredArray
from dnmf._store.location import Location
from dnmf._store.pieces import Pieces
from dnmf._visits import Copy, Factor, Held, Mix, Reply, Request, Routine, Scan, Side, T, Visit


class Engine:
    """`site` is where V is read: `Embedded` or `Cluster`. See `plan` for far and near."""

    def __init__(
        self, layout: Layout, plan: Plan, edges: list[int], threads: Threads, site: Any,
        scratch: Callable[[], Location],
    ) -> None:  # fmt: skip
        self.plan, self.dtype = plan, threads.pool.dtype
        self.far: Side = "H" if layout.transposed else "W"
        self.scratch = scratch  # makes a new place for rows that fit nowhere in memory
        self._shape, self._edges, self._threads, self._site = layout.shape, edges, threads, site
        self._numbers = count()
        self._unused: list[Location] = []

    def run(self, routine: Routine[T]) -> T:
        return self.drive([routine])[0]

    def drive(
        self, routines: Sequence[Routine[T]], before_pass: Callable[[], None] = lambda: None
    ) -> list[T]:
        """Advance each routine until it needs V, then serve them all with one pass."""
        results: list[Any] = [None] * len(routines)
        replies: dict[int, Any] = dict.fromkeys(range(len(routines)))
        while replies:
            waiting = {}
            for index in list(replies):
                try:
                    waiting[index] = routines[index].send(replies.pop(index))
                    while not any(map(self._reads, waiting[index])):
                        waiting[index] = routines[index].send(self._serve(waiting.pop(index)))
                except StopIteration as end:
                    results[index] = end.value
            if waiting:
                before_pass()
                served = iter(self._serve([each for asked in waiting.values() for each in asked]))
                replies = {index: [next(served) for _ in asked] for index, asked in waiting.items()}
                del served
        return results

    def _reads(self, request: Request) -> bool:
        if isinstance(request, Scan):
            return True
        if request.side == self.far:
            return request.other is not None or request.announce
        return request.other is not None and request.other.product is None

    def _serve(self, requests: Sequence[Request]) -> list[Reply]:
        while self._unused:
            self._unused.pop().delete()
        visits = [each for each in requests if isinstance(each, Visit)]
        far = [visit for visit in visits if visit.side == self.far]
        near = [visit for visit in visits if visit.side != self.far]
        silent = {visit.other: None for visit in near if visit.other and self._reads(visit)}
        far_replies = iter(self._visit_far(far, list(silent)) if far or silent else ())
        near_replies = iter([self._visit_near(visit) for visit in near])
        return [
            self._scan(each)
            if isinstance(each, Scan)
            else next(far_replies if each.side == self.far else near_replies)
            for each in requests
        ]

    def _visit_far(self, visits: list[Visit], silent: list[Factor]) -> list[Reply]:
        """One pass. `silent` are older factors whose products with V are wanted after all."""
        others = list({visit.other: None for visit in visits if visit.other})
        columns = dict(zip(others, _slices([other.width for other in others]), strict=True))
        Y = passes.stack([_whole(other) for other in others]) if others else None
        jobs = [
            Job(
                visit.update, _rows(visit.own), self._far_sink(*visit.update.makes),
                columns=columns[visit.other] if visit.other else None,
                announced=visit.update.makes[1] if visit.announce else 0,
            )
            for visit in visits
        ]  # fmt: skip
        jobs += [Job(None, factor.rows, announced=factor.width) for factor in silent]
        reads = Y is not None or any(job.announced for job in jobs)
        total: Partial = self._site.stream(jobs, Y, reads)

        replies = [self._reply(*each) for each in zip(visits, jobs, total.sums, strict=False)]
        factors = [reply.factor for reply in replies] + silent
        parts = _slices([job.announced for job in jobs])
        for factor, job, part in zip(factors, jobs, parts, strict=True):
            if job.announced and total.product is not None:
                factor.product = np.ascontiguousarray(total.product[:, part])
            if job.sink is not None and not isinstance(job.sink, Held):
                self._track(factor)
        return replies

    def _visit_near(self, visit: Visit) -> Reply:
        rows, (layers, width) = self._shape[1], visit.update.makes
        product = visit.other.product if visit.other else None
        job = Job(visit.update, _rows(visit.own), self._held(rows, layers, width), product=product)
        width = width or getattr(visit.own, "width", 1)
        return self._reply(visit, job, self._threads.solve([job], rows, width).sums[0])

    def _reply(self, visit: Visit, job: Job, sums: dict[str, Any]) -> Reply:
        if job.sink is None:
            return Reply(None, sums)
        factor = Factor(job.sink, sums.pop("gram"), visit.update.makes[0])
        known = visit.own.product if isinstance(visit.own, Factor) else None
        if isinstance(visit.update, Mix) and known is not None:
            factor.product = known @ visit.update.M.astype(self.dtype)
        return Reply(factor, sums)

    def _scan(self, scan: Scan) -> Reply:
        if scan.factors is None:
            return Reply(None, self._site.scan(scan.function, None, None).sums[0])
        far, near = scan.factors if self.far == "W" else scan.factors[::-1]
        return Reply(None, self._site.scan(scan.function, far.rows, _whole(near)).sums[0])

    def _held(self, rows: int, layers: int, width: int) -> Held | None:
        arrays = tuple(self._threads.pool.empty(rows, width) for _ in range(layers))
        return Held(arrays) if layers else None

    def _far_sink(self, layers: int, width: int) -> Any:
        if self.plan.far_home == "client" or not layers:
            return self._held(self._shape[0], layers, width)
        if self.plan.far_home == "store":
            return Pieces.create(self.scratch(), self._edges, layers, width, self.dtype)
        from dnmf._engine.shelves import Shelved

        return Shelved(next(self._numbers))

    def _track(self, factor: Factor) -> None:
        """Rows kept elsewhere go when their factor does."""
        rows: Any = factor.rows
        if isinstance(rows, Pieces):
            weakref.finalize(factor, self._unused.append, rows.array.location)
        else:
            self._site.alive.add(rows.number)
            weakref.finalize(factor, self._site.alive.discard, rows.number)

    def probe(self, location: Location) -> None:
        """Fail now, not at the first checkpoint, if workers will write where they cannot see."""
        if self.plan.far_home != "client" and hasattr(self._site, "probe"):
            self._site.probe(location)

    def save(self, factor: Factor, location: Location) -> Pieces:
        """Write all layers, from wherever they are."""
        copy = Copy((factor.layers, factor.width))
        if isinstance(factor.rows, Held):
            rows = len(factor.rows.layers[0])
            hands = self._threads.slabs(rows, factor.width)
            edges = [first for hand in hands for first, _ in hand] + [rows]
            pieces = Pieces.create(location, edges, *copy.makes, self.dtype)
            self._threads.solve([Job(copy, factor.rows, pieces)], rows, factor.width)
        else:
            pieces = Pieces.create(location, self._edges, *copy.makes, self.dtype)
            self._site.stream([Job(copy, factor.rows, pieces)], None, False)
        return pieces

    def export(self, factor: Factor, target: StoredArray, transposed: bool) -> None:
        """Write the factor itself to an array with regular chunks."""
        rows, length, step = factor.rows, target.shape[transposed], target.chunks[transposed]
        spans = list(pairwise([*range(0, length, step), length]))
        if isinstance(rows, Held):
            self._threads.each(passes.copy_rows, spans, rows, target, transposed)
            return
        if not isinstance(rows, Pieces):  # chunks straddle workers, so go by way of the store
            rows = self.save(factor, self.scratch())
        self._site.each(passes.copy_rows, spans, rows, target, transposed)

    def fetch(self, factor: Factor) -> NDArray:
        if isinstance(factor.rows, Held):
            return factor.rows.layers[0]
        if isinstance(factor.rows, Pieces):
            whole = np.empty((self._shape[0], factor.width), self.dtype)
            self._threads.each(
                passes.copy_rows, list(pairwise(self._edges)), factor.rows, whole, False
            )
            return whole
        return self._site.fetch(factor.rows)

    def fits_client(self, side: Side) -> bool:
        return side != self.far or self.plan.result_fits


def _rows(own: Any) -> Any:
    return own.rows if isinstance(own, Factor) else own


def _whole(near: Factor) -> NDArray:
    assert isinstance(near.rows, Held)
    return near.rows.layers[0]


def _slices(widths: list[int]) -> list[slice]:
    return [slice(*ends) for ends in pairwise(accumulate(widths, initial=0))]
