"""The names and metadata of the rows of several sources, one below the other."""

from itertools import accumulate, pairwise
from typing import TYPE_CHECKING

import numpy as np

from dnmf._matrix.source import Source
from dnmf._store.labels import Axis, Labels
from dnmf._store.names import names_of_numbers

if TYPE_CHECKING:
    from dnmf._metadata.tables import Table


def stacked_rows(parts: list[Source], first: int = 0) -> Axis:
    """The rows' names. Those of a part that has none are their positions, counted from `first`."""
    if all(part.row_names is None for part in parts):
        return None, None
    spans = pairwise(accumulate((part.shape[0] for part in parts), initial=first))
    names = [
        names_of_numbers(np.arange(*span)) if part.row_names is None else part.row_names
        for part, span in zip(parts, spans, strict=True)
    ]
    labels = common_labels(parts, axis=0)
    typed = [each for part in parts if (each := part.labels[0])]
    values = [each.values for each in typed if each.values is not None]
    if len(values) == len(parts) and all(each.about == typed[0].about for each in typed):
        labels = Labels(typed[0].about, np.concatenate(values))
    return np.concatenate(names), labels


def common_labels(parts: list[Source], axis: int) -> Labels | None:
    """The labels that all parts have on this axis, if their names alone tell their values."""
    abouts = []
    for part in parts:
        labels = part.labels[axis]
        if labels is None or labels.values is not None or "levels" not in labels.about:
            return None
        abouts.append({key: value for key, value in labels.about.items() if key != "freq"})
    return Labels(abouts[0]) if all(about == abouts[0] for about in abouts) else None


def stacked_metadata(parts: list[Source]) -> "Table":
    """Every column that any part has, with the type that it would have in one store."""
    from dnmf._metadata.tables import StackedTables

    return StackedTables([part.table() for part in parts])
