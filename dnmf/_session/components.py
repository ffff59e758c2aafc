"""Components from an earlier fit or from `fixed`, laid over the columns of V."""

from dataclasses import dataclass
from typing import Any, Protocol, runtime_checkable

import numpy as np
from numpy.typing import NDArray

from dnmf._errors import InputError, warn
from dnmf._matrix.alignment import LabelledAxis, align
from dnmf._matrix.source import Source
from dnmf._session.weights import Opener, as_matrix, values_of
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

    def laid_over(self, columns: LabelledAxis, dtype: np.dtype) -> tuple[NDArray, NDArray]:
        """Hᵀ with a row for each of these columns, and which of them H has.

        The rows for the other columns are zero.
        """
        components = np.ascontiguousarray(np.asarray(self.H).T, dtype)
        positions = align(columns, self.columns)
        if positions is None:
            return components, np.ones(len(components), bool)
        is_known = positions >= 0
        return components[positions] * is_known[:, None], is_known


def ids_of(result: HasComponents) -> tuple[list[int], int]:
    """The ids of a result's components, and the lowest that its line of fits has never given."""
    ids = np.asarray(getattr(result, "ids", np.arange(result.H.shape[0]))).tolist()
    return ids, getattr(result, "_next_id", None) or max(ids) + 1


def known_components(fixed: Any, V: Source, r: int, opened: Opener) -> NDArray:
    """The argument `fixed` as an m × k matrix in float64, with a row for each column of V."""
    try:
        components = _read(fixed, opened)
    except (ValueError, TypeError) as error:
        raise InputError(f"fixed cannot be read as a matrix of components: {error}") from None
    H = np.asarray(components.H, float)
    if len(H) > r:
        raise InputError(f"fixed has {len(H)} components, which is more than r={r}. Raise r.")
    valid = (H >= 0) & np.isfinite(H)
    if not valid.all():
        i, j = np.argwhere(~valid)[0]
        raise InputError(
            f"fixed has {H[i, j]:g} at row {i}, column {j}. It must be finite and non-negative."
        )
    known, is_given = components.laid_over(V.columns(), np.dtype(float))
    if not is_given.all():
        first = int(np.argmin(is_given))
        example = first if V.column_names is None else np.asarray(V.column_names)[first]
        warn(
            f"fixed lacks {np.count_nonzero(~is_given)} of V's columns, such as {example!r}. "
            "Its components are zero there."
        )
    return known


def _read(fixed: Any, opened: Opener) -> Components:
    if isinstance(fixed, HasComponents):
        return Components.of_result(fixed, "fixed")
    source = opened(as_matrix(fixed))
    return Components(values_of(source), source.columns("fixed"))
