"""The arguments `missing` and `entry_weights`, laid over V."""

import os
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from dnmf._errors import InputError
from dnmf._matrix.in_memory import unmasked
from dnmf._matrix.observed import Observed, bad_weight
from dnmf._matrix.source import Source
from dnmf._run.columns import same_names
from dnmf._run.settings import Settings, digest_of

Opener = Callable[..., Source]


def observe(V: Source, settings: Settings, given: Any, opened: Opener) -> tuple[Source, Settings]:
    layout, missing = V.matrix.layout, V.missing(settings.missing)
    settings = replace(settings, missing=missing)
    if missing == "absent" and not layout.sparse:
        raise InputError(
            'missing="absent" is for a sparse V, and this one is dense. Put NaN in its missing '
            'cells and pass missing="nan".'
        )
    if given is None:
        return replace(V, matrix=Observed(V.matrix, missing)) if missing else V, settings
    weights = _opened(given, opened, V.shape)
    if weights.shape != V.shape:
        scales = _scales(weights, V.shape)
        lines = "rows" if weights.shape[0] > 1 else "columns"
        matrix = Observed(
            V.matrix, missing, None, (scales[1], scales[0]) if layout.transposed else scales
        )
        return replace(V, matrix=matrix), replace(settings, weights=f"{lines}:{digest_of(*scales)}")
    for side in ("row_names", "column_names"):
        ours, theirs = getattr(V, side), getattr(weights, side)
        if ours is not None and theirs is not None and not same_names(ours, theirs):
            raise InputError(f"entry_weights has other {side.replace('_', ' ')} than V. Align it.")
    each = weights.matrix
    if not (along := each if each.layout.transposed == layout.transposed else each.turned()):
        raise InputError(
            f"V is read by {'columns' if layout.transposed else 'rows'}, and entry_weights is "
            "stored the other way. Store both alike, for instance with `dnmf convert`."
        )
    return replace(V, matrix=Observed(V.matrix, missing, along)), settings


def _opened(given: Any, opened: Opener, shape: tuple[int, int]) -> Source:
    try:
        if not isinstance(given, str | os.PathLike) and np.ndim(given) < 2:
            given = unmasked(given).reshape(1, -1)
        weights = opened(given)
    except (ValueError, TypeError) as error:
        raise InputError(f"entry_weights cannot be read as a matrix like V: {error}") from None
    if any(size not in (1, whole) for size, whole in zip(weights.shape, shape, strict=True)):
        raise InputError(
            f"entry_weights has the shape {weights.shape}, and V {shape}. Give a weight for each "
            f"entry, for each row as ({shape[0]}, 1), or for each column as (1, {shape[1]})."
        )
    return weights


def _scales(weights: Source, shape: tuple[int, int]) -> tuple[NDArray, NDArray]:
    values, is_by_row = values_of(weights).ravel(), weights.shape[0] > 1
    if not (valid := (values >= 0) & np.isfinite(values)).all():
        at = int(np.argmin(valid))
        raise bad_weight(values[at], f"{'row' if is_by_row else 'column'} {at}")
    if is_by_row:
        return values, np.ones(shape[1])
    return np.ones(shape[0]), values * np.ones(shape[1])


def values_of(small: Source) -> NDArray:
    """All of it, dense and in float64."""
    layout = small.matrix.layout
    block: Any = next(small.matrix.blocks([(0, layout.shape[0])], np.dtype(float), 1 << 62))
    values = block.export().toarray() if sp.issparse(block.export()) else block.export()
    return np.ascontiguousarray(values.T if layout.transposed else values)
