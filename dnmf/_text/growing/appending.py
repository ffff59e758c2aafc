"""`vectorize(append=True)`: what is new becomes a segment, and one commit publishes it.

A segment holds plain counts. `reading.py` weighs them whenever the corpus is read.
"""

import logging
import time
from contextlib import suppress
from dataclasses import replace
from functools import partial

from dnmf._errors import InputError, warn
from dnmf._files.listing import is_hidden
from dnmf._matrix.base import Matrix, Span
from dnmf._matrix.chosen import chosen_rows
from dnmf._matrix.stacked import Stacked
from dnmf._row_sets import RowSet
from dnmf._store.corpus import (
    COUNT,
    Commit,
    CorpusStore,
    SeenFile,
    Segment,
    SegmentWriter,
    StoredTermChanges,
    read_seen_files,
    write_seen_files,
)
from dnmf._store.crew import Crew, side_by_side
from dnmf._store.location import Location
from dnmf._store.locks import lock
from dnmf._store.origin import lasting_path
from dnmf._store.shelves import Bench, Shelf, open_bench
from dnmf._store.sparse_writing import RowPart, SparseRows
from dnmf._store.vectorizer import FINDINGS, read_learned, write_learned
from dnmf._text.counted import CountedCorpus
from dnmf._text.growing import merging
from dnmf._text.growing.reading import read_counts, read_segment
from dnmf._text.growing.seen_files import SeenFiles, entry_for
from dnmf._text.growing.seen_objects import unseen
from dnmf._text.growing.terms import Decrement, Numbering, TermChanges, write_selection, write_sum
from dnmf._text.learned import Learned
from dnmf._text.pipeline import Pipeline, TextSource, warn_of_empty_rows
from dnmf._text.reading.finding import CorpusFile
from dnmf._text.recipe import Recipe
from dnmf._text.strings import offsets_of
from dnmf._types import Json
from dnmf._workers.maps import Workers
from dnmf._workers.phases import phase

log = logging.getLogger("dnmf")


def append_to(target: Location, pipeline: Pipeline) -> None:
    """Add the pipeline's text to the corpus at `target`, or begin that corpus."""
    _refuse_a_target_among(pipeline.source.paths or [], target)
    with lock(target), Crew(pipeline.resources) as crew:
        store = CorpusStore.for_writing(target)
        pending = _PendingCommit(store, store.latest(), pipeline, crew)
        try:
            commit = pending.add()
        except BaseException as error:
            pending.discard()
            if isinstance(error, InputError):  # the winner of a race deletes the loser's parts
                store.refuse_if_passed(pending.number)
            raise
        if commit:
            # If this fails the commit may still have been made, so the parts stay for `tidy`.
            store.publish(commit)
            try:
                store.tidy(commit)
            except (OSError, InputError) as error:  # a failure would have the text added again
                log.warning("The text is added, but expired commits are not deleted: %s", error)


