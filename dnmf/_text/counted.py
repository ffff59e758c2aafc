"""A corpus from its reading until its rows are written: who counts it, and where the runs wait.

The workers of a cluster do all of it, if they see the text and the target. Otherwise this process
reads, has its batches counted, keeps the runs in a temporary file and writes them on its threads.
"""

import importlib.util
import logging
from collections.abc import Callable, Generator, Iterator
from contextlib import ExitStack, closing
from dataclasses import replace
from functools import partial
from itertools import chain, islice
from operator import attrgetter
from typing import Any

import cloudpickle
import scipy.sparse as sp

from dnmf._errors import InputError
from dnmf._metadata.tables import StackedTables
from dnmf._store.crew import Crew
from dnmf._store.location import Location
from dnmf._store.matrices import MatrixWriter
from dnmf._store.shelves import Bench, open_bench
from dnmf._store.sparse_writing import RowPart, SparseRows
from dnmf._text.copies import Families
from dnmf._text.counting import Batch, Counter, Counts, batched
from dnmf._text.ids import axis_of_ids, index_of
from dnmf._text.learned import Learned
from dnmf._text.notes import ReadingNotes
from dnmf._text.parts import CountedPart, PartCounter, are_seen, count_parts, divide
from dnmf._text.reading.documents import Documents, TextSample
from dnmf._text.reading.files import read_files
from dnmf._text.reading.finding import CorpusFile
from dnmf._text.reading.objects import read_objects
from dnmf._text.reading.options import TextOptions
from dnmf._text.runs import Run, RunCounts, RunWriter
from dnmf._text.sampling import Sampler
from dnmf._text.vocabulary import ShelvedTally, TermColumns
from dnmf._workers.maps import Processes, Workers
from dnmf._workers.resources import memory_budget, return_freed_memory, size, thread_count

log = logging.getLogger("dnmf")

Advance = Callable[[int], None]  # shows progress, by bytes of files or by documents

_RUN_SHARE = 0.5  # of the memory; the rest is for the batches under way
_BYTES_FOR_A_PROCESS = 300_000_000
_BATCHES_WORTH_PROCESSES = 8  # fewer are done before a process has started
_MOST_THREADS = 100  # to ask of an adaptive cluster


