"""`vectorize(append=True)`: what is new becomes a segment, and one commit publishes it."""

import logging
import time
from contextlib import suppress
from dataclasses import replace
from functools import cached_property

import numpy as np

from dnmf._api.vectorize import merging
from dnmf._api.vectorize.all_terms import AllTerms, summed
from dnmf._api.vectorize.new_text import NewText
from dnmf._api.vectorize.seen_files import SeenFiles, entry_for
from dnmf._api.vectorize.settings import compare_settings
from dnmf._engine.resources import Resources
from dnmf._errors import InputError, warn
from dnmf._ingest.corpora import finding
from dnmf._ingest.corpora.finding import Member
from dnmf._ingest.listing import is_hidden
from dnmf._ingest.strings import offsets_of
from dnmf._ingest.text.counting import Counter
from dnmf._ingest.text.writing import Reading, Target, Terms
from dnmf._matrix.chosen_lines import chosen_rows
from dnmf._sources.corpus import read_counts, read_segment
from dnmf._store import segments
from dnmf._store.corpus import Commit, CorpusStore, Segment
from dnmf._store.folders import lock
from dnmf._store.location import Location
from dnmf._store.origin import lasting_path
from dnmf._store.segments import SeenFile, SegmentWriter, TermChanges
from dnmf._types import Json

log = logging.getLogger("dnmf")

_NO_TERMS = np.empty(0, np.uint8), np.empty(0, np.int32)


def append_to(
    reading: Reading, counter: Counter, terms: Terms, target: Target, resources: Resources
) -> None:
    paths, source = finding.as_paths(reading.source)
    _refuse_a_target_among(paths or [], target.location)
    text = NewText(replace(reading, source=source), paths, counter, resources, target.progress)
    with lock(target.location):
        store = CorpusStore.for_writing(target.location)
        night = _Night(store, store.latest())
        try:
            commit = night.add(text, terms)
        except BaseException as error:
            night.discard()
            if isinstance(error, InputError):  # the winner of a race deletes the loser's parts
                store.refuse_if_passed(night.number)
            raise
        if commit:
            # If this fails the commit may still have been made, so the parts stay for `tidy`.
            store.publish(commit)
            try:
                store.tidy(commit)
            except (OSError, InputError) as error:  # a failure would have the text added again
                log.warning("The text is added, but expired commits are not deleted: %s", error)


class _Night:
    """The way from one commit to the next. Nothing counts until that is published."""

    def __init__(self, store: CorpusStore, base: Commit | None) -> None:
        self.number = base.number + 1 if base else 1
        self._store = store
        self._base = base
        self._segments = list(base.segments) if base else []
        self._seen = SeenFiles([segments.read_files(store.part(x.name)) for x in self._segments])
        self._written: list[str] = []

    def discard(self) -> None:
        for name in self._written:
            with suppress(OSError, InputError):
                self._store.part(name).delete()

    def _new_part(self) -> str:
        self._written.append(self._store.new_part(self.number))
        return self._written[-1]

    def add(self, text: NewText, terms: Terms) -> Commit | None:
        """Write the parts of the next commit, and give it. None if nothing would change."""
        base = self._base
        location = self._store.location
        has_other_limits = bool(base and compare_settings(base, terms, text.settings, location))
        members = None
        moves: list[SeenFile] = []
        if (found := text.files(may_be_none=bool(base))) is not None:
            members, moves = self._seen.unread(found, text.reading.options.format is None)
        is_added = (members != [] or moves) and self._add_segment(text, members, moves)
        if not is_added and not base:
            raise InputError("The source has no documents. Check the path and the format.")
        if not is_added and not has_other_limits:
            log.warning("There is nothing new for %s, so it stays as it is.", location)
            self.discard()
            return None
        if (first := merging.first_to_merge(self._segments)) is not None:
            self._merge(first)
        return self._commit(terms, text.settings)

    @cached_property
    def _terms(self) -> AllTerms:
        parts = (self._store.part(segment.name) for segment in self._segments)
        return AllTerms(list(map(TermChanges.read, parts)))

    def _add_segment(
        self, text: NewText, members: list[Member] | None, moves: list[SeenFile]
    ) -> bool:
        """Count the text, and tell whether there was anything to note."""
        name = self._new_part()
        place = self._store.part(name)
        writer = SegmentWriter(place)
        # A field that tonight's records lack is no mistake, if earlier ones had it.
        may_lack_fields = bool(self._base and self._base.reading == text.settings)
        changes, obs = text.count(members, writer, self._terms, may_lack_fields)
        if not obs.count and not ((members or moves) and self._base):
            return False

        members = members or []
        edges = offsets_of([obs.rows_of_files[member.key] for member in members]).tolist()
        files = [
            entry_for(member, first, stop)
            for member, first, stop in zip(members, edges, edges[1:], strict=False)
        ]
        earlier = SeenFiles([*self._seen.tables, moves]).rows_of([file.path for file in files])
        if losses := self._losses(earlier):
            changes = summed([changes, *losses])
        changes.write(place)
        segments.write_files(place, moves + files)
        self._terms.add(changes)
        self._seen = SeenFiles([*self._seen.tables, moves + files])
        if obs.marked_up_files:
            self._seen.warn_of_two_readings(obs.marked_up_files)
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

    def _commit(self, terms: Terms, reading: Json) -> Commit:
        n = self._rows(len(self._segments))
        selection = self._terms.selection(terms.recipe, n, self._seen.replaced())
        if not len(selection.numbers):
            warn(f"No term passes min_df and max_df among the {n:,} documents so far.")
        name = self._new_part()
        selection.write(self._store.part(name))
        return Commit(
            number=self.number,
            time=max(time.time(), self._base.time if self._base else 0),
            vectorizer=terms.recipe,
            dtype=terms.dtype.name,
            segments=tuple(self._segments),
            selection=name,
            reading=reading,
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
