"""Keeps every block and its rows on some worker, whatever happens to the workers."""

import asyncio
import logging
import math
import time
from collections import Counter
from collections.abc import Callable, Coroutine
from contextlib import closing
from dataclasses import replace
from functools import partial
from itertools import pairwise
from typing import Any, cast
from weakref import WeakValueDictionary

from dnmf._engine.cluster import dealing, owners, worker
from dnmf._engine.cluster.exchange import Holder
from dnmf._engine.cluster.holders import Holders, Sources
from dnmf._engine.cluster.roster import Roster
from dnmf._engine.cluster.rows import OnWorkers, Shipment, Sliced, replay
from dnmf._engine.cluster.worker import Assignment
from dnmf._engine.partitions import Checksums
from dnmf._engine.passes import Broadcast, Job, Partial, combine, combine_sent
from dnmf._engine.plan import Plan, pass_seconds
from dnmf._errors import (
    ClusterError,
    DamagedStoreError,
    RowsLostError,
    SlicesLostError,
    WorkerLostError,
    WorkerStuckError,
)
from dnmf._matrix.base import Matrix, Span
from dnmf._requests import InMemory, T
from dnmf._workers.connection import Connection, Letter, Opaque
from dnmf._workers.phases import count_busy
from dnmf._workers.pinned import Graph, together
from dnmf._workers.relay import Work

log = logging.getLogger("dnmf")

_MOST_ATTEMPTS = 12  # at one pass
_LEAST_MEASURABLE_SECONDS = 0.01  # of work in a pass; below this its time is all noise


