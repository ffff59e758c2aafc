"""`vectorize(append=True)`: what is new becomes a segment, and one commit publishes it.

A segment holds plain counts. `reading.py` weighs them whenever the corpus is read.
"""

import logging
import time
from contextlib import suppress
from functools import cached_property

import numpy as np

from dnmf._errors import InputError, warn
from dnmf._files.listing import is_hidden
from dnmf._matrix.chosen import chosen_rows
from dnmf._store.corpus import (
    COUNT,
    Commit,
    CorpusStore,
    SeenFile,
    Segment,
    SegmentWriter,
    TermChanges,
    read_seen_files,
    write_seen_files,
)
from dnmf._store.location import Location
from dnmf._store.locks import lock
from dnmf._store.origin import lasting_path
from dnmf._text.growing import merging
from dnmf._text.growing.reading import read_counts, read_segment
from dnmf._text.growing.seen_files import SeenFiles, entry_for
from dnmf._text.growing.terms import AllTerms, summed
from dnmf._text.pipeline import Pipeline, TextSource, warn_of_empty_rows
from dnmf._text.reading.finding import CorpusFile
from dnmf._text.recipe import Recipe
from dnmf._text.rows import RowWriter
from dnmf._text.strings import offsets_of
from dnmf._text.vocabulary import TermColumns
from dnmf._text.weighting import Weighting
from dnmf._types import Json

log = logging.getLogger("dnmf")

_NO_TERMS = np.empty(0, np.uint8), np.empty(0, np.int32)


