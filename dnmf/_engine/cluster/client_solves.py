"""The client's solves on a cluster, as a pipeline.

While a worker multiplies some of its blocks with H, the client solves the rows of earlier ones
and sends them back, so the two links and both sides' cores are busy at once.
"""

import asyncio
from concurrent.futures import Future as Pending
from concurrent.futures import wait
from dataclasses import replace
from functools import partial

from distributed import Future
from numpy.typing import NDArray

from dnmf._engine.cluster import worker
from dnmf._engine.cluster.rows import BlockRows, Shipment
from dnmf._engine.cluster.worker import Assignment
from dnmf._engine.partitions import split_evenly
from dnmf._engine.passes import Broadcast, Job, Partial, Pass, combine, combine_sent, stack
from dnmf._engine.threads import RowThreads
from dnmf._factors import Layers
from dnmf._matrix.base import Span
from dnmf._workers.connection import Opaque
from dnmf._workers.pinned import Graph, together

_STAGE_BYTES = 8 << 20  # of V Hᵀ in one task
_MOST_STAGES = 12


class ClientSolves:
    """One pass in which the workers multiply with V, and the client solves the rows."""

    def __init__(self, graph: Graph, threads: RowThreads, jobs: list[Job], Y: NDArray) -> None:
        self._graph = graph
        self._threads = threads
        self._jobs = jobs
        self._Y = Y
        self._pack = False  # whether arrays travel without their zeros
        self._solves: list[Pending] = []

    def close(self) -> None:
        """Wait for the solves under way, which must not still write when the pass is repeated."""
        wait([solve for solve in self._solves if not solve.cancel()])

    async def run(
        self, assignments: dict[str, Assignment], threads: dict[str, int], in_pairs: bool
    ) -> Partial:
        self._pack = any(map(self._graph.connection.is_remote, assignments))
        sent = Broadcast([self._Y]).to_send(self._pack)
        nbytes = sent.factors[0].nbytes
        copies = await self._graph.broadcast(Opaque(sent, nbytes), list(assignments))
        done = await together(
            self._with_worker(address, self._stages(assignment, threads[address]), Y)
            for (address, assignment), Y in zip(assignments.items(), copies, strict=True)
        )
        total = combine(*(sums for sums, _ in done))
        if products := [
            (at, last) for at, (_, last) in zip(assignments, done, strict=True) if last
        ]:
            summed = (
                await self._graph.reduce(products, partial(combine_sent, self._pack), in_pairs)
            ).opened()
            total = Partial(total.sums, summed.product, total.checksums | summed.checksums)
        return total

    def _stages(self, assignment: Assignment, threads: int) -> list[Assignment]:
        """Split a worker's assignment into stages, each with some blocks of every thread."""
        rows = sum(stop - first for first, stop in assignment.spans)
        count = min(rows * self._Y[0].nbytes // _STAGE_BYTES + 1, _MOST_STAGES)
        by_thread = [split_evenly(part, count) for part in split_evenly(assignment.spans, threads)]
        stages = (
            frozenset(s for part in stage for s in part) for stage in zip(*by_thread, strict=True)
        )
        return [replace(assignment, only=only) for only in stages if only]

    async def _with_worker(
        self, address: str, stages: list[Assignment], Y: object
    ) -> tuple[Partial, Future | None]:
        graph = self._graph
        connection = self._graph.connection
        forward = [graph.submit(worker.multiply, address, stage, Y) for stage in stages]
        receiving = asyncio.Lock()
        sending = asyncio.Lock()

        async def solve(future: Future) -> tuple[Partial, object]:
            async with receiving:  # in order, or all stages would arrive together, and late
                product = await connection.receive(future, address)
            future.release()
            pending = self._threads.executor.submit(self._solve, product, address)
            self._solves.append(pending)
            sums, rows = await asyncio.wrap_future(pending)
            async with sending:
                return sums, rows and await graph.send(Opaque(rows, rows.__sizeof__()), address)

        async def multiply_back() -> tuple[Partial, Future | None]:
            parts = []
            last = None
            for stage, solving in zip(stages, solves, strict=True):
                sums, rows = await solving
                parts.append(sums)
                if rows:
                    last = graph.submit(
                        worker.multiply_back,
                        address,
                        stage,
                        rows,
                        stage is stages[-1],
                        self._pack,
                        last,
                    )
            return combine(*parts), last

        solves = [asyncio.ensure_future(solve(future)) for future in forward]
        timing = asyncio.ensure_future(graph.time(address, forward[-1]))
        try:
            return await multiply_back()
        finally:
            for task in (*solves, timing):
                task.cancel()
                task.add_done_callback(lambda task: task.cancelled() or task.exception())

    def _solve(self, product: Partial, address: str) -> tuple[Partial, Shipment | None]:
        A: BlockRows = product.sums[0]["A"]
        part = Pass(
            [replace(j, product_width=0) for j in self._jobs], Broadcast(), 0, self._threads.pool
        )
        spans = sorted(A.blocks)
        for span in spans:
            part.add(span, None, A.blocks.pop(span)[0])
        sums = replace(part.partial(), checksums=product.checksums)
        factors = [rows for job in self._jobs if job.product_width and (rows := job.out or job.own)]
        if not factors:
            return sums, None
        stacked: dict[Span, Layers] = {
            span: (stack([rows.read(*span)[0] for rows in factors]),) for span in spans
        }
        return sums, Shipment.of(
            BlockRows(stacked), spans, self._graph.connection.is_remote(address)
        )
