"""A matrix with its names, and what any matrix must be."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from dnmf._errors import InputError
from dnmf._matrix.base import Matrix
from dnmf._store.location import Location
from dnmf._types import Names


@dataclass(frozen=True)
class Source:
    matrix: Matrix
    row_names: Names = None
    column_names: Names = None
    anndata: Location | None = None  # the store around it
    layers: Mapping[str, Any] = field(default_factory=dict)  # of an AnnData in memory

    @property
    def shape(self) -> tuple[int, int]:
        return self.matrix.layout.user_shape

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
        raise InputError(f"V must be 2-D, but its shape is {shape}. Reshape it, or vectorize text.")
    if min(shape) <= 0:
        raise InputError(f"V is empty: its shape is {shape}.")
    if dtype.kind not in "biuf":
        raise InputError(f"V must hold real numbers or booleans, not {dtype}. Convert it.")