def append_to(target: Location, pipeline: Pipeline) -> None:
    """Add the pipeline's text to the corpus at `target`, or begin that corpus."""
    _refuse_a_target_among(pipeline.source.paths or [], target)
    with lock(target):
        store = CorpusStore.for_writing(target)
        pending = _PendingCommit(store, store.latest(), pipeline)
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

    def __init__(self, store: CorpusStore, base: Commit | None, pipeline: Pipeline) -> None:
        self._pipeline = pipeline
        self._reading = _reading_settings(pipeline.source)
        self.number = base.number + 1 if base else 1
        self._store = store
        self._base = base
        self._segments = list(base.segments) if base else []
        self._seen = SeenFiles([read_seen_files(store.part(x.name)) for x in self._segments])
        self._written: list[str] = []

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
            self._merge(first)
        return self._commit()

    @cached_property
    def _terms(self) -> AllTerms:
        parts = (self._store.part(segment.name) for segment in self._segments)
        return AllTerms(list(map(TermChanges.read, parts)))

    def _add_segment(self, members: list[CorpusFile] | None, moves: list[SeenFile]) -> bool:
        """Count the text, and tell whether there was anything to note."""
        name = self._new_part()
        place = self._store.part(name)
        writer = SegmentWriter(place)
        # A field that tonight's records lack is no mistake, if earlier ones had it.
        may_lack_fields = bool(self._base and self._base.reading == self._reading)
        changes, obs = self._write_counts(members, writer, may_lack_fields)
        if not obs.count and not ((members or moves) and self._base):
            return False

        members = members or []
        edges = offsets_of([obs.rows_of_files[member.key] for member in members]).tolist()
        files = [
            entry_for(member, first, stop)
            for member, first, stop in zip(members, edges, edges[1:], strict=False)
        ]
        earlier = SeenFiles([*self._seen.tables, moves]).rows_of([file.path for file in files])
        if decrements := self._frequency_decrements(earlier):
            changes = summed([changes, *decrements])
        changes.write(place)
        write_seen_files(place, moves + files)
        self._terms.add(changes)
        self._seen = SeenFiles([*self._seen.tables, moves + files])
        if obs.marked_up_files:
            self._seen.warn_of_two_readings(obs.marked_up_files)
        self._segments.append(Segment(name, obs.count, writer.entries, len(changes.new_lengths)))
        read = f" from {len(files):,} file(s), of which {len(earlier):,} changed" * bool(files)
        log.info("Adding %s documents%s.", f"{obs.count:,}", read)
        return True

    def _write_counts(
        self, members: list[CorpusFile] | None, writer: SegmentWriter, may_lack_fields: bool
    ) -> tuple[TermChanges, RowWriter]:
        """Write the text's counts as they are, over the numbers that all segments share."""
        with self._pipeline.counted(members, writer, may_lack_fields) as corpus:
            tally = corpus.vocabulary.all_terms()
            changes = self._terms.changes_from(tally)
            width = max(len(self._terms) + len(changes.new_lengths), 1)
            if n := corpus.rows.count:
                idf = np.empty(0)
                columns = TermColumns(tally.terms, Weighting(), idf, COUNT, changes.numbers, width)
                corpus.write(columns, writer)
                writer.finish((n, width))
        warn_of_empty_rows(writer.empty_rows, n)
        return changes, corpus.rows

    def _frequency_decrements(self, replaced: list[tuple[int, SeenFile]]) -> list[TermChanges]:
        """What the frequencies lose with these files' old rows. Their counts are read for it."""
        decrements = []
        for position in sorted({position for position, _ in replaced}):
            runs = [np.arange(file.first, file.stop) for k, file in replaced if k == position]
            if len(numbers := np.sort(np.concatenate(runs))):
                width = max(len(self._terms), 1)
                segment = read_segment(self._store, self._segments[position], width)
                for rows in merging.rows_in_blocks(chosen_rows(segment.matrix, numbers)):
                    ones = np.ones(rows.nnz, np.int64)
                    decrements.append(
                        summed([TermChanges(*_NO_TERMS, rows.indices, -ones, -rows.data)])
                    )
        return decrements

    def _rows(self, stop: int) -> int:
        """How many rows count in the segments before this position."""
        replaced = self._seen.replaced()
        _, first, last = replaced[replaced[:, 0] < stop].T
        return sum(segment.rows for segment in self._segments[:stop]) - int((last - first).sum())

    def _merge(self, first: int) -> None:
        name = self._new_part()
        place = self._store.part(name)
        rows = self._rows(len(self._segments)) - self._rows(first)
        entries = 0
        if rows:
            replaced = self._seen.replaced() - [first, 0, 0]
            width = max(len(self._terms), 1)
            counts = read_counts(
                self._store, self._segments[first:], replaced, width, self._rows(first)
            )
            entries = merging.copy_rows(counts, place)
        changes = summed(self._terms.changes[first:])
        changes.write(place)
        files = merging.merged_files(self._seen, self._segments, first)
        write_seen_files(place, files)
        self._seen = SeenFiles([*self._seen.tables[:first], files])
        self._segments[first:] = [Segment(name, rows, entries, len(changes.new_lengths))]

    def _commit(self) -> Commit:
        recipe = self._pipeline.recipe
        assert recipe.limits
        n = self._rows(len(self._segments))
        selection = self._terms.selection(recipe.limits, n, self._seen.replaced())
        if not len(selection.numbers):
            warn(f"No term passes min_df and max_df among the {n:,} documents so far.")
        name = self._new_part()
        selection.write(self._store.part(name))
        return Commit(
            number=self.number,
            time=max(time.time(), self._base.time if self._base else 0),
            vectorizer=recipe.stored,
            dtype=self._pipeline.dtype.name,
            segments=tuple(self._segments),
            selection=name,
            reading=self._reading,
        )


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
    if changes := [f"{x} from {stored[x]} to {given[x]}" for x in _differing(given, stored)]:
        warn(
            f"This call changes {', '.join(changes)}, for all of {corpus}. To undo that, append "
            "again with the earlier settings."
        )
    return bool(changes)


def _differing(given: Json, stored: Json) -> list[str]:
    return [name for name in given | stored if given.get(name) != stored.get(name)]
