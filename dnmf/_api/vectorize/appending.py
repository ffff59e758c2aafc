"""`vectorize(append=True)`: what is new becomes a segment, and one commit publishes it."""

import logging
import time
from contextlib import suppress
from dataclasses import replace
from functools import cached_property

import numpy as np

from dnmf._api.vectorize import merging
from dnmf._api.vectorize.all_terms import AllTerms, summed
from dnmf._api.vectorize.seen_files import SeenFiles
from dnmf._engine.resources import Resources
from dnmf._errors import InputError, warn
from dnmf._ingest.corpora import finding
from dnmf._ingest.corpora.finding import Member
from dnmf._ingest.strings import offsets_of
from dnmf._ingest.text.counting import Counter
from dnmf._ingest.text.weighting import Weighting
from dnmf._ingest.text.writing import Reading, Target, Terms, counted, warn_of_empty_rows
from dnmf._matrix.chosen_lines import chosen_rows
from dnmf._sources.corpus import read_counts, read_segment
from dnmf._store import segments
from dnmf._store.corpus import Commit, CorpusStore, Segment
from dnmf._store.folders import lock
from dnmf._store.segments import COUNT, SeenFile, SegmentWriter, TermChanges
from dnmf._types import Json

log = logging.getLogger("dnmf")

_AS_COUNTS = {"weighting": "counts", "sublinear_tf": False}
_NO_TERMS = np.empty(0, np.uint8), np.empty(0, np.int32)


def append_to(
    reading: Reading, counter: Counter, terms: Terms, target: Target, resources: Resources
) -> None:
    with lock(target.location):
        store = CorpusStore.for_writing(target.location)
        night = _Night(store, store.latest())
        try:
            commit = night.add(reading, counter, terms, resources, target.progress)
        except BaseException as error:
            night.discard()
            if isinstance(error, InputError):  # the winner of a race deletes the loser's parts
                store.refuse_if_passed(night.number)
            raise
        if commit:
            # If this fails the commit may still have been made, so the parts stay for `tidy`.
            store.publish(commit)
            store.tidy(commit)


