"""Passes over V on a Dask cluster.

The broadcast factor goes down a tree to the workers, and their sums come up another. If rows are
solved on the workers, each has one task between the trees. If they are solved on the client, the
pass goes in stages, which `client_solves.py` overlaps.
"""

from collections.abc import Callable
from contextlib import closing
from dataclasses import replace
from itertools import count, groupby, pairwise
from typing import Any

from numpy.typing import NDArray

from dnmf._engine.cluster import worker
from dnmf._engine.cluster.client_solves import ClientSolves
from dnmf._engine.cluster.placement import Placement
from dnmf._engine.cluster.rows import OnWorkers, Shipment
from dnmf._engine.cluster.slices import ClusterSlices
from dnmf._engine.cluster.worker import Assignment
from dnmf._engine.partitions import split_evenly
from dnmf._engine.passes import Broadcast, Export, Job, Partial, stack
from dnmf._engine.plan import Plan
from dnmf._engine.threads import RowThreads
from dnmf._matrix.base import Matrix, Span
from dnmf._requests import BlockStep, Remote, Rows
from dnmf._store.arrays import StoredArray
from dnmf._store.location import Location
from dnmf._workers.connection import Connection, Opaque
from dnmf._workers.pinned import Graph, together


class ClusterExecutor:
    """The `Executor` for a Dask cluster."""

    def __init__(
        self,
        matrix: Matrix,
        plan: Plan,
        edges: list[int],
        threads: RowThreads,
        connection: Connection,
    ) -> None:
        self._matrix = matrix
        self._plan = plan
        self._threads = threads
        self._connection = connection
        self._placement = Placement(matrix, plan, edges, connection)
        self._edges = edges
        self._n = edges[-1]
        self._numbers = count()
        self.passes = 0
        self.slices = None
        if plan.demand.is_sliced:
            self.slices = ClusterSlices(plan, self._placement)

    @property
    def rebuilds(self) -> int:
        return self._placement.rebuilds

    def close(self) -> None:
        self._placement.roster.close()

    def allocate(self, layers: int, width: int) -> Rows:
        if self._plan.home == "client":
            return self._threads.pool.rows(self._n, layers, width)
        return OnWorkers(next(self._numbers), width)

    def run_pass(self, jobs: list[Job], broadcast: Broadcast) -> Partial:
        is_first = not self.passes
        if self._plan.home == "client":
            total = self._with_rows_on_client(jobs, broadcast)
        else:
            total = self._on_workers(jobs, broadcast)
        self._placement.checksums.check(total.checksums)
        if is_first and self.passes:
            self._placement.checksums.compare_here(
                self._matrix, self._plan, list(pairwise(self._edges))
            )
        return total

    def _with_rows_on_client(self, jobs: list[Job], broadcast: Broadcast) -> Partial:
        """Run a pass while the partitioned factor lives on the client.

        Updates that make rows run here. Steps and measurements go to V, which moves less.
        """
        updates = [not isinstance(job.work, BlockStep) for job in jobs]
        if not any(job.reads for job in jobs):
            return self._solve_here(jobs, None)
        if not any(job.out and is_update for job, is_update in zip(jobs, updates, strict=True)):
            there = [replace(job, out=job.out and OnWorkers(next(self._numbers))) for job in jobs]
            total = self._on_workers(there, broadcast)
            for job, made in zip(jobs, there, strict=True):
                if job.out and made.out:
                    self._fetch_into(job.out, made.out, None)
            return total
        if all(updates):
            return self._solve_here(jobs, broadcast.stacked)
        parts = []
        for are_updates, run in groupby(range(len(jobs)), updates.__getitem__):
            numbers = list(run)
            others = {k - numbers[0]: broadcast.others[k] for k in numbers if k in broadcast.others}
            theirs = Broadcast(broadcast.factors if are_updates else (), others)
            parts.append(self._with_rows_on_client([jobs[k] for k in numbers], theirs))
        products = [part.product for part in parts if part.product is not None]
        return Partial(
            [sums for part in parts for sums in part.sums],
            stack(products) if products else None,
            set().union(*(part.checksums for part in parts)),
        )

    def _solve_here(self, jobs: list[Job], Y: NDArray | None) -> Partial:
        """Run updates on the client, with the workers' products of V and Y if there is a Y."""
        factors = [Job(None, job.out or job.own, product_width=job.product_width) for job in jobs]
        factors = [job for job in factors if job.product_width]
        if Y is None:
            width = max(job.out_shape[1] for job in jobs) or self._plan.demand.width
            total = self._threads.solve([replace(j, product_width=0) for j in jobs], self._n, width)
            return (
                replace(self._on_workers(factors, Broadcast()), sums=total.sums)
                if factors
                else total
            )

        def attempt(graph: Graph) -> Partial:
            threads = {
                address: each.threads for address, each in self._placement.roster.members.items()
            }
            with closing(ClientSolves(graph, self._threads, jobs, Y)) as solves:
                in_pairs = self._plan.needs.adds_in_pairs
                work = solves.run(self._placement.assignments(), threads, in_pairs)
                return self._placement.wait(graph, work, is_timed=True)

        self.passes += 1 + bool(factors)
        return self._placement.retrying(attempt)

    def _on_workers(self, jobs: list[Job], broadcast: Broadcast) -> Partial:
        """Run a pass on the workers, and record how it made its rows in case they are lost."""
        reads = any(job.reads for job in jobs)
        self.passes += reads
        total = self._placement.retrying(
            lambda graph: self._placement.wait(
                graph, self._placement.run_pass(graph, jobs, broadcast), reads
            )
        )
        for index, job in enumerate(jobs):
            if isinstance(job.out, OnWorkers):
                job.out.record(job, broadcast.of_job(index, job))
                self._placement.factors[job.out.number] = job.out
        return total

    def fetch(self, rows: Rows) -> NDArray:
        assert isinstance(rows, OnWorkers)
        whole = self._threads.pool.rows(self._n, 1, rows.width)
        self._fetch_into(whole, rows, 1)
        return whole.layers[0]

    def _fetch_into(self, target: Rows, rows: Rows, layers: int | None) -> None:
        assert isinstance(rows, OnWorkers)

        def copy(shipment: Shipment) -> None:
            for span, found in shipment.open().blocks.items():
                for X, source in zip(target.read(*span), found, strict=True):
                    X[...] = source

        async def fetch(graph: Graph, address: str, assignment: Assignment) -> None:
            assignment = replace(assignment, alive=frozenset([rows.number]))
            pack = self._connection.is_remote(address)
            found = await self._connection.receive(
                graph.submit(worker.rows_of, address, assignment, pack, layers), address
            )
            copy(found.value[rows.number])

        self._placement.retrying(
            lambda g: self._placement.wait(
                g, together(fetch(g, *each) for each in self._placement.assignments().items())
            )
        )

    def export(self, export: Export, spans: list[Span]) -> None:
        if isinstance(export.target, StoredArray):
            export = replace(export, target_id=export.target.id)
        if self.slices and isinstance(export.rows, Remote):
            self.slices.export(export, spans)
            return
        self._on_each(
            worker.export,
            lambda count: [Opaque((export, part)) for part in split_evenly(spans, count)],
        )

    def probe(self, location: Location) -> None:
        self._on_each(worker.probe, lambda count: [location] * count)

    def _on_each(
        self, task: Callable[[Any], object], arguments: Callable[[int], list[Any]]
    ) -> None:
        def attempt(graph: Graph) -> None:
            members = sorted(self._placement.roster.members)
            pairs = zip(members, arguments(len(members)), strict=True)
            self._placement.wait(
                graph, together([graph.time(w, graph.submit(task, w, each)) for w, each in pairs])
            )

        self._placement.retrying(attempt)
