"""A whole corpus, counted wherever that is quickest, and then written."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, closing
from dataclasses import replace
from typing import TYPE_CHECKING, Any

from dnmf._engine.cluster.connection import Connection
from dnmf._engine.memory import usable
from dnmf._errors import warn
from dnmf._ingest.corpora.documents import Block, Rows
from dnmf._ingest.corpora.finding import Member, some_of
from dnmf._ingest.corpora.objects import read_objects
from dnmf._ingest.corpora.options import TextOptions
from dnmf._ingest.corpora.reading import read_files
from dnmf._ingest.text import parallel
from dnmf._ingest.text.counting import Counter, batched
from dnmf._ingest.text.spool import Spool
from dnmf._ingest.text.vocabulary import Vocabulary
from dnmf._ingest.text.weighting import Weighting
from dnmf._store.matrices import MatrixWriter

if TYPE_CHECKING:
    from dnmf._ingest.text.on_workers import OnWorkers

_VOCABULARY_SHARE = 0.5  # of the memory; the rest is for the batches under way


class Corpus:
    """Counts a source's terms, and gives what is known of its rows as it goes."""

    def __init__(
        self,
        counter: Counter,
        budget: int,
        connection: Connection | None,
        advance: Callable[[int], None],
    ) -> None:
        if connection:
            parallel.check_can_be_sent(counter)
        self._counter = counter
        self._budget = budget
        self._connection = connection
        self._advance = advance
        self._stack = ExitStack()
        self._spool = self._stack.enter_context(closing(Spool()))
        vocabulary = Vocabulary(int(_VOCABULARY_SHARE * usable(budget)))
        self.vocabulary = self._stack.enter_context(closing(vocabulary))
        self._on_workers: OnWorkers | None = None
        self._empty_shards: list[str] = []
        self.close = self._stack.close

    def count_objects(self, source: Any, options: TextOptions) -> Iterator[Rows]:
        if not hasattr(source, "to_delayed"):
            found = self._count_blocks(read_objects(source, options))
        elif self._connection:
            found = self._count_parts(self._workers(), source.to_delayed(), options)
        else:
            partitions = (each.compute(scheduler="sync") for each in source.to_delayed())
            found = self._count_blocks(
                b for each in partitions for b in read_objects(each, options)
            )
        for rows in found:
            self._advance(len(rows))
            yield rows

    def count_files(self, members: list[Member], options: TextOptions) -> Iterator[Rows]:
        workers = self._workers() if self._connection else None
        parts = workers.divide(members, options) if workers else []
        if workers and parts:
            yield from self._count_parts(workers, parts, options)
        else:
            members = [replace(m, file=replace(m.file, on_read=self._advance)) for m in members]
            yield from self._count_blocks(read_files(members, options, self._empty_shards))
        if names := self._empty_shards:
            warn(f"Skipped {len(names):,} empty file(s): {some_of(names)}.")

    def _workers(self) -> "OnWorkers":
        from dnmf._ingest.text.on_workers import OnWorkers

        assert self._connection
        return self._stack.enter_context(closing(OnWorkers(self._connection)))

    def _count_parts(
        self, workers: "OnWorkers", parts: list[Any], options: TextOptions
    ) -> Iterator[Rows]:
        self._on_workers = workers
        for summary in workers.count(parts, options, self._counter):
            if self.vocabulary.is_full:
                self.vocabulary.spill()
            self.vocabulary.add(summary.tally)
            self._empty_shards += summary.empty_shards
            self._advance(summary.bytes_read)
            yield from summary.rows

    def _count_blocks(self, blocks: Iterable[Block]) -> Iterator[Rows]:
        if self._connection:
            counted = parallel.count_on_cluster(batched(blocks), self._counter, self._connection)
        else:
            counted = parallel.count_here(batched(blocks), self._counter, self._budget)
        for counts in self._stack.enter_context(closing(counted)):
            if self.vocabulary.is_full:
                self._spool.end_run(self.vocabulary.terms())
                self.vocabulary.spill()
            self._spool.add(counts.matrix, self.vocabulary.add(counts.tally))
            yield from counts.rows
        self._spool.end_run(self.vocabulary.terms())

    def write(self, weighting: Weighting, writer: MatrixWriter) -> None:
        if self._on_workers:
            self._on_workers.write(weighting, writer)
            return
        threads = parallel.threads_within(self._budget)
        batches = self._spool.batches(weighting)
        with closing(
            parallel.on_threads(lambda b: weighting.rows(*b), batches, threads)
        ) as weighed:
            for rows in weighed:
                writer.add_sparse(rows)
