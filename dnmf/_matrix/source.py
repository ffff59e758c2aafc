"""A matrix with its names, and what any matrix must be."""

import sys
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import DTypeLike

from dnmf._errors import InputError
from dnmf._matrix.alignment import LabelledAxis
from dnmf._matrix.base import Matrix
from dnmf._store.frequencies import Frequencies
from dnmf._store.labels import Axis, BothLabels, Labels, is_numbered
from dnmf._store.location import Location
from dnmf._store.metadata import TableOpener, read_arrays
from dnmf._store.origin import Origin
from dnmf._store.preparation import Preparation, vocabulary_of
from dnmf._store.vectorizer import KnownVocabulary, Vectorizer
from dnmf._types import Names

if TYPE_CHECKING:
    from dnmf._metadata.tables import Table


@dataclass(frozen=True)
class Source:
    """A matrix with what came along with it: names, their types, and its origin."""

    matrix: Matrix
    row_names: Names = None
    column_names: Names = None
    anndata: Location | None = None  # the store around it
    layers: Mapping[str, Any] = field(default_factory=dict)  # of an AnnData in memory
    labels: BothLabels = (None, None)
    unstored_is_nan: bool = False  # in a sparse V
    vectorizer: Vectorizer | None = None  # if `vectorize` wrote V
    metadata: tuple[TableOpener, ...] = ()  # open the rows' table, and the columns' table
    frequencies: Callable[[], Frequencies | None] | None = None  # reads them, if its store has them
    preparation: Preparation | None = None  # if `prepare` made V
    commits: dict[str, int] = field(default_factory=dict)  # of V's corpora, by their id
    origin: Origin | None = None  # if V can be opened again by its path

    @classmethod
    def labelled(
        cls, matrix: Matrix, rows: Axis, columns: Axis, shape: tuple[int, ...] = (), **more: Any
    ) -> "Source":
        """A source with these rows and columns. `shape` is V's own, which may be that of a cube."""
        if len(shape) == 3:
            rows = None, Labels({"image_shape": list(map(int, shape[:2]))})
        return cls(matrix, rows[0], columns[0], labels=(rows[1], columns[1]), **more)

    @property
    def shape(self) -> tuple[int, int]:
        return self.matrix.layout.user_shape

    @property
    def description(self) -> str:
        """Its shape and its content, as the commands print them."""
        layout = self.matrix.layout
        about = "about " * layout.is_estimate
        content = f"sparse, {about}{layout.entries:,} non-zeros" if layout.sparse else "dense"
        return f"{self.shape[0]:,} × {self.shape[1]:,}, {content}"

    @property
    def vocabulary(self) -> KnownVocabulary | None:
        """The terms of the matrix that `vectorize` wrote, if V is one or was prepared from one."""
        return vocabulary_of(self.preparation, self.vectorizer, self.column_names)

    @property
    def weightings(self) -> list[Any]:
        """What dnmf knows to have been done to the counts, in a form that can be compared."""
        weightings: list[Any] = []
        if (vocabulary := self.vocabulary) and vocabulary.vectorizer.is_weighted:
            weightings.append(vocabulary.vectorizer.weighting)
        return weightings + (self.preparation.weightings if self.preparation else [])

    def table(self, axis: int = 0) -> "Table":
        """The metadata of the rows or of the columns, which may have no column."""
        table = self.metadata[axis]() if axis < len(self.metadata) else None
        return table if table and table.names else read_arrays({}, self.shape[axis])

    def as_prepared(self, preparation: Preparation) -> "Source":
        """This source, marked as what these steps have made of its origin."""
        origin = self.origin and replace(self.origin, is_prepared=True)
        return replace(self, preparation=preparation, vectorizer=None, origin=origin)

    def rows(self, owner: str = "V") -> LabelledAxis:
        """The rows, for matching. Messages will call this matrix `owner`."""
        numbered = is_numbered(self.labels[0])
        return LabelledAxis(owner, "row", self.shape[0], self.row_names, numbered)

    def columns(self, owner: str = "V") -> LabelledAxis:
        """The columns, for matching. Messages will call this matrix `owner`."""
        numbered = is_numbered(self.labels[1])
        return LabelledAxis(owner, "column", self.shape[1], self.column_names, numbered)

    def missing(self, given: str | None) -> str | None:
        """The `missing` that holds for this source, given the user's.

        A sparse frame that is filled with NaN is missing what it does not store. But pandas 3.0
        alone also fills the zeros of a SciPy matrix with NaN.
        """
        if not self.unstored_is_nan:
            return given
        if not given and not sys.modules["pandas"].__version__.startswith("3.0."):
            raise InputError(
                'V\'s sparse columns have the fill value NaN. Make it 0, or pass missing="nan".'
            )
        return given and "absent"

    def working_dtype(self, requested: DTypeLike | None = None) -> np.dtype:
        if requested is None:
            is_double = self.matrix.dtype.kind == "f" and self.matrix.dtype.itemsize >= 8
            return np.dtype(np.float64 if is_double else np.float32)
        return check_dtype(requested)


def check_dtype(requested: DTypeLike) -> np.dtype:
    with suppress(TypeError, ValueError):
        if np.dtype(requested) in (np.float32, np.float64):
            return np.dtype(requested)
    raise InputError(f"dtype must be float32 or float64, not {requested!r}.")


def check_matrix(shape: tuple[int, ...], dtype: np.dtype) -> None:
    if len(shape) != 2:
        raise InputError(
            f"V must be 2-D, or a dense cube, but its shape is {shape}. "
            "Reshape it, or vectorize text."
        )
    if min(shape) <= 0:
        raise InputError(f"V is empty: its shape is {shape}.")
    if dtype.kind not in "biuf":
        raise InputError(f"V must hold real numbers or booleans, not {dtype}. Convert it.")
