"""V as another library's array."""

import sys
from collections.abc import Mapping
from functools import partial
from typing import TYPE_CHECKING, Any

from dnmf._errors import InputError
from dnmf._matrix.base import Matrix
from dnmf._matrix.fill_values import NETCDF_DEFAULTS, FillValues
from dnmf._matrix.in_memory import DenseInMemory, SparseInMemory, is_sparse, unmasked
from dnmf._matrix.netcdf import hdf5_matrix
from dnmf._matrix.sliced import is_sliceable, sliced_matrix, unfolded
from dnmf._matrix.source import Source, check_matrix
from dnmf._store.arrays import as_names
from dnmf._store.labels import UNNAMED, Labels, axis_of
from dnmf._store.metadata import read_frame

if TYPE_CHECKING:
    import xarray
    from anndata import AnnData


def is_instance(value: object, module: str, name: str) -> bool:
    """Whether a value is of a library's class, without importing that library."""
    return module in sys.modules and isinstance(value, getattr(sys.modules[module], name, ()))


def read_anndata(V: "AnnData") -> Source:
    layers = {f"layers[{name!r}]": layer for name, layer in V.layers.items()}
    layers.update({} if V.raw is None else {"raw.X": V.raw.X})
    rows, columns = ((as_names(index), Labels.of(index)) for index in (V.obs_names, V.var_names))
    metadata = (partial(read_frame, V.obs), partial(read_frame, V.var))
    return Source.labelled(matrix_of(V.X), rows, columns, layers=layers, metadata=metadata)


def read_xarray(V: "xarray.DataArray") -> Source:
    is_on_disk = V.chunks is None and not V.variable._in_memory  # `data` would load it
    matrix = matrix_of(V.variable if is_on_disk else V.data)
    is_undeclared = "source" in V.encoding and "_FillValue" not in V.encoding
    default = (
        NETCDF_DEFAULTS.get(V.dtype.str[1:]) if is_undeclared and V.dtype.kind != "u" else None
    )
    matrix.fill = FillValues.of(V.attrs, default)
    rows, columns = (axis_of(V.indexes.get(V.dims[axis])) for axis in (0, -1))
    return Source.labelled(matrix, rows, columns, V.shape)


def read_array(V: Any) -> Source:
    if is_instance(V, "h5py", "Dataset"):
        return Source.labelled(hdf5_matrix(V), UNNAMED, UNNAMED, V.shape)
    V = V if hasattr(V, "shape") else _in_memory(V)
    matrix = matrix_of(V)
    attributes = getattr(V, "attrs", None)
    if isinstance(attributes, Mapping):
        matrix.fill = FillValues.of(attributes)
    return Source.labelled(matrix, UNNAMED, UNNAMED, V.shape)


def matrix_of(V: Any) -> Matrix:
    if is_sparse(V):
        check_matrix(V.shape, V.dtype)
        return SparseInMemory.of(V)
    if is_instance(V, "dask.array", "Array") or is_sliceable(V):
        return sliced_matrix(V)
    array = unfolded(_in_memory(V))
    check_matrix(array.shape, array.dtype)
    return DenseInMemory(array)


def _in_memory(V: Any) -> Any:
    try:
        array = unmasked(V)
    except (ValueError, TypeError) as error:
        raise InputError(f"V is not a matrix: {error}") from None
    if array.dtype == object and array.ndim == 0:
        raise InputError(f"V must be a path, or a 2-D array, not {type(V).__name__}.")
    return array