class _PendingCommit:
    """Writes the parts of the next commit. They count only once that commit is published."""

    def __init__(
        self, store: CorpusStore, base: Commit | None, pipeline: Pipeline, crew: Crew
    ) -> None:
        self._objects = list(base.objects) if base else []
        if (source := pipeline.source).may_repeat and source.paths is None:
            objects, seen = unseen(source.objects, source.options, self._objects)
            self._objects += [seen] if seen else []
            pipeline = replace(pipeline, source=replace(source, objects=objects))
        self._pipeline = pipeline
        self._crew = crew
        self._reading = _reading_settings(pipeline.source)
        self.number = base.number + 1 if base else 1
        self._store = store
        self._base = base
        self._segments = store.with_names(base.segments if base else [])
        self._seen = SeenFiles(side_by_side(read_seen_files, self._places))
        self._written: list[str] = []
        self._learned = None
        if base and (summary := base.vectorizer.get("learned")) is not None:
            self._learned = Learned.unpacked(read_learned(store.part(base.selection)), summary)

    @property
    def _places(self) -> list[Location]:
        return [self._store.part(segment.name) for segment in self._segments]

    @property
    def _term_changes(self) -> list[StoredTermChanges]:
        return list(map(StoredTermChanges, self._places))

    @property
    def _width(self) -> int:
        """How many terms the corpus has ever had."""
        return sum(segment.terms for segment in self._segments)

    def discard(self) -> None:
        for name in self._written:
            with suppress(OSError, InputError):
                self._store.part(name).delete()

    def _new_part(self) -> str:
        self._written.append(self._store.new_part(self.number))
        return self._written[-1]

    def add(self) -> Commit | None:
        """Write the parts of the next commit, and give it. None if nothing would change."""
        base = self._base
        location = self._store.location
        source = self._pipeline.source
        has_other_limits = bool(base and _compare_settings(base, self._pipeline, location))
        members = None
        moves: list[SeenFile] = []
        if (found := source.files(may_be_none=bool(base))) is not None:
            members, moves = self._seen.unread(found, source.options.format is None)
        is_added = (members != [] or moves) and self._add_segment(members, moves)
        if not is_added and not base:
            raise InputError("The source has no documents. Check the path and the format.")
        if not is_added and not has_other_limits:
            log.warning("There is nothing new for %s, so it stays as it is.", location)
            self.discard()
            return None
        if (first := merging.first_to_merge(self._segments)) is not None:
            with phase("merge segments", self._pipeline.progress):
                self._merge(first)
        return self._commit()

    def _add_segment(self, members: list[CorpusFile] | None, moves: list[SeenFile]) -> bool:
        """Count the text, and tell whether there was anything to note."""
        name = self._new_part()
        place = self._store.part(name)
        writer = SegmentWriter(place)
        # A field that tonight's records lack is no mistake, if earlier ones had it.
        may_lack_fields = bool(self._base and self._base.reading == self._reading)
        with self._pipeline.counted(
            members, place, self._crew, may_lack_fields, self._learned
        ) as corpus:
            self._learned = corpus.learned
            notes = corpus.notes
            if not notes.count and not ((members or moves) and self._base):
                return False
            members = members or []
            edges = offsets_of([notes.rows_of_files[member.key] for member in members]).tolist()
            files = list(map(entry_for, members, edges, edges[1:]))
            earlier = SeenFiles([*self._seen.tables, moves]).rows_of([file.path for file in files])
            width = self._write_counts(corpus, writer, earlier)
        if notes.count:
            writer.finish((notes.count, max(width, 1)))
        warn_of_empty_rows(writer.empty_rows, notes.count)

        write_seen_files(place, moves + files)
        self._seen = SeenFiles([*self._seen.tables, moves + files])
        if notes.marked_up_files:
            self._seen.warn_of_two_readings(notes.marked_up_files)
        segment = Segment(name, notes.count, writer.entries, width - self._width)
        self._segments += self._store.with_names([segment])
        read = f" from {len(files):,} file(s), of which {len(earlier):,} changed" * bool(files)
        log.info("Adding %s documents%s.", f"{notes.count:,}", read)
        return True

    def _write_counts(
        self, corpus: CountedCorpus, writer: SegmentWriter, replaced: list[tuple[int, SeenFile]]
    ) -> int:
        """Write the counts as they are, over the numbers that all segments share.

        Tells how many terms the corpus then has.
        """
        bench = corpus.bench
        progress = self._pipeline.progress
        with phase("number terms", progress):
            numbering = Numbering.of(corpus.tallies, self._term_changes, self._width, bench)
            changes: list[TermChanges] = [*numbering.ranges, *self._decrements(replaced, bench)]
            write = partial(write_sum, changes, numbering.width, bench.budget, writer.location)
            bench.workers.run(write, "write terms")
        if corpus.runs:
            parts = [RowPart((k, x.counts), x.rows, x.entries) for k, x in enumerate(corpus.runs)]
            shape = corpus.notes.count, max(numbering.width, 1)
            with phase("write segment", progress):
                corpus.write(SparseRows(parts, numbering.rows, COUNT), writer, shape)
        return numbering.width

    def _decrements(self, replaced: list[tuple[int, SeenFile]], bench: Bench) -> list[Decrement]:
        """What the frequencies lose with these files' old rows. Their counts are read for it."""
        parts = []
        for position in sorted({position for position, _ in replaced}):
            segment = self._segments[position]
            runs = [(file.first, file.stop) for k, file in replaced if k == position]
            if len(rows := RowSet.without(runs, segment.rows).complement()):
                counts = read_segment(self._store, segment, max(self._width, 1)).matrix
                parts.append(chosen_rows(counts, rows))
        shares = merging.shares_of_rows(Stacked(parts), bench.workers) if parts else []
        return list(
            bench.workers.map(partial(_decrement, bench.shelf), shares, name="replace rows")
        )

    def _rows(self, stop: int) -> int:
        """How many rows count in the segments before this position."""
        replaced = self._seen.replaced()
        _, first, last = replaced[replaced[:, 0] < stop].T
        return sum(segment.rows for segment in self._segments[:stop]) - int((last - first).sum())

    def _merge(self, first: int) -> None:
        name = self._new_part()
        place = self._store.part(name)
        rows = self._rows(len(self._segments)) - self._rows(first)
        width = self._width
        writer = SegmentWriter(place)
        with open_bench(self._workers(), place, self._crew) as bench:
            if rows:
                replaced = self._seen.replaced() - [first, 0, 0]
                segments = self._segments[first:]
                counts = read_counts(
                    self._store, segments, replaced, max(width, 1), self._rows(first)
                )
                merging.copy_rows(counts, writer, bench)
            write = partial(write_sum, self._term_changes[first:], width, bench.budget, place)
            bench.workers.run(write, "write terms")
        if rows:
            writer.finish((rows, max(width, 1)))
        files = merging.merged_files(self._seen, self._segments, first)
        write_seen_files(place, files)
        self._seen = SeenFiles([*self._seen.tables[:first], files])
        terms = sum(segment.terms for segment in self._segments[first:])
        self._segments[first:] = self._store.with_names(
            [Segment(name, rows, writer.entries, terms)]
        )

    def _workers(self) -> Workers:
        """Who should work on the segments, which are all in the corpus's store."""
        return self._crew.for_stores([self._store.location])

    def _commit(self) -> Commit:
        recipe = self._pipeline.recipe
        assert recipe.limits
        n = self._rows(len(self._segments))
        name = self._new_part()
        workers = self._workers()
        budget = workers.task_budget(self._crew.memory_limit)
        choice = self._term_changes, self._width, recipe.limits, n, self._seen.replaced()
        with phase("choose terms", self._pipeline.progress):
            select = partial(write_selection, *choice, budget, self._store.part(name))
            count, left_out = workers.run(select, "choose terms")
        if not count:
            warn(f"No term passes min_df and max_df among the {n:,} documents so far.")
        if learned := self._learned:
            write_learned(self._store.part(name), learned.with_copies(left_out.families).packed())
        return Commit(
            number=self.number,
            time=max(time.time(), self._base.time if self._base else 0),
            vectorizer=self._pipeline.stored_recipe(self._learned, left_out.too_common),
            dtype=self._pipeline.dtype.name,
            segments=tuple(self._segments),
            selection=name,
            reading=self._reading,
            objects=self._objects,
        )


