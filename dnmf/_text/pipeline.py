"""The one way from text to a matrix.

| stage | file | runs on |
|---|---|---|
| read: files or objects to blocks of documents | `reading/` | the client, or the workers |
| further stages, such as excerpts | `stages.py` | threads, processes or workers |
| split: a text to its terms | `analyzer.py` | the same |
| count: a batch's terms to rows of counts | `counting.py` | the same |
| choose: the terms that stay | `choosing.py`, `vocabulary.py` | the client |
| weigh: counts to values | `weighting.py` | threads, or the workers |

The terms can be chosen only when all documents are counted. Until then the counts wait: in a
`Spool` on this machine, or with the workers that have read the files (`on_workers.py`).

A corpus that grows uses `Pipeline.counted`, and stores the counts. Its terms are chosen at each
commit, and it is weighed when it is read.
"""

import importlib.util
from collections.abc import Callable, Generator, Iterable, Iterator
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass, replace
from itertools import chain, islice
from operator import attrgetter
from typing import TYPE_CHECKING, Any, Self

import cloudpickle
import numpy as np
import scipy.sparse as sp

from dnmf._errors import InputError, warn
from dnmf._files.files import File
from dnmf._store.location import Location
from dnmf._store.matrices import MatrixWriter, new_matrix
from dnmf._store.vectorizer import KnownVocabulary
from dnmf._text.counting import Batch, Counter, Counts, batched
from dnmf._text.reading.documents import DocumentInfo, TextBlock
from dnmf._text.reading.files import read_files
from dnmf._text.reading.finding import CorpusFile, as_paths, find_files, some_of
from dnmf._text.reading.objects import read_objects
from dnmf._text.reading.options import TextOptions
from dnmf._text.recipe import Recipe
from dnmf._text.rows import RowWriter
from dnmf._text.spool import Spool
from dnmf._text.stages import stages_for
from dnmf._text.strings import Strings
from dnmf._text.vocabulary import TermColumns, Vocabulary
from dnmf._text.weighting import inverse_frequencies, weighted_frequencies
from dnmf._workers.connection import Connection, connect
from dnmf._workers.maps import Processes, Threads
from dnmf._workers.progress import progress_of, running_total
from dnmf._workers.resources import Resources, memory_budget, thread_count, usable

if TYPE_CHECKING:
    from dnmf._text.on_workers import CountsOnWorkers

_VOCABULARY_SHARE = 0.5  # of the memory; the rest is for the batches under way
_BYTES_FOR_A_THREAD = 150_000_000  # with its batches under way
_BYTES_FOR_A_PROCESS = 300_000_000
_BATCHES_WORTH_PROCESSES = 8  # fewer are done before a process has started
_MANY_EMPTY = 0.2  # of the rows


@dataclass(frozen=True)
class TextSource:
    """The text of a call, and how to read it."""

    objects: Any  # the documents, unless there are `paths`
    paths: list[str] | None
    options: TextOptions
    template: File  # has the encoding and the storage options of the files
    excerpts: int = 0  # the characters to keep of each document

    @classmethod
    def of(cls, source: Any, options: TextOptions, template: File, excerpts: int = 0) -> Self:
        paths, objects = as_paths(source)
        return cls(objects, paths or None, options, template, excerpts)

    def files(self, may_be_none: bool = False) -> list[CorpusFile] | None:
        """The files that hold documents. None if the documents are Python's objects."""
        if self.paths is None:
            return None
        return find_files(self.paths, self.template, self.options, may_be_none)