class CountedCorpus:
    """The counts of all documents and the frequencies of all terms, before any are chosen."""

    bench: Bench  # from the first documents on, for as long as the stack lasts

    def __init__(
        self,
        counter: Counter,
        options: TextOptions,
        notes: ReadingNotes,
        target: Location | None,
        crew: Crew,
        stack: ExitStack,
        sampler: Sampler | None,
    ) -> None:
        """With a `sampler`, the counter first learns from a sample of the text."""
        if crew.has_cluster and not _can_be_sent(counter):
            raise InputError("tokenizer cannot be pickled for the workers. Define it in a module.")
        self.notes = notes
        self.runs: list[Run] = []
        self._counter = counter
        self._options = options
        self._target = target
        self._sampler = sampler
        self._crew = crew
        self._stack = stack

    @property
    def learned(self) -> Learned | None:
        return self._counter.learned

    def note_copies(self, families: Families) -> None:
        if self.learned:
            self._counter = replace(self._counter, learned=self.learned.with_copies(families))

    def _learn_from(self, sample: TextSample) -> None:
        learned = (self.learned or Learned()).with_sample(sample, self._counter.analyzer)
        self._counter = replace(self._counter, learned=learned)
        sample.batches.clear()
        return_freed_memory()  # the threads that count would not use what learning has freed

    def row_count(self) -> int:
        """The number of documents. Raises if there is none."""
        if not self.notes.count:
            raise InputError("The source has no documents. Check the path and the format.")
        return self.notes.count

    @property
    def tallies(self) -> list[ShelvedTally]:
        return [run.counts.tally for run in self.runs]

    def add_files(self, files: list[CorpusFile], advance: Advance) -> None:
        crew = self._crew
        if self._sampler:
            self._learn_from(self._sampler.of_files(files, crew))
        if files and crew.has_cluster:
            parts = divide(files, self._options, crew.cluster.threads)
            if not are_seen(parts, crew.cluster):
                log.warning(
                    "The workers do not see the files, so the client reads all %s, sends them on, "
                    "and writes the matrix. More workers do not make that faster.",
                    size(sum(member.size for member in files)),
                )
            elif counter := self._part_counter(len(parts), index=None):
                self._add_parts(count_parts(parts, counter, crew.cluster, advance))
                return
        files = [replace(each, file=replace(each.file, on_read=advance)) for each in files]
        blocks = read_files(files, self._options, self.notes.empty_files)
        self._add_counts(self._counts_of(batched(blocks)), None, lambda documents: None)

    def add_objects(self, source: Any, advance: Advance) -> None:
        options = self._options
        index = index_of(source, options)
        blocks: Iterator[Documents]
        is_a_collection = hasattr(source, "to_delayed")
        if self._sampler and is_a_collection:
            self._learn_from(self._sampler.of_collection(source, self._crew))
        if not is_a_collection:
            blocks = read_objects(source, options)
            if self._sampler:
                sample, blocks = self._sampler.of_stream(blocks, self._stack)
                self._learn_from(sample)
        elif not self._crew.has_cluster:
            partitions = (each.compute(scheduler="sync") for each in source.to_delayed())
            blocks = chain.from_iterable(read_objects(each, options) for each in partitions)
        else:
            self._add_partitions(source.to_delayed(), index, advance)
            return
        self._add_counts(self._counts_of(batched(blocks)), index, advance)

    def _add_partitions(self, delayed: list[Any], index: Any, advance: Advance) -> None:
        """Count the partitions of a Dask collection where they are computed."""
        cluster = self._crew.cluster
        handles = map(cluster.computed, delayed)
        if counter := self._part_counter(len(delayed), index):
            self._add_parts(cluster.map(counter.of_partition, handles, name="count"), advance)
            return
        count = partial(_counts_of_partition, self._counter, self._options)
        with closing(cluster.map(count, handles, name="count")) as counted:
            self._add_counts((counts for own in counted for counts in own), index, advance)

    def _open_bench(self, workers: Workers) -> Bench:
        self.bench = self._stack.enter_context(open_bench(workers, self._target, self._crew))
        return self.bench

    def _part_counter(self, parts: int, index: Any) -> PartCounter | None:
        """What the workers count parts with. None if they cannot write beside the target."""
        crew = self._crew
        assert self._target and crew.connection
        if (workers := crew.for_stores([self._target])).share_memory:
            return None
        self._stack.enter_context(crew.connection.asking_for(min(parts, _MOST_THREADS)))
        bench = self._open_bench(workers)
        counter = replace(self._counter, room=workers.budget(crew.memory_limit))
        budget = int(_RUN_SHARE * bench.budget)
        return PartCounter(counter, self._options, bench.shelf, budget, index)

    def _add_parts(
        self, parts: Generator[CountedPart, None, None], advance: Advance | None = None
    ) -> None:
        with closing(parts):
            for part in parts:
                self.runs += part.runs
                self.notes.include_and_judge(part.notes)
                if advance:
                    advance(part.notes.count)

    def _add_counts(
        self, batches: Generator[Counts, None, None], index: Any, advance: Advance
    ) -> None:
        """Keep counts that come to this process."""
        bench = self._open_bench(self._crew.threads)
        budget = int(_RUN_SHARE * bench.workers.budget(self._crew.memory_limit))
        writer = RunWriter(bench.shelf, budget, index)
        with closing(batches):
            for counts in batches:
                writer.add(counts)
                for rows in counts.rows:
                    self.notes.include_and_judge(ReadingNotes.of(rows))
                    advance(len(rows))
        self.runs += writer.finish()

    def _counts_of(self, batches: Iterator[Batch]) -> Generator[Counts, None, None]:
        """Count on the cluster, or else on threads.

        Splitting in Python holds the GIL, so it gets processes if there is enough text.
        """
        crew = self._crew
        is_long = attrgetter("is_long")
        workers = crew.cluster if crew.has_cluster else crew.threads
        counter = replace(self._counter, room=workers.budget(crew.memory_limit))
        if crew.has_cluster or counter.analyzer.splitter:
            yield from workers.map(counter, batches, name="count", runs_alone=is_long)
            return
        head = list(islice(batches, _BATCHES_WORTH_PROCESSES))
        count = min(thread_count(), memory_budget(crew.memory_limit) // _BYTES_FOR_A_PROCESS)
        has_processes = count > 1 and importlib.util.find_spec("joblib") and _can_be_sent(counter)
        if len(head) < _BATCHES_WORTH_PROCESSES or not has_processes:
            yield from map(counter, chain(head, batches))
            return
        with Processes(count) as processes:
            parsed = map(Batch.parsed, chain(head, batches))  # here, where its messages are seen
            yield from processes.map(counter, parsed, runs_alone=is_long)

    def weighed(self, columns: TermColumns) -> SparseRows:
        """All rows over these columns. The runs' tallies tell how many entries each will have."""
        workers = self.bench.workers
        tallies = self.tallies
        shares = [tallies[first:stop] for first, stop in workers.spans(len(tallies))]
        counted = workers.map(partial(_entries_in, columns), shares, name="measure rows")
        parts = [
            RowPart(run.counts, run.rows, entries)
            for run, entries in zip(self.runs, chain.from_iterable(counted), strict=True)
        ]
        return SparseRows(parts, partial(weighed_rows, columns), columns.dtype)

    def write(self, rows: SparseRows, writer: MatrixWriter, shape: tuple[int, int]) -> None:
        """Write these rows of the runs, with the runs' ids and metadata."""
        writer.write_sparse(rows, self.bench)
        writer.set_axis("obs", *axis_of_ids([(run.ids, run.lines_before) for run in self.runs]))
        writer.set_metadata("obs", StackedTables([run.metadata for run in self.runs]))
        writer.write_tables(shape, self.bench.workers)


def _can_be_sent(counter: Counter) -> bool:
    try:
        return bool(cloudpickle.dumps(counter))
    except Exception:  # whatever a segmenter's own __reduce__ raises
        return False


def _counts_of_partition(counter: Counter, options: TextOptions, partition: Any) -> list[Counts]:
    return list(map(counter, batched(read_objects(partition, options))))


def _entries_in(columns: TermColumns, tallies: list[ShelvedTally]) -> list[int]:
    entries = []
    for tally in (each.read() for each in tallies):
        own = columns.columns_of(tally.terms)
        entries.append(int(tally.totals[(own >= 0) & (own < len(columns.terms)), 0].sum()))
    return entries


def weighed_rows(columns: TermColumns, run: RunCounts) -> Iterator[sp.csr_array]:
    """A run's rows over these columns, a batch at a time."""
    for batch in run.batches(columns.columns_of(run.tally.read().terms)):
        yield columns.weighed(*batch)