def _decrement(shelf: Shelf, share: tuple[Matrix, list[Span]]) -> Decrement:
    return Decrement.of(merging.rows_in_blocks(share), shelf)


def _refuse_a_target_among(paths: list[str], target: Location) -> None:
    for path in paths:
        folder = lasting_path(path).rstrip("/") + "/"
        if (own := lasting_path(str(target.full_path))).startswith(folder) and not is_hidden(
            own.removeprefix(folder)
        ):
            raise InputError(
                f"{target} lies in the folder of text, so its files would be read as documents. "
                "Choose a path outside it."
            )


def _reading_settings(source: TextSource) -> Json:
    """The arguments that say what a document is and what is kept of it, as a commit holds them."""
    options = source.options
    return {
        "format": options.format,
        "text_column": list(options.text_columns),
        "id_column": options.id_column,
        "metadata": "all" if options.keeps_all else list(options.metadata),
        "excerpts": source.excerpts,
    } | ({"decimal": options.decimal} if options.decimal else {})


def _compare_settings(base: Commit, pipeline: Pipeline, corpus: Location) -> bool:
    """Raise if the analyzer differs from the stored one, and warn of any other difference.

    Tells whether the new settings change the matrix.
    """
    recipe = pipeline.recipe
    earlier = Recipe.of(base.vectorizer)
    # The counts were made with the stored words, and the text is not there to count again.
    given, stored = recipe.analyzer.stored, earlier.analyzer.stored
    for name in _differing(given, stored):
        raise InputError(
            f"{corpus} was made with {name}={repr(stored.get(name))[:80]}, and this call has "
            f"{repr(given.get(name))[:80]}. Give the same {name}, or begin a new corpus."
        )

    if earlier.tokenizer_digest not in (None, recipe.tokenizer_digest):
        raise InputError(
            f"{corpus} was made with a tokenizer that splits text otherwise than this call's. "
            "Give the same tokenizer, or begin a new corpus."
        )

    if base.reading and (names := _differing(_reading_settings(pipeline.source), base.reading)):
        warn(
            f"This call has other {', '.join(names)} than the last one that added to {corpus}. "
            "That holds only for the text that is read from now on."
        )

    given = recipe.stored | {"dtype": pipeline.dtype.name}
    stored = given | base.vectorizer | {"dtype": base.dtype}  # an older one has no digest
    stored = {name: value for name, value in stored.items() if name not in FINDINGS}
    if changes := [f"{x} from {stored[x]} to {given.get(x)}" for x in _differing(given, stored)]:
        warn(
            f"This call changes {', '.join(changes)}, for all of {corpus}. To undo that, append "
            "again with the earlier settings."
        )
    return bool(changes)


def _differing(given: Json, stored: Json) -> list[str]:
    return [name for name in given | stored if given.get(name) != stored.get(name)]