@dataclass(frozen=True)
class Pipeline:
    """Takes one source of text through all stages."""

    source: TextSource
    recipe: Recipe
    dtype: np.dtype
    resources: Resources
    progress: bool | None = False
    known: KnownVocabulary | None = None  # whose terms and idf are used instead of chosen ones

    def write(self, target: Location, overwrite: bool = False) -> None:
        """Write the matrix as a store."""
        files = self.source.files()
        with new_matrix(target, overwrite) as writer, self.counted(files, writer) as corpus:
            n = corpus.row_count()
            columns = self._known_columns() or self._chosen_columns(corpus.vocabulary, n, writer)
            corpus.write(columns, writer)
            for names in columns.terms.lists():
                writer.names["var"].extend(names)
            writer.add_column("idf", columns.idf)
            writer.finish((n, columns.width), vectorizer=self.recipe.stored)
        warn_of_empty_rows(writer.empty_rows, n)

    def in_memory(self) -> sp.csr_array:
        """The matrix over the known terms, without names. It is made on this machine."""
        columns = self._known_columns()
        assert columns
        here = replace(self, resources=replace(self.resources, is_local=True))
        with here.counted(self.source.files(), writer=None) as corpus:
            n = corpus.row_count()
            matrix = sp.vstack(list(corpus.weighed(columns)), format="csr")
        warn_of_empty_rows(int(np.count_nonzero(np.diff(matrix.indptr) == 0)), n)
        return matrix

    @contextmanager
    def counted(
        self,
        files: list[CorpusFile] | None,
        writer: MatrixWriter | None,
        may_lack_fields: bool = False,
    ) -> Iterator["CountedCorpus"]:
        """Count these files, or else the source's objects. The writer gets ids and metadata."""
        source = self.source
        resources = self.resources
        counter = Counter(self.recipe.analyzer, stages_for(self.recipe.analyzer, source.excerpts))
        objects = source.objects if files is None else None
        rows = RowWriter(writer, objects, source.options, may_lack_fields)
        nbytes = sum(member.size for member in files or ()) or None
        with ExitStack() as stack:
            show = stack.enter_context(
                progress_of(self.progress, "vectorize", nbytes, "B" if files else "document")
            )
            connection = stack.enter_context(connect(resources))
            budget = memory_budget(resources.memory_limit)
            corpus = CountedCorpus(counter, rows, budget, connection, running_total(show))
            stack.callback(corpus.close)
            if files is None:
                corpus.add_objects(objects, source.options)
            else:
                corpus.add_files(files, source.options)
            rows.check_fields()
            yield corpus

    def _known_columns(self) -> TermColumns | None:
        if self.known is None:
            return None
        terms = Strings.of(np.asarray(self.known.terms).tolist())
        return TermColumns(terms, self.recipe.weighting, self.known.vectorizer.idf, self.dtype)

    def _chosen_columns(self, vocabulary: Vocabulary, n: int, writer: MatrixWriter) -> TermColumns:
        """Choose the terms, and tell the writer how often they occur."""
        assert self.recipe.limits
        terms, frequencies = vocabulary.choose(n, self.recipe.limits)
        writer.set_frequencies(weighted_frequencies(frequencies, self.recipe.stored))
        idf = inverse_frequencies(frequencies.nonzeros, n)
        return TermColumns(terms, self.recipe.weighting, idf, self.dtype)


