"""Anything with a shape, a dtype and slicing, as a matrix: also cubes, and NetCDF's variables."""

import math
import os
from functools import cached_property
from typing import Any

import numpy as np
from dask.utils import SerializableLock
from numpy.typing import NDArray

from dnmf._errors import InputError
from dnmf._matrix.base import Matrix
from dnmf._matrix.fill_values import NETCDF_DEFAULTS, FillValues
from dnmf._matrix.in_memory import is_sparse, to_scipy, unmasked
from dnmf._matrix.source import check_matrix
from dnmf._matrix.stored import reads_by_columns

_STRIP_BYTES = 2 << 20
_MOST_STRIP_BYTES = 16 << 20  # past this, the source's chunks are decoded more than once instead
_MOST_STRIPS = 100_000  # each is a task in a graph
_PROBED_LINES = 64


def is_sliceable(V: Any) -> bool:
    """Whether V has a shape, a dtype and slices, and is not an array in memory already."""
    in_memory = any(hasattr(type(V), name) for name in ("__array_interface__", "__dlpack__"))
    return all(hasattr(V, name) for name in ("shape", "dtype", "__getitem__")) and not in_memory


def unfolded(V: Any) -> Any:
    """A cube as a matrix whose columns are its last axis. Anything else as it is."""
    if len(V.shape) != 3 or is_sparse(V):
        return V
    if hasattr(V, "rechunk"):  # only whole planes, or runs within one, are runs of rows
        is_run = max(V.chunks[0]) == 1 or len(V.chunks[1]) == 1
        V = (
            V
            if is_run
            else V.rechunk({0: "auto", 1: -1}, block_size_limit=_MOST_STRIP_BYTES, method="tasks")
        )
    return V.reshape(V.shape[0] * V.shape[1], V.shape[2])


def sliced_matrix(V: Any, reverse: bool = False) -> Matrix:
    """A matrix that is read from a Dask array, or from anything that slices.

    With `reverse` the axes are in Fortran's order, as MATLAB's are.
    """
    from dnmf._matrix.dask_array import GraphMatrix

    if np.isnan(np.array(V.shape, float)).any():
        raise InputError("V's shape is unknown. Call V.compute_chunk_sizes() first.")
    flat = (V.shape[0] * V.shape[1], V.shape[2]) if len(V.shape) == 3 else tuple(V.shape)
    check_matrix(flat, V.dtype if isinstance(V.dtype, np.dtype) else np.dtype(float))
    array = unfolded(V if hasattr(V, "rechunk") else _as_dask_array(V, reverse))
    check_matrix(array.shape, array.dtype)
    is_cut_across = len(array.chunks[0]) == 1 and len(array.chunks[1]) > 1
    return GraphMatrix(array, None if array is V else is_cut_across)


