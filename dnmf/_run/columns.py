"""An earlier fit's components, laid over the columns of a new matrix."""

from dataclasses import dataclass
from typing import Any, Protocol, runtime_checkable

import numpy as np
from numpy.typing import NDArray

from dnmf._matrix.alignment import LabelledAxis, align
from dnmf._matrix.source import Source
from dnmf._store.labels import is_numbered
from dnmf._types import Array, Names


@runtime_checkable
class HasComponents(Protocol):
    """What an earlier `Result` lends to another call."""

    @property
    def H(self) -> Array: ...

    @property
    def column_names(self) -> Names: ...


@dataclass(frozen=True)
class Components:
    """The rows of an H, with the labels of its columns."""

    H: Array
    columns: LabelledAxis

    @classmethod
    def of_result(cls, result: Any, owner: str = "the result") -> "Components":
        labels = getattr(result, "_labels", (None, None))[1]
        # Results of earlier releases do not record a default index.
        numbered = is_numbered(labels) or None
        columns = LabelledAxis(owner, "column", result.H.shape[1], result.column_names, numbered)
        return cls(result.H, columns)

    def laid_over(self, V: Source, dtype: np.dtype) -> tuple[NDArray, NDArray]:
        """Hᵀ with a row for each column of V, and which of those columns H has.

        The rows for the other columns are zero.
        """
        components = np.ascontiguousarray(np.asarray(self.H).T, dtype)
        positions = align(V.columns(), self.columns)
        if positions is None:
            return components, np.ones(len(components), bool)
        is_known = positions >= 0
        return components[positions] * is_known[:, None], is_known
