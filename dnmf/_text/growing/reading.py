"""A corpus that grows, as the matrix that one `vectorize` of all its text would write."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from dnmf._errors import DamagedStoreError, InputError, NoTermsError
from dnmf._matrix.chosen import chosen_columns, with_rows
from dnmf._matrix.source import Source
from dnmf._matrix.stacked import Stacked, stacked_metadata, stacked_rows
from dnmf._matrix.stored import SparseStored
from dnmf._matrix.weighted import Weighted
from dnmf._store import annotations
from dnmf._store.arrays import manifest_at
from dnmf._store.corpus import Commit, CorpusStore, Segment, Selection
from dnmf._store.labels import UNNAMED
from dnmf._store.location import Location
from dnmf._store.metadata import read_arrays, read_table
from dnmf._store.origin import Origin, stamp_of
from dnmf._store.vectorizer import Vectorizer
from dnmf._text.weighting import Weighting, inverse_frequencies, weighted_frequencies
from dnmf._types import Json

if TYPE_CHECKING:
    from dnmf._metadata.tables import Table


def find_commit(location: Location, manifest: Json) -> tuple[CorpusStore, Commit]:
    """The latest commit of a corpus, or the one whose own path this is."""
    number = manifest["commit"]["number"] if manifest["kind"] == "commit" else None
    if number is not None:
        location = location.split()[0].split()[0]  # type: ignore[union-attr, assignment]
        manifest = _required_manifest(location)
    store = CorpusStore(location, manifest["id"])
    if (commit := store.latest() if number is None else store.commit(number)) is None:
        raise InputError(f"Nothing has been added to {location} yet. Run vectorize on it again.")
    return store, commit


def read_corpus(store: CorpusStore, commit: Commit) -> Source:
    selection = Selection.read(store.part(commit.selection))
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

    chosen = chosen_columns(counts.matrix, selection.numbers, int(documents.sum()))
    matrix = Weighted(chosen, *weighting.changes(idf), may_repeat=False)
    matrix.dtype = np.dtype(commit.dtype)
    commits = {store.id: commit.number}
    return replace(
        counts,
        matrix=matrix,
        column_names=selection.terms,
        vectorizer=Vectorizer(commit.vectorizer, idf),
        metadata=(*counts.metadata, partial(_column_metadata, idf)),
        frequencies=partial(weighted_frequencies, selection.frequencies, commit.vectorizer),
        commits=commits,
        origin=Origin.of_store(
            store.location, stamp=stamp_of([commits, *commit.marks]), commits=commits
        ),
    )


def _column_metadata(idf: NDArray) -> "Table":
    return read_arrays({"idf": idf}, len(idf))


def read_counts(
    store: CorpusStore, segments: Sequence[Segment], replaced: NDArray, width: int, first: int = 0
) -> Source:
    """The rows of some segments that have not been replaced, over all `width` terms.

    `first` is the number that the first of them has in the corpus.
    """
    parts = []
    rows = sum(segment.rows for segment in segments)
    for position, segment in enumerate(segments):
        is_kept = np.ones(segment.rows, bool)
        for start, stop in replaced[replaced[:, 0] == position, 1:]:
            is_kept[start:stop] = False
        if is_kept.any():
            whole = read_segment(store, segment, width, segment.rows / rows)
            parts.append(with_rows(whole, np.flatnonzero(is_kept)))
    return Source.labelled(
        Stacked([part.matrix for part in parts]),
        stacked_rows(parts, first),
        UNNAMED,
        metadata=(partial(stacked_metadata, parts),),
    )


def read_segment(store: CorpusStore, segment: Segment, width: int, share: float = 1.0) -> Source:
    """`share` is its part of the rows that are read together."""
    place = store.part(segment.name)
    rows = annotations.axis_in_table(place, "obs", segment.rows, _required_manifest(place), share)
    matrix = SparseStored(place / "X", (segment.rows, width), transposed=False)
    return Source.labelled(matrix, rows, UNNAMED, metadata=(partial(read_table, place / "obs"),))


def _required_manifest(place: Location) -> Json:
    if not (manifest := manifest_at(place)):
        raise DamagedStoreError(f"{place} is missing from its corpus. Restore it.")
    return manifest