def _as_dask_array(V: Any, reverse: bool) -> Any:
    import dask.array as da

    source = _Slices(V)
    shape = tuple(map(int, V.shape))
    native = getattr(V, "chunks", None)
    if not (isinstance(native, tuple) and all(isinstance(size, int) for size in native)):
        native = None
    axis = len(shape) - 1 if reverse else 0
    if len(shape) == 2 and not source.takes_only_rows:
        by_columns = reads_by_columns(shape, native or (1, 1))
        axis = int({"csr": False, "csc": True}.get(str(getattr(V, "format", "")), by_columns))
    first, line_bytes = _probe(source, shape, axis)
    lines = max(_STRIP_BYTES // line_bytes, shape[axis] // _MOST_STRIPS, 1)
    if native and getattr(V, "compression", True):
        whole = max(lines // native[axis], 1) * native[axis]
        lines = min(whole, max(_MOST_STRIP_BYTES // line_bytes, lines))
    chunks = [lines if each == axis else -1 for each in range(len(shape))]
    if len(shape) == 3 and line_bytes > _MOST_STRIP_BYTES and not source.takes_only_rows:
        chunks[1] = max(shape[1] * _MOST_STRIP_BYTES // line_bytes, 1)
    source.dtype = first.dtype
    meta = np.empty((0,) * len(shape), first.dtype)
    array = da.from_array(source, tuple(chunks), name=False, asarray=False, fancy=False, meta=meta)
    return array.T if reverse else array


def _probe(source: "_Slices", shape: tuple[int, ...], axis: int) -> tuple[Any, int]:
    """Read a little of V, and give those values and the bytes of one line.

    What is read may have another type than V's `dtype` says.
    """
    key = [slice(0, size) for size in shape]
    key[axis] = slice(0, 1)
    first = source[tuple(key)]
    if not is_sparse(first):
        return first, math.prod(shape) // shape[axis] * first.dtype.itemsize
    key[axis] = slice(shape[axis] // 2, min(shape[axis] // 2 + _PROBED_LINES, shape[axis]))
    entries = source[tuple(key)].nnz / (key[axis].stop - key[axis].start)
    return first, int((entries + 16) * (first.dtype.itemsize + 4))


class _Slices:
    """Reads one slice at a time, since few readers are safe for threads."""

    def __init__(self, V: Any) -> None:
        self._V = V
        self.shape = tuple(V.shape)
        self.dtype = V.dtype
        self.ndim = len(V.shape)
        self._lock = SerializableLock()
        self.takes_only_rows = False
        try:
            V[(slice(0, 1),) * self.ndim]
        except (TypeError, IndexError, AttributeError, NotImplementedError):
            self.takes_only_rows = True

    def __getitem__(self, key: tuple[slice, ...]) -> Any:
        # A backed sparse matrix is quick only if its other side is left whole.
        key = tuple(
            slice(None) if hasattr(self._V, "format") and (at.start, at.stop) == (0, size) else at
            for at, size in zip(key, self.shape, strict=True)
        )
        with self._lock:
            part = self._V[key[0] if self.takes_only_rows else key]
            part = to_scipy(part) if is_sparse(part) else unmasked(part)
        return part

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_V": portable(self._V)}


def portable(V: Any) -> Any:
    """V as it can be pickled. HDF5's handles do not travel, so a worker opens the file itself."""
    node = getattr(V, "group", V)
    if not type(node).__module__.startswith("h5py"):
        return V
    return _InFile(os.path.abspath(node.file.filename), node.name)


class _InFile:
    """A dataset in an HDF5 file, which is opened when it is first read."""

    def __init__(self, path: str, name: str) -> None:
        self._path = path
        self._name = name

    def __reduce__(self) -> tuple[type, tuple[str, str]]:
        return _InFile, (self._path, self._name)

    @cached_property
    def _node(self) -> Any:
        import h5py

        try:
            node = h5py.File(self._path, "r", locking=False)[self._name]
        except (OSError, KeyError) as error:
            raise InputError(
                f"A worker cannot read {self._name} in {self._path} ({error}). Put the file "
                "where all workers see it, or write it to a shared store with dnmf.convert."
            ) from None
        if isinstance(node, h5py.Dataset):
            return node
        from anndata.io import sparse_dataset

        return sparse_dataset(node)

    @property
    def format(self) -> str:
        return self._node.format

    def __getitem__(self, key: Any) -> Any:
        return self._node[key]


def hdf5_matrix(dataset: Any, reverse: bool = False) -> Matrix:
    """An HDF5 dataset as a matrix.

    With `reverse` the axes are in Fortran's order, as MATLAB's are.
    """
    fill = FillValues.of(dataset.attrs, _default_fill(dataset))
    if "scale_factor" in dataset.attrs or "add_offset" in dataset.attrs:
        return sliced_matrix(_Unpacked(dataset, fill), reverse)
    matrix = sliced_matrix(dataset, reverse)
    matrix.fill = fill
    return matrix


def scalar(attribute: Any) -> Any:
    """An attribute as a number, since NetCDF stores one as an array of one."""
    is_single = isinstance(attribute, np.ndarray) and attribute.shape == (1,)
    return attribute[0] if is_single else attribute


def _default_fill(dataset: Any) -> float | None:
    """What NetCDF leaves in the cells that were never written."""
    default = NETCDF_DEFAULTS.get(dataset.dtype.str[1:])
    if default is None or dataset.fillvalue == dataset.dtype.type(default):
        return default
    # The largest unsigned number is often data, such as a saturated pixel.
    is_netcdf = "_NCProperties" in dataset.file.attrs or "DIMENSION_LIST" in dataset.attrs
    return default if is_netcdf and dataset.dtype.kind != "u" else None


class _Unpacked:
    """Slices of stored × scale_factor + add_offset, with NaN for the fill values."""

    def __init__(self, dataset: Any, fill: FillValues | None) -> None:
        self.dataset = dataset
        self.shape = dataset.shape
        self.chunks = dataset.chunks
        self.dtype = np.dtype(float)
        self._fill = fill
        self._scale = scalar(dataset.attrs.get("scale_factor", 1.0))
        self._offset = scalar(dataset.attrs.get("add_offset", 0.0))

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"dataset": portable(self.dataset)}

    def __getitem__(self, key: Any) -> NDArray:
        stored = self.dataset[key]
        if self._fill is None:
            return stored.astype(float) * self._scale + self._offset
        stored = stored.view(self._fill.true_dtype(stored.dtype))
        values = stored.astype(float) * self._scale + self._offset
        return np.where(self._fill.cells(stored), np.nan, values)
