"""A corpus that grows, as the matrix that one `vectorize` of all its text would write."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from dnmf._errors import InputError, NoTermsError
from dnmf._matrix.base import Matrix
from dnmf._matrix.chosen import chosen_columns, with_rows
from dnmf._matrix.source import Source
from dnmf._matrix.stacked import Stacked, stacked_metadata, stacked_rows
from dnmf._matrix.stored import SegmentCounts
from dnmf._matrix.weighted import Change, DiscountCopies, Weighted
from dnmf._row_sets import RowSet
from dnmf._store.arrays import StoredArray
from dnmf._store.corpus import Commit, CorpusStore, Segment, Selection, required_manifest
from dnmf._store.labels import UNNAMED, Labels
from dnmf._store.lazy import StoredLines
from dnmf._store.location import Location
from dnmf._store.metadata import read_arrays, read_table
from dnmf._store.origin import Origin, stamp_of
from dnmf._store.vectorizer import Vectorizer, read_learned
from dnmf._text.copies import Families
from dnmf._text.weighting import Weighting, inverse_frequencies, weighted_frequencies
from dnmf._types import Json

if TYPE_CHECKING:
    from dnmf._metadata.tables import Table


def find_commit(location: Location, manifest: Json) -> tuple[CorpusStore, Commit]:
    """The latest commit of a corpus, or the one whose own path this is."""
    number = manifest["commit"]["number"] if manifest["kind"] == "commit" else None
    if number is not None:
        location = location.split()[0].split()[0]  # type: ignore[union-attr, assignment]
        manifest = required_manifest(location)
    store = CorpusStore(location, manifest["id"])
    if (commit := store.latest() if number is None else store.commit(number)) is None:
        raise InputError(f"Nothing has been added to {location} yet. Run vectorize on it again.")
    return store, commit


def read_corpus(store: CorpusStore, commit: Commit) -> Source:
    part = store.part(commit.selection)
    selection = Selection.read(part)
    if not len(selection.numbers):
        raise NoTermsError(
            f"No term of {store.location} passes its min_df and max_df. Add more text, or append "
            "again with other limits."
        )
    width = sum(segment.terms for segment in commit.segments)
    counts = read_counts(store, commit.segments, selection.replaced, width)
    weighting = Weighting.of(commit.vectorizer)
    documents = selection.frequencies.nonzeros
    idf = inverse_frequencies(documents, counts.shape[0])

    learned = read_learned(part) if "learned" in commit.vectorizer else None
    families = Families.unpacked(learned) if learned is not None and weighting.has_idf else None
    matrix = _weighed(counts.matrix, selection, weighting.changes(idf), families)
    matrix.dtype = np.dtype(commit.dtype)
    commits = {store.id: commit.number}
    return replace(
        counts,
        matrix=matrix,
        column_names=selection.terms,
        vectorizer=Vectorizer(commit.vectorizer, idf, learned),
        metadata=(*counts.metadata, partial(_column_metadata, idf)),
        frequencies=partial(weighted_frequencies, selection.frequencies, commit.vectorizer),
        commits=commits,
        origin=Origin.of_store(
            store.location, stamp=stamp_of([commits, *commit.marks]), commits=commits
        ),
    )


def _weighed(
    counts: Matrix, selection: Selection, changes: list[Change], families: Families | None
) -> Matrix:
    """The chosen columns of the counts after these changes, with the copies scaled down."""
    numbers = selection.numbers
    entries = int(selection.frequencies.nonzeros.sum())
    if families is None or not len(families.keys):
        return Weighted(chosen_columns(counts, numbers, entries), *changes, may_repeat=False)
    with_copies = chosen_columns(counts, np.append(numbers, families.positions), entries)
    discount = DiscountCopies.after(changes, len(numbers), families.scales)
    weighed = Weighted(with_copies, discount, may_repeat=False)
    return chosen_columns(weighed, np.arange(len(numbers)), entries)


def _column_metadata(idf: NDArray) -> "Table":
    return read_arrays({"idf": idf}, len(idf))


def read_counts(
    store: CorpusStore, segments: Sequence[Segment], replaced: NDArray, width: int, first: int = 0
) -> Source:
    """The rows of some segments that have not been replaced, over all `width` terms.

    `first` is the number that the first of them has in the corpus.
    """
    runs = defaultdict(list)
    for position, *run in replaced.tolist():
        runs[position].append(run)
    kept = [
        (segment, rows)
        for position, segment in enumerate(store.with_names(segments))
        if len(rows := RowSet.without(runs[position], segment.rows))
    ]
    parts = [
        with_rows(read_segment(store, segment, width, is_watched=segment is kept[-1][0]), rows)
        for segment, rows in kept
    ]
    return Source.labelled(
        Stacked([part.matrix for part in parts]),
        stacked_rows(parts, first),
        UNNAMED,
        metadata=(partial(stacked_metadata, parts),),
    )


def read_segment(
    store: CorpusStore, segment: Segment, width: int, is_watched: bool = False
) -> Source:
    """A segment that has its `names`. This makes no request."""
    assert segment.names is not None
    place = store.part(segment.name)

    def lines(name: str) -> StoredLines:
        return StoredLines(StoredArray(place / "obs" / name), (segment.rows,), np.dtype(object))

    labels = None
    if about := dict(segment.names.get("obs_labels", {})):
        labels = Labels(about, lines("_values") if about.pop("has_values") else None)
    names = None if "obs" in segment.names["unnamed"] else lines("_index")
    matrix = SegmentCounts(place / "X", (segment.rows, width), segment.entries, is_watched)
    metadata = (partial(read_table, place / "obs"),)
    return Source.labelled(matrix, (names, labels), UNNAMED, metadata=metadata)
