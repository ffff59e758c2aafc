"""The client's side of the slices: it names the arrays, and has their owners work on them."""

from collections import defaultdict
from contextlib import closing
from dataclasses import replace
from functools import partial
from itertools import pairwise
from typing import Any

from numpy.typing import NDArray

from dnmf._engine.cluster import owners
from dnmf._engine.cluster.placement import Placement
from dnmf._engine.cluster.rows import Sliced
from dnmf._engine.passes import Export, Job, Partial
from dnmf._engine.plan import Plan
from dnmf._factors import Sums
from dnmf._kernels.packing import Packed, unpacked
from dnmf._matrix.base import Span
from dnmf._requests import Copy, InMemory, Remote
from dnmf._store.location import Location
from dnmf._store.rows import StoredRows
from dnmf._workers.pinned import Graph

_SLICES_SENT_TOGETHER = 4


class ClusterSlices:
    """The `Slices` of a Dask cluster."""

    def __init__(self, plan: Plan, placement: Placement) -> None:
        self._m = plan.layout.shape[1]
        self._dtype = plan.demand.dtype
        self._placement = placement
        self._holders = placement.holders
        self._spans = list(pairwise(plan.slice_edges))

    def allocate(self, layers: int, width: int) -> Sliced:
        return Sliced((self._m, width), self._dtype, layers, self._read)

    def solve(self, jobs: list[Job]) -> list[Sums]:
        jobs = [
            replace(job, own=self._sent(job.own)) if isinstance(job.own, InMemory) else job
            for job in jobs
        ]

        def attempt(graph: Graph) -> Partial:
            self._holders.check(rows for job in jobs for rows in (job.own, job.A))
            with self._holders.making(job.out for job in jobs):
                own = {at.address: self._placement.errand(at) for at in self._holders.owners}
                return self._run(graph, partial(owners.solve, jobs), own)

        return self._placement.retrying(attempt).sums

    def save(self, rows: Remote, location: Location) -> StoredRows:
        assert isinstance(rows, Sliced)
        shape = rows.layers, rows.shape[1]
        stored = StoredRows.create(location, self._holders.edges, shape, self._dtype)
        self.solve([Job(Copy(shape), rows, stored, has_gram=True)])
        return stored

    def export(self, export: Export, spans: list[Span]) -> None:
        def attempt(graph: Graph) -> Partial:
            self._holders.check([export.rows])
            shares = defaultdict(list)
            directory = self._holders.directory
            for span in spans:
                shares[directory.owner(directory.index(span[0]))].append(span)
            own = {at.address: (self._placement.errand(at), own) for at, own in shares.items()}
            return self._run(graph, partial(owners.export, export), own)

        self._placement.retrying(attempt)

    def _read(self, array: Sliced, first: int, stop: int) -> NDArray:
        def attempt(graph: Graph) -> Partial:
            self._holders.check([array])
            directory = self._holders.directory
            owner = directory.owner(directory.index(first))
            own = {owner.address: self._placement.errand(owner)}
            return self._run(graph, partial(owners.read, array, (first, stop)), own)

        return unpacked(self._placement.retrying(attempt).product)

    def _sent(self, rows: InMemory) -> Sliced:
        """Send the client's rows to the workers, a few slices at a time."""
        array = self.allocate(len(rows.layers), rows.layers[0].shape[1])

        def attempt(graph: Graph) -> None:
            with self._holders.making([array]):
                # Any worker passes a slice on to its holders.
                takers = list(dict.fromkeys(self._holders.owners))[:_SLICES_SENT_TOGETHER]
                for top in range(0, len(self._spans), len(takers)):
                    own = {
                        at.address: (
                            self._placement.errand(at),
                            span[0],
                            list(map(Packed.of, rows.read(*span))),
                        )
                        for at, span in zip(takers, self._spans[top:], strict=False)
                    }
                    with closing(Graph(graph.connection)) as step:
                        self._run(step, partial(owners.write, array), own)

        self._placement.retrying(attempt)
        return array

    def _run(self, graph: Graph, function: partial, arguments: dict[str, Any]) -> Partial:
        return self._placement.wait(graph, self._placement.on_holders(graph, function, arguments))