class _Night:
    """The way from one commit to the next. Nothing counts until that is published."""

    def __init__(self, store: CorpusStore, base: Commit | None) -> None:
        self.number = base.number + 1 if base else 1
        self._store = store
        self._base = base
        self._segments = list(base.segments) if base else []
        self._seen = SeenFiles([segments.read_files(store.part(x.name)) for x in self._segments])
        self._written: list[str] = []
        self._reading: Json = {}

    def discard(self) -> None:
        for name in self._written:
            with suppress(OSError, InputError):
                self._store.part(name).delete()

    def _new_part(self) -> str:
        self._written.append(self._store.new_part(self.number))
        return self._written[-1]

    def add(
        self,
        reading: Reading,
        counter: Counter,
        terms: Terms,
        resources: Resources,
        progress: bool | None,
    ) -> Commit | None:
        """Write the parts of the next commit, and give it. None if nothing would change."""
        base = self._base
        location = self._store.location
        if base:
            _refuse_other_words(terms.recipe["analyzer"], base.vectorizer["analyzer"], location)
        has_other_settings = bool(base) and self._warn_of_other_settings(terms)
        self._reading = _describe(reading, counter)
        paths, source = finding.as_paths(reading.source)
        members = None
        moves: list[SeenFile] = []
        if paths:
            found = finding.find_files(paths, reading.template, reading.options, bool(base))
            members, moves = self._seen.unread(found)
        if base and (names := _differing(self._reading, base.reading)):
            warn(
                f"This call has other {', '.join(names)} than the last one that added to "
                f"{location}. That holds only for the text that is read from now on."
            )

        is_added = False
        if members != [] or moves:
            reading = replace(reading, source=source)
            is_added = self._add_segment(reading, members, moves, counter, resources, progress)
        if not is_added and not base:
            raise InputError("The source has no documents. Check the path and the format.")
        if not is_added and not has_other_settings:
            log.warning("There is nothing new for %s, so it stays as it is.", location)
            self.discard()
            return None
        if (first := merging.first_to_merge(self._segments)) is not None:
            self._merge(first)
        return self._commit(terms)

    @cached_property
    def _terms(self) -> AllTerms:
        parts = (self._store.part(segment.name) for segment in self._segments)
        return AllTerms(list(map(TermChanges.read, parts)))

    def _warn_of_other_settings(self, terms: Terms) -> bool:
        """Tell whether the limits or the weighting differ. One that is left out is its default."""
        assert self._base
        given = terms.recipe | {"dtype": terms.dtype.name}
        stored = self._base.vectorizer | {"dtype": self._base.dtype}
        if changes := [f"{x} from {stored[x]} to {given[x]}" for x in _differing(given, stored)]:
            warn(
                f"This call changes {', '.join(changes)}, for all of {self._store.location}. "
                "To undo that, append again with the earlier settings."
            )
        return bool(changes)

    def _add_segment(
        self,
        reading: Reading,
        members: list[Member] | None,
        moves: list[SeenFile],
        counter: Counter,
        resources: Resources,
        progress: bool | None,
    ) -> bool:
        """Count the text, and tell whether there was anything to note."""
        name = self._new_part()
        place = self._store.part(name)
        writer = SegmentWriter(place)
        # A field that tonight's records lack is no mistake, if earlier ones had it.
        is_known = bool(self._base and self._base.reading == self._reading)
        with counted(reading, members, counter, writer, resources, progress, is_known) as (
            corpus,
            obs,
        ):
            if not obs.count and not ((members or moves) and self._base):
                return False
            tally = corpus.vocabulary.within(1, obs.count)
            changes = self._terms.changes_from(tally)
            width = max(len(self._terms) + len(changes.new_lengths), 1)
            if obs.count:
                numbered = Weighting(
                    _AS_COUNTS, tally.terms, np.empty(0), COUNT, changes.numbers, width
                )
                corpus.write(numbered, writer)
                writer.finish((obs.count, width))
        warn_of_empty_rows(writer.empty_rows, obs.count)

        members = members or []
        edges = offsets_of([obs.rows_of_files[member.key] for member in members]).tolist()
        files = [
            SeenFile(str(member.key), member.name, member.stamp, first, stop)
            for member, first, stop in zip(members, edges, edges[1:], strict=False)
        ]
        earlier = self._seen.rows_of([file.path for file in files])
        if losses := self._losses(earlier):
            changes = summed([changes, *losses])
        changes.write(place)
        segments.write_files(place, moves + files)
        self._terms.add(changes)
        self._seen = SeenFiles([*self._seen.tables, moves + files])
        self._segments.append(Segment(name, obs.count, writer.entries, len(changes.new_lengths)))
        read = f" from {len(files):,} file(s), of which {len(earlier):,} changed" * bool(files)
        log.info("Adding %s documents%s.", f"{obs.count:,}", read)
        return True

    def _losses(self, replaced: list[tuple[int, SeenFile]]) -> list[TermChanges]:
        """What the frequencies lose with these files' old rows. Their counts are read for it."""
        losses = []
        for position in sorted({position for position, _ in replaced}):
            runs = [np.arange(file.first, file.stop) for k, file in replaced if k == position]
            if len(numbers := np.sort(np.concatenate(runs))):
                width = max(len(self._terms), 1)
                segment = read_segment(self._store, self._segments[position], width)
                for rows in merging.rows_in_blocks(chosen_rows(segment.matrix, numbers)):
                    ones = np.ones(rows.nnz, np.int64)
                    losses.append(
                        summed([TermChanges(*_NO_TERMS, rows.indices, -ones, -rows.data)])
                    )
        return losses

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
        segments.write_files(place, files)
        self._seen = SeenFiles([*self._seen.tables[:first], files])
        self._segments[first:] = [Segment(name, rows, entries, len(changes.new_lengths))]

    def _commit(self, terms: Terms) -> Commit:
        n = self._rows(len(self._segments))
        selection = self._terms.selection(terms.recipe, n, self._seen.replaced())
        if not len(selection.numbers):
            warn(f"No term passes min_df and max_df among the {n:,} documents so far.")
        name = self._new_part()
        selection.write(self._store.part(name))
        return Commit(
            number=self.number,
            time=time.time(),
            vectorizer=terms.recipe,
            dtype=terms.dtype.name,
            segments=tuple(self._segments),
            selection=name,
            reading=self._reading,
        )


def _describe(reading: Reading, counter: Counter) -> Json:
    """The arguments that say what a document is, and what is kept of it."""
    options = reading.options
    return {
        "format": options.format,
        "text_column": list(options.text_columns),
        "id_column": options.id_column,
        "metadata": "all" if options.keeps_all else list(options.metadata),
        "excerpts": counter.excerpts,
    }


def _differing(given: Json, stored: Json) -> list[str]:
    return [name for name in given if name in stored and given[name] != stored[name]]


def _refuse_other_words(given: Json, stored: Json, location: object) -> None:
    """The counts were made with the stored settings, and the text is not there to count again."""
    for name in given | stored:
        if given.get(name) != stored.get(name):
            raise InputError(
                f"{location} was made with {name}={repr(stored.get(name))[:80]}, and this call has "
                f"{repr(given.get(name))[:80]}. Give the same {name}, or begin a new corpus."
            )