class CountedCorpus:
    """The counts of all documents and the frequencies of all terms, before any are chosen."""

    def __init__(
        self,
        counter: Counter,
        rows: RowWriter,
        budget: int,
        connection: Connection | None,
        advance: Callable[[int], None],
    ) -> None:
        if connection and not _can_be_sent(counter):
            raise InputError("tokenizer cannot be pickled for the workers. Define it in a module.")
        self.rows = rows
        self._counter = counter
        self._budget = budget
        self._advance = advance  # by bytes of files, or by documents
        self._workers: CountsOnWorkers | None = None
        if connection:
            from dnmf._text import on_workers  # and with it distributed

            self._workers = on_workers.CountsOnWorkers(connection, counter)
        self._spool = Spool()
        self.vocabulary = Vocabulary(int(_VOCABULARY_SHARE * usable(budget)))
        self._empty_files: list[str] = []

    def close(self) -> None:
        self._spool.close()
        self.vocabulary.close()
        if self._workers:
            self._workers.close()

    def row_count(self) -> int:
        """The number of documents. Raises if there is none."""
        if not self.rows.count:
            raise InputError("The source has no documents. Check the path and the format.")
        return self.rows.count

    def add_files(self, files: list[CorpusFile], options: TextOptions) -> None:
        if self._workers and (parts := self._workers.divide(files, options)):
            found = self._counted_by_their_readers(parts, options)
        else:
            files = [
                replace(each, file=replace(each.file, on_read=self._advance)) for each in files
            ]
            found = self._counted(read_files(files, options, self._empty_files))
        with closing(found):
            for rows in found:
                self.rows.add(rows)
        if names := self._empty_files:
            warn(f"Skipped {len(names):,} empty file(s): {some_of(names)}.")

    def add_objects(self, source: Any, options: TextOptions) -> None:
        if not hasattr(source, "to_delayed"):
            found = self._counted(read_objects(source, options))
        elif self._workers:
            found = self._counted_by_their_readers(source.to_delayed(), options)
        else:
            partitions = (each.compute(scheduler="sync") for each in source.to_delayed())
            blocks = chain.from_iterable(read_objects(each, options) for each in partitions)
            found = self._counted(blocks)
        with closing(found):
            for rows in found:
                self._advance(len(rows))
                self.rows.add(rows)

    def _counted_by_their_readers(
        self, parts: list[Any], options: TextOptions
    ) -> Generator[DocumentInfo, None, None]:
        """Have the workers read and count these parts. The counts stay there."""
        assert self._workers
        with closing(self._workers.count(parts, options)) as summaries:
            for summary in summaries:
                if self.vocabulary.is_full:
                    self.vocabulary.spill()
                self.vocabulary.add(summary.tally)
                self._empty_files += summary.empty_files
                self._advance(summary.bytes_read)
                yield from summary.rows

    def _counted(self, blocks: Iterable[TextBlock]) -> Generator[DocumentInfo, None, None]:
        """Count blocks that this process reads. The counts go to the spool."""
        with closing(self._counts_of(batched(blocks))) as all_counts:
            for counts in all_counts:
                if self.vocabulary.is_full:
                    self._spool.end_run(self.vocabulary.terms())
                    self.vocabulary.spill()
                self._spool.add(counts.matrix, self.vocabulary.add(counts.tally))
                yield from counts.rows
        self._spool.end_run(self.vocabulary.terms())

    def _counts_of(self, batches: Iterator[Batch]) -> Generator[Counts, None, None]:
        """Count on the cluster, or else on threads.

        Splitting in Python holds the GIL, so it gets processes if there is enough text.
        """
        is_long = attrgetter("is_long")
        if self._workers:
            cluster = self._workers.cluster
            yield from cluster.map(self._counter, batches, name="count", runs_alone=is_long)
            return
        counter = replace(self._counter, room=usable(self._budget))
        if counter.analyzer.splitter:
            with self._threads() as threads:
                yield from threads.map(counter, batches, runs_alone=is_long)
            return
        head = list(islice(batches, _BATCHES_WORTH_PROCESSES))
        count = min(thread_count(), self._budget // _BYTES_FOR_A_PROCESS)
        has_processes = count > 1 and importlib.util.find_spec("joblib") and _can_be_sent(counter)
        if len(head) < _BATCHES_WORTH_PROCESSES or not has_processes:
            yield from map(counter, chain(head, batches))
            return
        with Processes(count) as processes:
            parsed = map(Batch.parsed, chain(head, batches))  # here, where its messages are seen
            yield from processes.map(counter, parsed, runs_alone=is_long)

    def _threads(self) -> Threads:
        return Threads(max(min(thread_count(), self._budget // _BYTES_FOR_A_THREAD), 1))

    def weighed(self, columns: TermColumns) -> Generator[sp.csr_array, None, None]:
        """The spool's rows over these columns, some at a time."""
        with self._threads() as threads:
            yield from threads.map(lambda batch: columns.rows(*batch), self._spool.batches(columns))

    def write(self, columns: TermColumns, writer: MatrixWriter) -> None:
        """Weigh all rows, and write them from wherever their counts are."""
        if self._workers and self._workers.has_counts:
            self._workers.write(columns, writer)
            return
        with closing(self.weighed(columns)) as all_rows:
            for rows in all_rows:
                writer.add_sparse(rows)


def _can_be_sent(counter: Counter) -> bool:
    try:
        return bool(cloudpickle.dumps(counter))
    except Exception:  # whatever a segmenter's own __reduce__ raises
        return False


def warn_of_empty_rows(count: int, n: int) -> None:
    if n and count >= _MANY_EMPTY * n:
        warn(
            f"{count:,} of {n:,} documents have no terms, so their rows are empty. "
            "Check min_df, max_df, stop_words and how the text is split into words."
        )
