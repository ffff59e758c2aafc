"""The argument `fixed`, laid over V's columns."""

import warnings
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dnmf._errors import InputError
from dnmf._matrix.source import Source
from dnmf._run.columns import Components, HasComponents
from dnmf._run.observations import Opener, as_matrix, values_of


def known_components(fixed: Any, V: Source, r: int, opened: Opener) -> NDArray:
    """m × k, in float64."""
    try:
        components = _read(fixed, opened)
    except (ValueError, TypeError) as error:
        raise InputError(f"fixed cannot be read as a matrix of components: {error}") from None
    H = np.asarray(components.H, float)
    if len(H) > r:
        raise InputError(f"fixed has {len(H)} components, which is more than r={r}. Raise r.")
    if not (valid := (H >= 0) & np.isfinite(H)).all():
        i, j = np.argwhere(~valid)[0]
        raise InputError(
            f"fixed has {H[i, j]:g} at row {i}, column {j}. It must be finite and non-negative."
        )
    known, is_given = components.laid_over(V, np.dtype(float))
    if not is_given.all():
        first = int(np.argmin(is_given))
        example = first if V.column_names is None else np.asarray(V.column_names)[first]
        warnings.warn(
            f"fixed lacks {np.count_nonzero(~is_given)} of V's columns, such as {example!r}. "
            "Its components are zero there.",
            stacklevel=5,
        )
    return known


def _read(fixed: Any, opened: Opener) -> Components:
    if isinstance(fixed, HasComponents):
        return Components.of_result(fixed, "fixed")
    source = opened(as_matrix(fixed))
    return Components(values_of(source), source.columns("fixed"))
