"""The names and metadata of the rows of several sources, one below the other."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial, reduce
from itertools import accumulate, pairwise

import numpy as np

from dnmf._matrix.source import Source
from dnmf._store.arrays import NAMES_PER_CHUNK, names_of_numbers
from dnmf._store.columns import TEXT, Column, common_type
from dnmf._store.labels import Axis, Labels
from dnmf._store.metadata import Chosen, Columns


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


def stacked_metadata(parts: list[Source], only: Chosen = None) -> Iterator[Columns]:
    """Every column that any part has. It is missing in the rows of the others.

    A column that is text in some parts only is text in all, as it would be in one store.
    """
    readers = [
        partial(part.metadata[0], only) if part.metadata else partial(iter, ()) for part in parts
    ]
    own_columns: list[Columns] = [next(read(), {}) for read in readers]
    templates = reduce(lambda known, more: more | known, own_columns)
    names = list(dict.fromkeys(name for columns in own_columns for name in columns))
    mixed = [name for name in names if _is_mixed(name, own_columns)]

    def completed(columns: Columns, count: int) -> Columns:
        missing = [None] * count
        whole = {x: columns.get(x) or replace(templates[x], values=missing) for x in names}
        return whole | {name: Column(whole[name].as_type(TEXT), TEXT) for name in mixed}

    for part, read, own in zip(parts, readers, own_columns, strict=True):
        if own:
            yield from (completed(each, len(each[next(iter(own))].values)) for each in read())
        elif names:
            n = part.shape[0]
            counts = (min(n - first, NAMES_PER_CHUNK) for first in range(0, n, NAMES_PER_CHUNK))
            yield from (completed({}, count) for count in counts)


def _is_mixed(name: str, of_parts: list[Columns]) -> bool:
    """Whether only text holds this column's first values in all parts, and not all are text."""
    types: set[str] = set()
    for column in (columns[name] for columns in of_parts if name in columns):
        types |= Column([value for value in column.values if value == value]).types()
    return len(types) > 1 and common_type(types) == TEXT
