"""V as another library's array, or as a data frame of pandas, Dask or whatever narwhals knows."""

import sys
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from dnmf._errors import InputError, warn
from dnmf._files.parquet import axis_of_columns, index_columns, stored_range
from dnmf._matrix.alignment import LabelledAxis, align
from dnmf._matrix.base import Matrix
from dnmf._matrix.fill_values import NETCDF_DEFAULTS, FillValues
from dnmf._matrix.in_memory import DenseInMemory, SparseInMemory, is_sparse, unmasked
from dnmf._matrix.sliced import hdf5_matrix, is_sliceable, sliced_matrix, unfolded
from dnmf._matrix.source import Source, check_matrix
from dnmf._store.arrays import as_names
from dnmf._store.labels import UNNAMED, Labels, axis_of, is_count
from dnmf._store.metadata import read_frame

if TYPE_CHECKING:
    import dask.dataframe as dd
    import pandas as pd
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


def read_pandas(V: "pd.DataFrame") -> Source:
    _check_numeric(V)
    is_sparse = len(V.columns) and hasattr(V, "sparse")
    matrix = matrix_of(_stored_entries(V) if is_sparse else _values(V))
    source = Source.labelled(matrix, axis_of(V.index), axis_of(V.columns))
    is_nan = bool(is_sparse) and any(dtype.fill_value != 0 for dtype in V.dtypes)
    return replace(source, unstored_is_nan=is_nan)


def _check_numeric(frame: Any) -> None:
    if others := [str(name) for name, dtype in frame.dtypes.items() if dtype.kind not in "biuf"]:
        raise InputError(
            f"V's columns {', '.join(others[:10])} are not numeric. "
            "Drop them or make them the index."
        )


def _values(frame: "pd.DataFrame") -> NDArray:
    values = frame.to_numpy()
    return frame.to_numpy(np.float64, na_value=np.nan) if values.dtype == object else values


def _values_of_partition(partition: "pd.DataFrame", columns: NDArray) -> NDArray:
    """A partition's values in the frame's order of columns, which Dask does not enforce."""
    wanted = LabelledAxis("V", "column", len(columns), columns)
    given = LabelledAxis("a partition", "column", partition.shape[1], as_names(partition.columns))
    positions = align(wanted, given, needs_all=True)
    return _values(partition if positions is None else partition.iloc[:, positions])


def _stored_entries(frame: "pd.DataFrame") -> sp.csr_array:
    fills = np.array([dtype.fill_value for dtype in frame.dtypes], float)
    if fills.any() and not np.isnan(fills).all():
        raise InputError("V's sparse columns must have the fill value 0.")
    columns = [column.array for _, column in frame.items()]
    values = np.concatenate([column.sp_values for column in columns])
    rows = np.concatenate([column.sp_index.indices for column in columns])
    ends = np.cumsum([0, *(column.npoints for column in columns)])
    return sp.csc_array((values, rows, ends), frame.shape).tocsr()


def read_dask(V: "dd.DataFrame") -> Source:
    """Read a Dask frame. Its partitions' lengths and index take one pass of their own."""
    import dask
    import dask.array as da
    import pandas as pd

    from dnmf._matrix.dask_array import futures_in, persisted_if_peer_to_peer

    _check_numeric(V)
    V = persisted_if_peer_to_peer(V)
    client = next((future.client for future in futures_in(V)), None)
    parts = V.to_delayed()
    dtype = _values(
        pd.DataFrame({at: pd.Series(dtype=each) for at, each in enumerate(V.dtypes)})
    ).dtype
    indexes = dask.compute(*(part.index for part in parts), scheduler=client)
    columns = dask.delayed(as_names(V.columns), traverse=False)
    strips = [
        da.from_delayed(
            dask.delayed(_values_of_partition)(part, columns), (len(index), len(V.columns)), dtype
        )
        for part, index in zip(parts, indexes, strict=True)
        if len(index)
    ]
    if not strips:
        raise InputError("V is empty: it has no rows.")
    # Each partition of a frame that was read from files counts from zero.
    is_unnamed = all(is_count(index) and index.name is None for index in indexes)
    rows = UNNAMED if is_unnamed else axis_of(indexes[0].append(list(indexes[1:])))
    return Source.labelled(matrix_of(da.concatenate(strips)), rows, axis_of(V.columns))


def is_other_frame(V: Any) -> bool:
    if not (hasattr(type(V), "schema") or hasattr(type(V), "columns")):
        return False
    import narwhals as nw

    return isinstance(nw.from_native(V, pass_through=True), nw.DataFrame | nw.LazyFrame)


def read_other(V: Any) -> Source:
    """Read a frame without an index. The first column that is not numbers names the rows."""
    import narwhals as nw

    frame = nw.from_native(V)
    own_schema = None if isinstance(frame, nw.LazyFrame) else getattr(V, "schema", None)
    schema = frame.collect_schema()
    index = index_columns(own_schema)
    words = [name for name, kind in schema.items() if not (kind.is_numeric() or kind == nw.Boolean)]
    index = index or words[:1]
    numbers = [name for name in schema if name not in words and name not in index]
    if notes := [name for name in words if name not in index]:
        warn(f"V's columns {', '.join(notes[:10])} are left out: they are not numeric.")
    if not numbers:
        raise InputError("V has no numeric columns. For text, use dnmf.vectorize.")
    is_single = all(schema[name] == nw.Float32 for name in numbers)
    values = frame.select(nw.col(*numbers).cast(nw.Float32 if is_single else nw.Float64))
    if isinstance(frame, nw.DataFrame):
        matrix = matrix_of(values.to_numpy())
    elif frame.implementation.is_polars():
        matrix = matrix_of(_PolarsRows(values.to_native(), len(numbers), is_single))
    else:
        raise InputError(f"A {type(V).__name__} cannot be read in parts. Write it to Parquet.")
    named = frame.select(index).lazy().collect().to_dict(as_series=False) if index else {}
    name, counted = stored_range(own_schema) or (None, range(0))
    is_default = name is None and (counted.start, counted.step) == (0, 1)
    if not named and not is_default and len(counted) == matrix.layout.user_shape[0]:
        named = {"__index_level_0__" if name is None else str(name): list(counted)}
    return Source.labelled(matrix, axis_of_columns(named), (as_names(numbers), None))


class _PolarsRows:
    """A lazy Polars frame that can be sliced by rows."""

    def __init__(self, frame: Any, width: int, is_single: bool) -> None:
        import polars as pl

        self._frame = frame
        self.dtype = np.dtype(np.float32 if is_single else float)
        self.shape = frame.select(pl.len()).collect(engine="streaming").item(), width

    def __getitem__(self, rows: slice) -> NDArray:
        return self._frame.slice(rows.start, rows.stop - rows.start).collect().to_numpy()
