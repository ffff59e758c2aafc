"""A whole corpus, counted wherever that is quickest, and then written."""

import tempfile
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, closing
from dataclasses import replace
from typing import TYPE_CHECKING, Any

from dnmf._engine.cluster.connection import Connection
from dnmf._engine.machine import thread_count
from dnmf._engine.memory import usable
from dnmf._ingest.text import counting, documents
from dnmf._ingest.text.analyzer import Analyzer
from dnmf._ingest.text.documents import Ids, TextOptions
from dnmf._ingest.text.finding import Member
from dnmf._ingest.text.spool import Spool
from dnmf._ingest.text.vocabulary import Vocabulary
from dnmf._ingest.text.weighting import Weighting
from dnmf._store.matrices import MatrixWriter
from dnmf._store.paths import is_url, local_path

if TYPE_CHECKING:
    from dnmf._ingest.text.on_workers import OnWorkers

_BYTES_FOR_A_PROCESS = 300_000_000


class Counter:
    """Counts the terms of a corpus, and gives the documents' ids as it goes."""

    def __init__(
        self,
        analyzer: Analyzer,
        budget: int,
        connection: Connection | None,
        advance: Callable[[int], None],
    ) -> None:
        self._analyzer = analyzer
        self._budget = budget
        self._connection = connection
        self._advance = advance
        self._stack = ExitStack()
        self._spool = Spool(self._stack.enter_context(tempfile.TemporaryFile(prefix="dnmf-")))  # noqa: SIM115
        self.vocabulary = self._stack.enter_context(
            closing(Vocabulary(usable(budget), self._end_run))
        )
        self._on_workers: OnWorkers | None = None
        self.close = self._stack.close

    def _end_run(self, terms: list[str]) -> None:
        if not self._on_workers:
            self._spool.end_run(terms)

    def of_objects(self, source: Any) -> Iterator[Ids]:
        is_lazy = hasattr(source, "to_delayed")
        batches = (
            source.to_delayed() if is_lazy else counting.batched(documents.from_objects(source))
        )
        for ids in self._of_batches(batches):
            self._advance(len(ids))
            yield ids

    def of_files(self, members: list[Member], options: TextOptions) -> Iterator[Ids]:
        if self._connection:
            from dnmf._ingest.text.on_workers import OnWorkers, split

            threads = sum(each.threads for each in self._connection.check_installed().values())
            workers = self._stack.enter_context(
                closing(OnWorkers(self._connection, 2 * threads + 1))
            )
            parts = split(list(map(_absolute, members)), options, threads)
            if parts and workers.can_read(parts):
                self._on_workers = workers
                # What reading has to tell the user would otherwise stay in a worker's log.
                next(documents.read_files(members[:1], options), None)
                self._stack.enter_context(self._connection.asking_for(min(len(parts), 100)))
                for part, tally in zip(
                    parts, workers.count(parts, options, self._analyzer), strict=True
                ):
                    self.vocabulary.add(tally)
                    self._advance(sum(member.size for member in part))
                    yield tally.ids
                self.vocabulary.spill()
                return
        members = [replace(m, file=replace(m.file, on_read=self._advance)) for m in members]
        yield from self._of_batches(counting.batched(documents.read_files(members, options)))

    def _of_batches(self, batches: Iterable[Any]) -> Iterator[Ids]:
        if self._connection:
            counted = counting.count_on_cluster(batches, self._analyzer, self._connection)
        else:
            processes = min(thread_count(), self._budget // _BYTES_FOR_A_PROCESS)
            counted = counting.count_here(batches, self._analyzer, processes)
        for counts in self._stack.enter_context(closing(counted)):
            self._spool.add(counts.matrix, self.vocabulary.add(counts.tally()))
            yield counts.ids
        self.vocabulary.spill()

    def write(self, weighting: Weighting, writer: MatrixWriter) -> None:
        if self._on_workers:
            self._on_workers.write(weighting, writer)
        else:
            for rows in self._spool.rows(weighting):
                writer.add_sparse(rows)


def _absolute(member: Member) -> Member:
    """The same file by its absolute path, since a worker has another working directory."""
    path = member.file.path
    return (
        member
        if is_url(path)
        else replace(member, file=replace(member.file, path=str(local_path(path))))
    )
