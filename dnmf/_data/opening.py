"""From whatever the user passed as V to a matrix with its names."""

import os
import sys
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import scipy.sparse as sp
import zarr

from dnmf._data.fill_values import FillValues
from dnmf._data.in_memory import DenseInMemory, SparseInMemory, is_sparse
from dnmf._data.matrix import Matrix
from dnmf._data.stored import DenseStored, SparseStored
from dnmf._errors import InputError
from dnmf._store import annotations
from dnmf._store.arrays import StoredArray, as_names, manifest_of
from dnmf._store.location import Location, Node
from dnmf._store.paths import Options

_SPARSE_ENCODINGS = {"csr_matrix": False, "csc_matrix": True}  # and whether it is by columns


@dataclass(frozen=True)
class Named:
    matrix: Matrix
    row_names: Any = None
    column_names: Any = None
    anndata: Location | None = None  # the store around it
    layers: Mapping[str, Any] = field(default_factory=dict)  # of an AnnData in memory

    @property
    def shape(self) -> tuple[int, int]:
        return self.matrix.layout.user_shape

    def working_dtype(self, requested: Any = None) -> np.dtype:
        if requested is None:
            is_double = self.matrix.dtype.kind == "f" and self.matrix.dtype.itemsize >= 8
            return np.dtype(np.float64 if is_double else np.float32)
        return check_dtype(requested)


def check_dtype(requested: Any) -> np.dtype:
    with suppress(TypeError, ValueError):
        if np.dtype(requested) in (np.float32, np.float64):
            return np.dtype(requested)
    raise InputError(f"dtype must be float32 or float64, not {requested!r}.")


def open_any(V: Any, options: Options = None) -> Named:
    if isinstance(V, Named):
        return V
    if isinstance(V, str | os.PathLike):
        return open_location(Location.of(V, options))
    if isinstance(V, zarr.Array | zarr.Group):
        return open_location(Location.of_node(V))
    if _is_instance(V, "anndata", "AnnData"):
        layers = {f"layers[{name!r}]": layer for name, layer in V.layers.items()}
        layers.update({} if V.raw is None else {"raw.X": V.raw.X})
        return Named(_in_memory(V.X), as_names(V.obs_names), as_names(V.var_names), None, layers)
    if _is_instance(V, "pandas", "DataFrame"):
        return Named(_in_memory(_frame_values(V)), _labels(V.index), _labels(V.columns))
    if _is_instance(V, "xarray", "DataArray"):
        matrix = _in_memory(V.data)
        matrix.fill = FillValues.of(V.attrs)
        return Named(matrix, *(_labels(V.indexes.get(dimension)) for dimension in V.dims))
    return Named(_in_memory(V))


def open_location(location: Location) -> Named:
    node = location.find()
    if node is None:
        exists = location.folder is not None and location.folder.exists()
        raise InputError(
            f"{location} is not a Zarr store. `dnmf convert` and `dnmf vectorize` make one."
            if exists
            else f"{location} does not exist, or holds no Zarr store. Check the path."
        )
    manifest = manifest_of(node, location)
    if manifest and manifest["kind"] == "unfinished":
        raise InputError(f"{location} was never finished. Write it again.")
    if isinstance(node, zarr.Group) and node.attrs.get("encoding-type") not in _SPARSE_ENCODINGS:
        name, node = _matrix_in(location)
        location /= name
    matrix = _stored(node, location)
    root, rows, columns = annotations.names_around(location, node, matrix.layout.user_shape)
    return Named(matrix, rows, columns, root)


def _matrix_in(group: Location) -> tuple[str, Node]:
    """AnnData's X, or the only matrix among xarray's variables."""
    if (node := (group / "X").find()) is not None and _is_matrix(node):
        return "X", node
    members = [(name, node) for name, node in _members(group, 1) if _is_matrix(node)]
    if len(members) == 1 and annotations.dimensions_of(members[0][1]):
        return members[0]
    raise _no_matrix(group)


