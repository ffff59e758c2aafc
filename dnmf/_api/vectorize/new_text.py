"""The text of one call, and its counts as a segment's rows."""

from dataclasses import dataclass

import numpy as np

from dnmf._api.vectorize.all_terms import AllTerms
from dnmf._engine.resources import Resources
from dnmf._ingest.corpora.finding import Member, find_files
from dnmf._ingest.text.counting import Counter
from dnmf._ingest.text.rows import RowWriter
from dnmf._ingest.text.weighting import Weighting
from dnmf._ingest.text.writing import Reading, counted, warn_of_empty_rows
from dnmf._store.segments import COUNT, SegmentWriter, TermChanges
from dnmf._types import Json


@dataclass(frozen=True)
class NewText:
    """A source, with all that is needed to count it. `paths` is None unless it names files."""

    reading: Reading
    paths: list[str] | None
    counter: Counter
    resources: Resources
    progress: bool | None

    @property
    def settings(self) -> Json:
        """The arguments that say what a document is, and what is kept of it."""
        options = self.reading.options
        return {
            "format": options.format,
            "text_column": list(options.text_columns),
            "id_column": options.id_column,
            "metadata": "all" if options.keeps_all else list(options.metadata),
            "excerpts": self.counter.excerpts,
        } | ({"decimal": options.decimal} if options.decimal else {})

    def files(self, may_be_none: bool) -> list[Member] | None:
        if not self.paths:
            return None
        return find_files(self.paths, self.reading.template, self.reading.options, may_be_none)

    def count(
        self,
        members: list[Member] | None,
        writer: SegmentWriter,
        known: AllTerms,
        may_lack_fields: bool,
    ) -> tuple[TermChanges, RowWriter]:
        """Write the rows of these files, or else of the source's objects, if there are any."""
        counting = counted(
            self.reading,
            members,
            self.counter,
            writer,
            self.resources,
            self.progress,
            may_lack_fields,
        )
        with counting as (corpus, obs):
            tally = corpus.vocabulary.within(1, obs.count)
            changes = known.changes_from(tally)
            width = max(len(known) + len(changes.new_lengths), 1)
            as_they_are = Weighting(
                recipe={"weighting": "counts", "sublinear_tf": False},
                terms=tally.terms,
                idf=np.empty(0),
                dtype=COUNT,
                numbers=changes.numbers,
                all_terms=width,
            )
            if obs.count:
                corpus.write(as_they_are, writer)
                writer.finish((obs.count, width))
        warn_of_empty_rows(writer.empty_rows, obs.count)
        return changes, obs
