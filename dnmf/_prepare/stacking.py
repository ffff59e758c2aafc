"""Opening what `prepare` is given, and making one source of several."""

import os
import weakref
from contextlib import ExitStack
from dataclasses import replace
from functools import partial, reduce
from itertools import accumulate
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from dnmf._errors import InputError, warn
from dnmf._files.formats import is_matrix_file
from dnmf._inputs.matrix_files.assembly import Allowed
from dnmf._inputs.readers import open_source
from dnmf._matrix.alignment import same_names, with_occurrences
from dnmf._matrix.base import Matrix
from dnmf._matrix.chosen import chosen_columns
from dnmf._matrix.orientation import loaded_if_small
from dnmf._matrix.source import Source
from dnmf._matrix.stacked import Stacked, common_labels, stacked_metadata, stacked_rows
from dnmf._store.arrays import as_names
from dnmf._store.frequencies import Frequencies
from dnmf._store.lazy import in_memory
from dnmf._store.origin import Origin, stacked_commits
from dnmf._store.paths import Options
from dnmf._store.vectorizer import Vectorizer
from dnmf._store.weightings import is_weighted
from dnmf._text.weighting import Weighting
from dnmf._types import Json
from dnmf._workers.resources import Resources

if TYPE_CHECKING:
    from dnmf._metadata.tables import Table


class OpenParts:
    """The matrices that V stands for. A file's temporary store lasts as long as this object."""

    def __init__(self, V: Any, recipe: Json, resources: Resources, options: Options) -> None:
        self.given = list(V) if is_stack(V) else [V]
        if not self.given:
            raise InputError("V is an empty list. Give at least one matrix.")
        self.files = [
            os.fspath(each)
            for each in self.given
            if isinstance(each, str | os.PathLike) and is_matrix_file(os.fspath(each))
        ]
        # The call that reads the prepared matrix decides whether it takes such entries.
        allowed = Allowed(missing="nan", negative=not is_weighted(recipe))
        with ExitStack() as stack:
            self.sources = [
                stack.enter_context(
                    open_source(each, options, resources, allowed, keeps_metadata=True)
                )
                for each in self.given
            ]
            if self.files:
                weakref.finalize(self, stack.pop_all().close)


def is_stack(V: Any) -> bool:
    """Whether V is a list of matrices, and not a matrix that is written as a list of rows."""
    if not isinstance(V, list | tuple):
        return False
    is_row = (isinstance(x, list | tuple | int | float) or getattr(x, "ndim", 2) < 2 for x in V)
    return not any(is_row)


def stacked(parts: list[Source], resources: Resources) -> Source:
    """The rows of all parts in turn, over all their columns in the order in which those appear."""
    if len(parts) == 1:
        return parts[0]
    names, positions = _common_columns(parts)
    matrix = Stacked(
        [
            chosen_columns(_by_rows(part, number, resources), own)
            for number, (part, own) in enumerate(zip(parts, positions, strict=True))
        ]
    )
    has_same_columns = all(same_names(part.column_names, names) for part in parts)
    column_labels = parts[0].labels[1] if has_same_columns else common_labels(parts, axis=1)
    has_frequencies = all(part.frequencies for part in parts)
    is_alike = _check_weightings(parts)
    return Source.labelled(
        matrix,
        stacked_rows(parts),
        (names, column_labels),
        unstored_is_nan=any(part.unstored_is_nan for part in parts),
        metadata=(partial(stacked_metadata, parts), partial(_column_metadata, parts, positions)),
        commits=stacked_commits([part.commits for part in parts]),
        origin=Origin.of_stack([part.origin for part in parts]),
        frequencies=partial(_frequencies, parts, positions) if has_frequencies else None,
        vectorizer=_common_vectorizer(parts, len(positions[0])) if is_alike else None,
        preparation=parts[0].preparation if is_alike and has_same_columns else None,
    )


def _common_columns(parts: list[Source]) -> tuple[NDArray | None, list[NDArray]]:
    """All names, and for each part the position that each of them has there, or −1."""
    unnamed = [number for number, part in enumerate(parts) if part.column_names is None]
    if len(unnamed) == len(parts):
        widths = [part.shape[1] for part in parts]
        if len(set(widths)) > 1:
            raise InputError(
                f"The matrices in V have {', '.join(map(str, widths))} columns, and no names to "
                "match them by. Give them the same columns, or names."
            )
        return None, [np.arange(widths[0])] * len(parts)
    if unnamed:
        raise InputError(
            f"V[{unnamed[0]}] has no column names, so it cannot be matched with the others. "
            "Give names to all the matrices, or to none."
        )

    number_of: dict[tuple[str, int], int] = {}
    places = []
    for index, part in enumerate(parts):
        known = len(number_of)
        keys = with_occurrences(in_memory(part.column_names))  # type: ignore[arg-type]
        places.append(np.array([number_of.setdefault(key, len(number_of)) for key in keys]))
        if known and places[-1].min() >= known:
            warn(
                f"V[{index}] shares no column name with the matrices before it. Check that it is "
                "not transposed, and that all use the same kind of names."
            )
    positions = np.full((len(parts), len(number_of)), -1, np.int32)
    for own, place in zip(positions, places, strict=True):
        own[place] = np.arange(len(place))
    return as_names(name for name, _ in number_of), list(positions)


def _by_rows(part: Source, number: int, resources: Resources) -> Matrix:
    matrix = part.matrix
    if not matrix.layout.transposed:
        return matrix
    if turned := loaded_if_small(matrix, part.working_dtype(), resources).turned():
        return turned
    raise InputError(
        f"V[{number}] is stored by columns, and a stack is read by rows. Write it by rows with "
        "dnmf.convert, and stack that."
    )


def _column_metadata(parts: list[Source], positions: list[NDArray]) -> "Table":
    """For each column of the stack, what the first part that has a value for it says."""
    from dnmf._metadata.tables import StackedTables, first_present

    firsts = accumulate((part.shape[1] for part in parts), initial=0)
    places = [
        np.where(own < 0, -1, first + own) for own, first in zip(positions, firsts, strict=False)
    ]
    return first_present(StackedTables([part.table(axis=1) for part in parts]), places)


def _frequencies(parts: list[Source], positions: list[NDArray]) -> Frequencies | None:
    placed = []
    for part, own in zip(parts, positions, strict=True):
        if not (found := part.frequencies and part.frequencies()):
            return None
        nonzeros, totals = (np.where(own >= 0, x[own], 0) for x in (found.nonzeros, found.totals))
        placed.append(Frequencies(nonzeros, totals, found.fractions))
    return reduce(Frequencies.joined, placed)


def _check_weightings(parts: list[Source]) -> bool:
    """Tell whether the parts are weighted alike, as far as dnmf knows, and warn if they are not."""
    is_alike = all(part.weightings == parts[0].weightings for part in parts)
    if not is_alike:
        warn(
            "The matrices in V are weighted differently, so their values are not comparable. "
            "Stack raw counts, and weigh the stack."
        )
    return is_alike


def _common_vectorizer(parts: list[Source], width: int) -> Vectorizer | None:
    """What turns text into rows of the stack, if all parts were split into words alike."""
    vectorizers = [part.vectorizer for part in parts if part.vectorizer]
    if len(vectorizers) < len(parts):
        return None
    first = vectorizers[0]
    if any(not each.splits_like(first) for each in vectorizers):
        return None
    if Weighting.of(first.recipe).name == "counts":
        return replace(first, idf=np.ones(width))
    return first if len(first.idf) == width else None
