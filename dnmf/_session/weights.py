"""The arguments `missing` and `entry_weights`, laid over V."""

import os
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from dnmf._errors import InputError
from dnmf._matrix.alignment import align
from dnmf._matrix.base import Matrix
from dnmf._matrix.derived import WHOLE
from dnmf._matrix.factors import in_memory
from dnmf._matrix.in_memory import unmasked
from dnmf._matrix.observed import Observed, bad_weight
from dnmf._matrix.source import Source
from dnmf._session.model import GivenWeights, Model, digest_of
from dnmf._sources.frames import is_other_frame
from dnmf._sources.objects import is_instance, matrix_of

Opener = Callable[..., Source]  # opens anything that could be a V, for as long as V is open

_MOST_REORDERED_BYTES = 256 << 20


def with_weights(V: Source, model: Model, given: Any, opened: Opener) -> tuple[Source, Model]:
    """Wrap V with its missing entries and the `given` weights, and note those in the model."""
    layout = V.matrix.layout
    missing = V.missing(model.missing)
    model = replace(model, missing=missing)
    if missing == "absent" and not layout.sparse:
        raise InputError(
            'missing="absent" is for a sparse V, and this one is dense. Put NaN in its missing '
            'cells and pass missing="nan".'
        )
    if given is None:
        return replace(V, matrix=Observed(V.matrix, missing)) if missing else V, model

    weights = _open_weights(given, opened, V)
    if weights.shape == V.shape or 1 not in weights.shape:
        return replace(V, matrix=Observed(V.matrix, missing, _entry_weights(weights, V))), model
    scales = _line_weights(weights, V)
    lines = "rows" if weights.shape[0] > 1 else "columns"
    matrix = Observed(V.matrix, missing, None, scales[::-1] if layout.transposed else scales)
    model = replace(model, weights=GivenWeights(f"{lines}:{digest_of(*scales)}", scales))
    return replace(V, matrix=matrix), model


def as_matrix(given: Any) -> Any:
    """A vector or a number as a matrix of one row, with its labels. Anything else as it is."""
    if isinstance(given, str | os.PathLike) or is_other_frame(given):
        return given
    if len(given.shape if hasattr(given, "shape") else np.shape(given)) >= 2:
        return given
    if hasattr(given, "indexes") and np.ndim(given) == 1:  # of xarray
        return given.expand_dims("_row")
    if is_instance(given, "pandas", "Series"):
        return given.to_frame().T
    return unmasked(given).reshape(1, -1)


def _open_weights(given: Any, opened: Opener, V: Source) -> Source:
    try:
        matrix = as_matrix(given)
        weights = opened(matrix)
        if matrix is not given and _is_labelled_as_rows(weights, V):
            weights = opened(matrix.T)
    except (ValueError, TypeError) as error:
        raise InputError(f"entry_weights cannot be read as a matrix like V: {error}") from None
    names = weights.row_names, weights.column_names
    for length, own_names, needed in zip(weights.shape, names, V.shape, strict=True):
        if length not in (1, needed) and own_names is None:
            raise InputError(
                f"entry_weights has the shape {weights.shape}, and V {V.shape}. Give a weight for "
                f"each entry, for each row as ({V.shape[0]}, 1), or for each column as "
                f"(1, {V.shape[1]})."
            )
    return weights


def _is_labelled_as_rows(vector: Source, V: Source) -> bool:
    """Whether a vector, which is otherwise for the columns, has the labels of V's rows."""
    if vector.column_names is None or V.row_names is None:
        return False
    labels = set(in_memory(vector.column_names))
    has_columns = V.column_names is not None and labels.issuperset(in_memory(V.column_names))
    return not has_columns and labels.issuperset(in_memory(V.row_names))


def _entry_weights(weights: Source, V: Source) -> Matrix:
    """A weight for each entry, in V's order, and read along the same side as V."""
    rows = align(V.rows(), weights.rows("entry_weights"), needs_all=True)
    columns = align(V.columns(), weights.columns("entry_weights"), needs_all=True)
    matrix = weights.matrix
    if rows is not None or columns is not None:
        if not matrix.layout.in_memory and matrix.layout.nbytes(8) > _MOST_REORDERED_BYTES:
            raise InputError(
                "entry_weights has its names in another order than V, and is too large to reorder "
                "in memory. Store it in V's order."
            )
        values = _all_of(weights)
        values = values if rows is None else values[rows]
        matrix = matrix_of(values if columns is None else values[:, columns])
    by_columns = V.matrix.layout.transposed
    along = matrix if matrix.layout.transposed == by_columns else matrix.turned()
    if along is None:
        raise InputError(
            f"V is read by {'columns' if by_columns else 'rows'}, and entry_weights is "
            "stored the other way. Store both alike, for instance with `dnmf convert`."
        )
    return along


def _line_weights(weights: Source, V: Source) -> tuple[NDArray, NDArray]:
    """The weights of V's rows and of its columns. One of the two is all ones."""
    values = values_of(weights).ravel()
    is_by_row = weights.shape[0] > 1
    valid = (values >= 0) & np.isfinite(values)
    if not valid.all():
        at = int(np.argmin(valid))
        raise bad_weight(values[at], f"{'row' if is_by_row else 'column'} {at}")
    positions = None
    if is_by_row:
        positions = align(V.rows(), weights.rows("entry_weights"), needs_all=True)
    elif len(values) > 1:
        positions = align(V.columns(), weights.columns("entry_weights"), needs_all=True)
    if positions is not None:
        values = values[positions]
    n, m = V.shape
    return (values, np.ones(m)) if is_by_row else (np.ones(n), values * np.ones(m))


def values_of(small: Source) -> NDArray:
    """All of a small matrix, dense and in float64."""
    values = _all_of(small)
    return np.ascontiguousarray(values.toarray() if sp.issparse(values) else values)


def _all_of(small: Source) -> Any:
    """All of a small matrix in float64, as a NumPy or SciPy array."""
    layout = small.matrix.layout
    block: Any = next(small.matrix.blocks([(0, layout.shape[0])], np.dtype(float), WHOLE))
    return block.export().T if layout.transposed else block.export()
