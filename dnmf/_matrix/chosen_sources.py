"""Some rows or columns of a source, with their names and metadata."""

from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from dnmf._matrix.chosen_lines import chosen_columns, chosen_rows
from dnmf._matrix.source import Source
from dnmf._store.labels import POSITIONS, Axis, Labels
from dnmf._store.metadata import TableOpener
from dnmf._store.names import names_of_numbers
from dnmf._types import Names

if TYPE_CHECKING:
    from dnmf._metadata.tables import Table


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


def _taken(open_table: TableOpener, numbers: NDArray) -> "Table":
    from dnmf._metadata.tables import ChosenRows

    return ChosenRows(open_table(), numbers)
