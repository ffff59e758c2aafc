"""Opening the arguments that hold data: V, its weights and the known components."""

import os
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import DTypeLike, NDArray

from dnmf._errors import InputError, warn
from dnmf._inputs.matrix_files.assembly import Allowed
from dnmf._inputs.objects import is_instance, is_other_frame, matrix_of
from dnmf._inputs.readers import open_source
from dnmf._matrix.alignment import LabelledAxis, align
from dnmf._matrix.base import WHOLE, Matrix
from dnmf._matrix.in_memory import unmasked
from dnmf._matrix.observed import Observed, bad_weight
from dnmf._matrix.orientation import by_rows_if_cheap
from dnmf._matrix.source import Source
from dnmf._results.components import Components
from dnmf._results.record import Factorization
from dnmf._session.model import GivenWeights, Model, digest_of
from dnmf._session.seed_terms import Seeding
from dnmf._store.arrays import as_names
from dnmf._store.lazy import in_memory
from dnmf._store.paths import Options
from dnmf._workers.resources import Resources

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
    """The weights of V's rows and of its columns. Either the first or the second are all 1."""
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


@dataclass(frozen=True)
class Inputs:
    """The data of a call, as the user gave it."""

    V: object
    entry_weights: Any = None
    fixed: Any = None
    dtype: DTypeLike | None = None
    storage_options: Options = None

    def weights_along_v(self) -> Any:
        """`entry_weights`, with an xarray's dimensions and a cube's pixels in the order of V's."""
        V: Any = self.V
        weights = self.entry_weights
        are_xarrays = all(is_instance(each, "xarray", "DataArray") for each in (V, weights))
        if not are_xarrays or set(V.dims) != set(weights.dims):
            return weights
        weights = weights.transpose(*V.dims)
        for dimension in V.dims[:2] if V.ndim == 3 else ():
            if dimension in V.indexes and dimension in weights.indexes:
                wanted, given = (
                    LabelledAxis(
                        owner, "row", each.sizes[dimension], as_names(each.indexes[dimension])
                    )
                    for owner, each in (("V", V), ("entry_weights", weights))
                )
                positions = align(wanted, given, needs_all=True)
                weights = weights if positions is None else weights.isel({dimension: positions})
        return weights


@contextmanager
def opener(storage_options: Options, resources: Resources) -> Iterator[Opener]:
    """Give a function that opens matrices. They stay open until this context ends."""
    with ExitStack() as stack:

        def opened(V: object, allowed: Allowed | None = None) -> Source:
            return stack.enter_context(open_source(V, storage_options, resources, allowed))

        yield opened


@contextmanager
def open_inputs(
    inputs: Inputs, model: Model, r: int, resources: Resources
) -> Iterator[tuple[Source, Model]]:
    """Give V with its weights, and the model with its dtype and its known components."""
    with opener(inputs.storage_options, resources) as opened:
        V = opened(inputs.V, Allowed(model.missing, model.allow_negative))
        V, model = with_weights(V, model, inputs.weights_along_v(), opened)
        dtype = V.working_dtype(inputs.dtype)
        if inputs.fixed is not None:
            known = known_components(inputs.fixed, V, r, opened)
            with np.errstate(over="ignore"):
                if inputs.dtype is None and (known.astype(dtype) != known).any():
                    dtype = known.dtype  # so that they keep their bits
            ids = None
            if isinstance(inputs.fixed, Factorization):
                ids = inputs.fixed.ids.tolist(), inputs.fixed.lowest_free_id
            model = replace(model, fixed=np.ascontiguousarray(known, dtype), fixed_ids=ids)
        if model.seed_terms:
            seeding = Seeding(model.seed_terms, V, r, dtype)
            model = replace(model, seeding=seeding, fixed=seeding.centres)
        if model.fixes_all(r) and not model.loss.is_least_squares:
            V = replace(V, matrix=by_rows_if_cheap(V.matrix, r, resources))
        yield V, replace(model, dtype=dtype)


def known_components(fixed: Any, V: Source, r: int, opened: Opener) -> NDArray:
    """The argument `fixed` as an m × k matrix in float64, with a row for each column of V."""
    try:
        components = _as_components(fixed, opened)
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
    laid, is_given = replace(components, H=H).laid_over(V.columns(), np.dtype(float))
    known = np.asarray(laid)
    if not is_given.all():
        first = int(np.argmin(is_given))
        example = first if V.column_names is None else np.asarray(V.column_names)[first]
        warn(
            f"fixed lacks {np.count_nonzero(~is_given)} of V's columns, such as {example!r}. "
            "Its components are zero there."
        )
    return known


def _as_components(fixed: Any, opened: Opener) -> Components:
    if isinstance(fixed, Factorization):
        return Components.of_result(fixed, "fixed")
    source = opened(as_matrix(fixed))
    return Components(values_of(source), source.columns("fixed"))