class Placement:
    """Which worker has which blocks of V, and the repair of that after each change."""

    def __init__(
        self, matrix: Matrix, plan: Plan, edges: list[int], connection: Connection
    ) -> None:
        self._matrix = matrix
        self._plan = plan
        self._connection = connection
        self._n = edges[-1]
        self.holders = Holders(plan.slice_edges, plan.layout.broadcast)
        self.roster = Roster(connection, plan, self.holders.can_do_without)
        self.checksums = Checksums()
        self.factors = WeakValueDictionary[int, OnWorkers]()
        self._owners: dict[Span, str | None] = dict.fromkeys(pairwise(edges))  # by their cache
        self._lost: set[Span] = set()  # blocks whose new owner does not have their rows yet
        self._dealt_among = set[str]()
        self._speeds = dict[str, float]()
        self._dealt_by = dict[str, float]()  # the speeds at which blocks were last moved
        self.rebuilds = self._attempt = 0

    async def run_pass(
        self,
        graph: Graph,
        jobs: list[Job],
        broadcast: Broadcast,
        only: frozenset[Span] | None = None,
    ) -> Partial:
        ours = {k: job.own for k, job in enumerate(jobs) if isinstance(job.own, InMemory)}
        bare = [replace(job, own=None) if k in ours else job for k, job in enumerate(jobs)]
        assignments = {
            w: replace(o, only=only)
            for w, o in self.assignments().items()
            if not only or only & set(o.spans)
        }
        pack = any(map(self._connection.is_remote, assignments))
        holders = self.holders
        holders.check([*broadcast.factors, *broadcast.others.values()])

        def argument(address: str) -> tuple[Assignment, dict[int, Shipment]]:
            spans = [span for span in assignments[address].spans if not only or span in only]
            return assignments[address], {
                k: Shipment.of(own, spans, pack, None if jobs[k].work else 1)
                for k, own in ours.items()
            }

        def prepared() -> tuple[Broadcast, dict[str, Any]]:
            return broadcast.to_send(pack), {address: argument(address) for address in assignments}

        sent, arguments = await asyncio.to_thread(prepared) if pack else prepared()
        sums = [cast(Sliced, array) for job in jobs for array in job.sums_to.values()]
        with holders.making(sums):
            directory = holders.directory if self._plan.demand.is_sliced else None
            function = partial(worker.run_pass, bare, sent, directory, pack)
            work = Work(function, partial(combine_sent, pack), self.roster.patience)
            graph.called |= holders.addresses
            in_pairs = self._plan.needs.adds_in_pairs
            total = await graph.on_each("pass", work, arguments, bool(ours), in_pairs)
            if sums:
                workers = [
                    Holder(address, own.cache) for address, own in sorted(assignments.items())
                ]
                adding = partial(owners.add_parts, sums, workers)
                errands = {owner.address: self.errand(owner) for owner in holders.owners}
                worked = dict(graph.worked)
                await self.on_holders(graph, adding, errands)
                graph.worked = worked
        return total.opened()

    def errand(self, holder: Holder) -> Assignment:
        """The assignment for work that leaves a worker's blocks and rows as they are."""
        return Assignment(holder.cache, self._attempt, [], frozenset())

    async def on_holders(
        self, graph: Graph, function: partial, arguments: dict[str, Any]
    ) -> Partial:
        """Have these workers run a function of `owners.py`, each with its own argument."""
        graph.called |= self.holders.addresses
        graph.ended.clear()
        graph.busy.clear()
        work = Work(partial(function, self.holders.directory), combine, self.roster.patience)
        return await graph.on_each(function.func.__name__, work, arguments)

    def retrying(self, attempt: Callable[[Graph], T]) -> T:
        """Call `attempt` until it ends without a worker's loss.

        The workers that remain keep their blocks and rows.
        """
        # Workers that have all restarted may be found out one at a time.
        for _ in range(_MOST_ATTEMPTS + len(self.roster.members)):
            try:
                self._attempt += 1
                self._deal()
                self._settle()
                self._rebuild()
                with closing(Graph(self._connection)) as graph:
                    return attempt(graph)
            except WorkerLostError as loss:
                log.debug("An attempt at a pass has failed: %s", loss)
                if isinstance(loss, WorkerStuckError):
                    self.roster.drop_silent({loss.address or ""})
                else:
                    self.roster.drop(loss.address or "")
                self.roster.look_soon()
                self._connection.wait_for_persisted(self._matrix.futures())
        raise ClusterError(
            f"Workers died in {_MOST_ATTEMPTS} attempts at one pass. See their logs; "
            "if they ran out of memory, lower memory_limit."
        )

    def wait(self, graph: Graph, work: Coroutine[Any, Any, T], is_timed: bool = False) -> T:
        roster = self.roster
        result = self._connection.wait(work, partial(roster.watch, graph))
        worked = graph.worked or graph.ended
        for address, seconds in worked.items():
            count_busy(address, seconds)
        if is_timed:
            roster.times.note(time.monotonic() - graph.began)
            blocks = {
                address: len(assignment.spans) for address, assignment in self.assignments().items()
            }
            is_measurable = (
                pass_seconds(self._plan.layout, self._plan.demand.width) > _LEAST_MEASURABLE_SECONDS
            )
            if is_measurable and blocks and blocks.keys() == worked.keys():
                roster.note(blocks, worked)
        return result

    def assignments(self) -> dict[str, Assignment]:
        """An assignment for each worker that has blocks.

        The fastest come first, since the roots of the trees have more to do.
        """
        members = self.roster.members
        alive = frozenset(self.factors)
        spans: dict[str | None, list[Span]] = {}
        for span, cache in self._owners.items():
            spans.setdefault(cache, []).append(span)
        return {
            address: Assignment(key, self._attempt, spans[key], alive)
            for address in sorted(members, key=lambda w: (members[w].pace.value < 0.5, w))
            if (key := members[address].key) in spans
        }

    def _deal(self) -> None:
        """Give every block a worker. Move some if workers have joined, or differ in speed."""
        plan = self._plan
        blocks = len(self._owners)
        # Blocks are cut by cost, so some excess of rows is normal. The reserve holds it.
        most = max(1.25 * plan.spare_bytes / (plan.row_bytes * self._n or 1) * blocks, 1)
        self.roster.refresh(least=math.ceil(blocks / int(min(most, blocks))))
        members = self.roster.members
        addresses = {member.key: address for address, member in members.items()}
        old = [addresses.get(cache or "") for cache in self._owners.values()]
        speeds = {address: member.speed for address, member in members.items()}
        is_settled = None not in old and addresses.keys() <= self._dealt_among
        if is_settled and speeds == self._speeds:
            return
        new = dealing.deal(old, speeds, most)
        if not is_settled or dealing.is_worth_moving(old, new, speeds, self.roster.work.usual):  # type: ignore[arg-type]
            self._lost |= {span for span, owner in zip(self._owners, old, strict=True) if not owner}
            moves = [
                move for move in zip(self._owners, old, new, strict=True) if move[1] != move[2]
            ]
            with closing(Graph(self._connection)) as graph:
                self.wait(graph, self._move(graph, moves))
            keys = {address: key for key, address in addresses.items()}
            self._owners |= {span: keys[owner] for span, _, owner in moves}
            self._dealt_by = speeds
            log.debug("Blocks of each worker: %s", dict(Counter(new)))
        self._dealt_among = set(addresses)
        self._speeds = speeds

    async def _move(self, graph: Graph, moves: list[tuple[Span, str | None, str]]) -> None:
        keys = {address: member.key for address, member in self.roster.members.items()}
        alive = frozenset(self.factors)
        itemsize = self._matrix.dtype.itemsize

        async def give(address: str) -> None:
            taken = {span: giver for span, giver, taker in moves if taker == address}
            sources: dict[Span, Matrix] = {}
            for run in _runs(list(taken)):
                sources |= dict.fromkeys(run, self._matrix.part(run[0][0], run[-1][1]))
            nbytes = len(taken) * self._plan.layout.nbytes(itemsize) // len(self._owners)
            if self._matrix.reader() == "store":  # which may still carry the bits of chosen rows
                nbytes = Letter.of(sources).nbytes
            sent = await graph.send(Opaque(sources, nbytes), address)
            rows = []
            for giver in {
                giver for span, giver in taken.items() if giver and alive and span not in self._lost
            }:
                spans = [s for s, each in taken.items() if each == giver and s not in self._lost]
                assignment = Assignment(keys[giver], self._attempt, spans, alive)
                rows.append(
                    graph.submit(
                        worker.rows_of, giver, assignment, self._connection.is_remote(giver), None
                    )
                )
            assignment = Assignment(keys[address], self._attempt, [], alive)
            await self._connection.finished(
                graph.submit(worker.receive, address, assignment, sent, *rows)
            )

        await together(map(give, sorted({taker for _, _, taker in moves})))

    def _settle(self) -> None:
        """Give every slice an owner and a twin among the members."""
        if not self._plan.demand.is_sliced:
            return

        def copy(arrays: list[Sliced], sources: Sources) -> None:
            arguments = {at.address: (self.errand(at), own) for at, own in sources.items()}
            with closing(Graph(self._connection)) as graph:
                graph.called |= {at.address for own in sources.values() for _, at in own}
                work = partial(owners.copy, arrays, self.holders.directory)
                self.wait(
                    graph,
                    graph.on_each("copy", Work(work, combine, self.roster.patience), arguments),
                )

        members = self.roster.members
        try:
            self.holders.settle(
                {Holder(at, members[at].key): self._dealt_by[at] for at in members}, copy
            )
        except SlicesLostError:
            self.factors.clear()  # whose lineages have gone with the slices
            raise

    def _rebuild(self) -> None:
        """Solve the rows of the lost blocks again. All other rows stay as they are."""
        if self._lost and (factors := list(self.factors.values())):
            if any(rows.lineage is None for rows in factors):
                self.factors.clear()
                raise RowsLostError("A worker has gone with its rows.")
            work = replay(rows.lineage or [] for rows in factors)
            try:
                with closing(Graph(self._connection)) as graph:
                    total = self.wait(graph, self.run_pass(graph, *work, frozenset(self._lost)))
            except DamagedStoreError as error:  # they came from a checkpoint that has been pruned
                self.factors.clear()
                raise RowsLostError(str(error)) from None
            self.checksums.check(total.checksums)
            self.rebuilds += 1
            for rows in factors:
                rows.is_rebuilt = True
        self._lost.clear()


def _runs(spans: list[Span]) -> list[list[Span]]:
    """The spans, in groups that are consecutive."""
    runs: list[list[Span]] = []
    for span in spans:
        if runs and runs[-1][-1][1] == span[0]:
            runs[-1].append(span)
        else:
            runs.append([span])
    return runs
