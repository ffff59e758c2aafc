"""The argument `fixed`, laid over V's columns."""

import os
import warnings
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dnmf._errors import InputError
from dnmf._matrix.in_memory import unmasked
from dnmf._matrix.source import Source
from dnmf._run.columns import components_for
from dnmf._run.init import Components
from dnmf._run.observations import Opener, values_of
from dnmf._types import Names


def known_components(fixed: Any, V: Source, r: int, opened: Opener) -> NDArray:
    """m × k, in float64."""
    try:
        H, names = _read(fixed, opened)
    except (ValueError, TypeError) as error:
        raise InputError(f"fixed cannot be read as a matrix of components: {error}") from None
    if len(H) > r:
        raise InputError(f"fixed has {len(H)} components, which is more than r={r}. Raise r.")
    if not (valid := (H >= 0) & np.isfinite(H)).all():
        i, j = np.argwhere(~valid)[0]
        raise InputError(
            f"fixed has {H[i, j]:g} at row {i}, column {j}. It must be finite and non-negative."
        )
    known = components_for(V, H, names, np.dtype(float), "fixed")
    if names is not None and V.column_names is not None:
        lacking = np.asarray(V.column_names)[~np.isin(np.asarray(V.column_names), names)]
        if len(lacking):
            message = f"fixed lacks {len(lacking)} of V's columns, such as {lacking[0]!r}"
            warnings.warn(f"{message}. Its components are zero there.", stacklevel=5)
    return known


def _read(fixed: Any, opened: Opener) -> tuple[NDArray, Names]:
    if isinstance(fixed, Components):
        return np.asarray(fixed.H, float), fixed.column_names
    if not isinstance(fixed, str | os.PathLike) and np.ndim(fixed) == 1:
        fixed = fixed.to_frame().T if hasattr(fixed, "to_frame") else unmasked(fixed)[None]
    source = opened(fixed)
    return values_of(source), source.column_names
