"""Some rows or columns of a source, with their names and metadata."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np
from numpy.typing import NDArray

from dnmf._matrix.chosen_lines import chosen_columns, chosen_rows
from dnmf._matrix.source import Source
from dnmf._store.arrays import names_of_numbers
from dnmf._store.labels import POSITIONS, Axis, Labels
from dnmf._store.metadata import Chosen, Columns, MetadataReader
from dnmf._types import Names


def with_rows(V: Source, numbers: NDArray) -> Source:
    """V with only the rows that have these numbers."""
    if np.array_equal(numbers, np.arange(V.shape[0])):
        return V
    names, labels = _chosen_axis(V.row_names, V.labels[0], numbers)
    return replace(
        V,
        matrix=chosen_rows(V.matrix, numbers),
        row_names=names,
        labels=(labels, V.labels[1]),
        metadata=_chosen_metadata(V, 0, numbers),
        frequencies=None,
        origin=V.origin and V.origin.with_rows(numbers),
    )


def with_columns(V: Source, numbers: NDArray, entries: int | None = None) -> Source:
    """V with only the columns that have these numbers, which hold `entries` if that is known."""
    if np.array_equal(numbers, np.arange(V.shape[1])):
        return V
    names, labels = _chosen_axis(V.column_names, V.labels[1], numbers)
    return replace(
        V,
        matrix=chosen_columns(V.matrix, numbers, entries),
        column_names=names,
        labels=(V.labels[0], labels),
        metadata=_chosen_metadata(V, 1, numbers),
        frequencies=None,
    )


def _chosen_axis(names: Names, labels: Labels | None, numbers: NDArray) -> Axis:
    """Lines without names are labelled with their old positions, as pandas leaves them."""
    if names is None:
        return names_of_numbers(numbers), POSITIONS
    if labels is None:
        return names[numbers], None
    about = {key: value for key, value in labels.about.items() if key != "freq"}
    return names[numbers], Labels(about, None if labels.values is None else labels.values[numbers])


def _chosen_metadata(V: Source, axis: int, numbers: NDArray) -> tuple:
    return tuple(
        partial(_taken, read, numbers) if own == axis else read
        for own, read in enumerate(V.metadata)
    )


def _taken(read: MetadataReader, numbers: NDArray, only: Chosen = None) -> Iterator[Columns]:
    """The metadata of the lines with these numbers. It streams if they ascend."""
    ascending, order = np.unique(numbers, return_inverse=True)
    parts = metadata_of_rows(read(only), ascending)
    if np.array_equal(ascending, numbers):
        yield from parts
    elif held := list(parts):
        whole = {
            name: replace(column, values=[x for part in held for x in part[name].values])
            for name, column in held[0].items()
        }
        yield {name: column.take(order) for name, column in whole.items()}


def metadata_of_rows(parts: Iterator[Columns], ascending: NDArray) -> Iterator[Columns]:
    """Of all rows' metadata, that of the rows with these numbers."""
    first = 0
    for columns in filter(None, parts):
        stop = first + len(next(iter(columns.values())).values)
        rows = ascending[slice(*np.searchsorted(ascending, [first, stop]))] - first
        if len(rows):
            yield {name: column.take(rows) for name, column in columns.items()}
        first = stop
