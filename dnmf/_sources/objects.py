"""V as another library's object."""

import sys
from typing import TYPE_CHECKING, Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from dnmf._errors import InputError
from dnmf._matrix.base import Matrix
from dnmf._matrix.fill_values import FillValues
from dnmf._matrix.in_memory import DenseInMemory, SparseInMemory, is_sparse, unmasked
from dnmf._matrix.source import Source, check_matrix
from dnmf._store.arrays import as_names
from dnmf._types import Names

if TYPE_CHECKING:
    import pandas as pd
    import xarray
    from anndata import AnnData


def is_instance(value: object, module: str, name: str) -> bool:
    """isinstance, without importing a library that the user has not."""
    return module in sys.modules and isinstance(value, getattr(sys.modules[module], name, ()))


def read_anndata(V: "AnnData") -> Source:
    layers = {f"layers[{name!r}]": layer for name, layer in V.layers.items()}
    layers.update({} if V.raw is None else {"raw.X": V.raw.X})
    return Source(_matrix(V.X), as_names(V.obs_names), as_names(V.var_names), None, layers)


def read_frame(V: "pd.DataFrame") -> Source:
    return Source(_matrix(_frame_values(V)), _labels(V.index), _labels(V.columns))


def read_xarray(V: "xarray.DataArray") -> Source:
    matrix = _matrix(V.data)
    matrix.fill = FillValues.of(V.attrs)
    rows, columns = (_labels(V.indexes.get(dimension)) for dimension in V.dims)
    return Source(matrix, rows, columns)


def read_array(V: Any) -> Source:
    return Source(_matrix(V))


def _matrix(V: Any) -> Matrix:
    if is_instance(V, "dask.array", "Array"):
        from dnmf._matrix.dask_array import GraphMatrix

        check_matrix(V.shape, V.dtype)
        return GraphMatrix(V)
    if is_sparse(V):
        check_matrix(V.shape, V.dtype)
        return SparseInMemory.of(V)
    try:
        array = unmasked(V)
    except (ValueError, TypeError) as error:
        raise InputError(f"V is not a matrix: {error}") from None
    if array.dtype == object and array.ndim == 0:
        raise InputError(f"V must be a path, or a 2-D array, not {type(V).__name__}.")
    check_matrix(array.shape, array.dtype)
    return DenseInMemory(array)


def _frame_values(frame: "pd.DataFrame") -> NDArray | sp.coo_array:
    kinds = {name: dtype.kind for name, dtype in frame.dtypes.items()}
    if others := [str(name) for name, kind in kinds.items() if kind not in "biuf"]:
        raise InputError(
            f"V's columns {', '.join(others[:10])} are not numeric. "
            "Drop them or make them the index."
        )
    if kinds and hasattr(frame, "sparse"):
        if any(dtype.fill_value != 0 for dtype in frame.dtypes):
            raise InputError("V's sparse columns must have the fill value 0.")
        return sp.coo_array(frame.sparse.to_coo())
    values = frame.to_numpy()
    return frame.to_numpy(np.float64, na_value=np.nan) if values.dtype == object else values


def _labels(index: "pd.Index | None") -> Names:
    """Names, unless the index only counts from zero."""
    if index is None or (
        type(index).__name__ == "RangeIndex" and (index.start, index.step) == (0, 1)
    ):
        return None
    return as_names(index)