def _members(group: Location, depth: int) -> Iterator[tuple[str, Node]]:
    """What lies below a group, without what this version of Zarr cannot read."""
    for name in group.children():
        with suppress(InputError):
            if (node := (group / name).find()) is not None:
                yield name, node
            if isinstance(node, zarr.Group) and depth > 1 and not _is_matrix(node):
                yield from ((f"{name}/{n}", x) for n, x in _members(group / name, depth - 1))


def matrices_in(group: Location) -> list[str]:
    return [name for name, node in _members(group, 1) if _is_matrix(node)]


def _is_matrix(node: Node) -> bool:
    if isinstance(node, zarr.Array):
        return node.ndim == 2
    return node.attrs.get("encoding-type") in _SPARSE_ENCODINGS


def _no_matrix(location: Location) -> InputError:
    members = list(_members(location, 3))
    arrays = [name for name, node in members if _is_matrix(node)]
    arrays = arrays or [name for name, node in members if isinstance(node, zarr.Array)]
    remedy = f"Add one of its arrays to the path: {', '.join(arrays[:40])}." if arrays else ""
    return InputError(f"{location} is a group without a matrix X. {remedy or 'It has no arrays.'}")


def _stored(node: Node, location: Location) -> Matrix:
    if isinstance(node, zarr.Array):
        check_matrix(node.shape, node.dtype)
        if node.attrs.get("scale_factor", 1) != 1 or node.attrs.get("add_offset", 0) != 0:
            raise InputError(
                f"{location} holds packed values (scale_factor, add_offset). "
                "Open it with xarray, and pass the decoded array."
            )
        return DenseStored(StoredArray(location))
    shape: Any = node.attrs.get("shape")
    if not isinstance(shape, list | tuple) or not all(isinstance(size, int) for size in shape):
        raise InputError(f"The sparse group {location} has no valid `shape` attribute.")
    check_matrix(tuple(shape), StoredArray(location / "data").dtype)
    by_columns = _SPARSE_ENCODINGS[str(node.attrs["encoding-type"])]
    return SparseStored(location, (shape[0], shape[1]), by_columns)


def _in_memory(V: Any) -> Matrix:
    if _is_instance(V, "dask.array", "Array"):
        from dnmf._data.graphs import GraphMatrix

        check_matrix(V.shape, V.dtype)
        return GraphMatrix(V)
    if is_sparse(V):
        check_matrix(V.shape, V.dtype)
        return SparseInMemory.of(V)
    if np.ma.is_masked(V):
        raise InputError("V has masked entries. Fill them in first.")
    try:
        array = np.asarray(V)
    except (ValueError, TypeError) as error:
        raise InputError(f"V is not a matrix: {error}") from None
    if array.dtype == object and array.ndim == 0:
        raise InputError(f"V must be a path, or a 2-D array, not {type(V).__name__}.")
    check_matrix(array.shape, array.dtype)
    return DenseInMemory(array)


def check_matrix(shape: tuple[int, ...], dtype: np.dtype) -> None:
    if len(shape) != 2:
        raise InputError(f"V must be 2-D, but its shape is {shape}. Reshape it, or vectorize text.")
    if min(shape) <= 0:
        raise InputError(f"V is empty: its shape is {shape}.")
    if dtype.kind not in "biuf":
        raise InputError(f"V must hold real numbers or booleans, not {dtype}. Convert it.")


def _frame_values(frame: Any) -> Any:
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


def _labels(index: Any) -> Any:
    """Names, unless the index only counts from zero."""
    if index is None or (
        type(index).__name__ == "RangeIndex" and (index.start, index.step) == (0, 1)
    ):
        return None
    return as_names(index)


def _is_instance(value: Any, module: str, name: str) -> bool:
    """isinstance, without importing a library that the user has not."""
    return module in sys.modules and isinstance(value, getattr(sys.modules[module], name, ()))
