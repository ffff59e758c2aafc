"""NumPy's and SciPy's files: .npy and .npz."""

import math
import zipfile
from contextlib import ExitStack
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.lib import format as npy
from numpy.typing import NDArray

from dnmf._files.files import File
from dnmf._inputs.matrix_files.assembly import Assembly, ReadOptions, check_size
from dnmf._inputs.matrix_files.binary import check_loadable, choose_array, compressed, parsing
from dnmf._matrix.in_memory import DenseInMemory, SparseInMemory
from dnmf._matrix.sliced import unfolded
from dnmf._matrix.source import Source, check_matrix
from dnmf._store.arrays import as_names
from dnmf._store.labels import UNNAMED


class _Npy:
    """A .npy stream. A Fortran-ordered array is seen as its transpose. Never unpickles."""

    def __init__(self, stream: Any) -> None:
        version = npy.read_magic(stream)
        read_header = npy.read_array_header_1_0 if version == (1, 0) else npy.read_array_header_2_0
        shape, self.fortran, self.dtype = read_header(stream)
        self.shape = shape[::-1] if self.fortran else shape
        self.size = math.prod(shape)
        self._stream = stream
        self._start = stream.tell()

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, rows: slice) -> NDArray:
        first, stop, _ = rows.indices(len(self))
        row_bytes = math.prod(self.shape[1:]) * self.dtype.itemsize
        self._stream.seek(self._start + first * row_bytes)
        data = self._stream.read((stop - first) * row_bytes)
        return np.frombuffer(data, self.dtype).reshape(stop - first, *self.shape[1:])


def _copy_dense(file: File, array: Any, out: Assembly) -> None:
    shape = array.shape[:: -1 if array.fortran else 1]
    by_columns = array.fortran
    if len(shape) == 3 and by_columns:
        check_loadable(file, array.size * array.dtype.itemsize, out, "Save it in C order")
        array = unfolded(array[:].T)
        by_columns = False
    elif len(shape) == 3:
        array.shape = shape[0] * shape[1], shape[2]
    check_matrix(array.shape, array.dtype)
    out.copy(Source.labelled(DenseInMemory.of_lines(array, by_columns), UNNAMED, UNNAMED, shape))


def read_npy(file: File, out: Assembly, options: ReadOptions) -> None:
    with file.seekable() as stream, parsing(file, ".npy"):
        _copy_dense(file, _Npy(stream), out)


def read_npz(file: File, out: Assembly, options: ReadOptions) -> None:
    with file.seekable(is_archive=True) as stream, parsing(file, ".npz"), ExitStack() as stack:
        archive = stack.enter_context(zipfile.ZipFile(stream))
        arrays = {
            name.removesuffix(".npy"): _Npy(stack.enter_context(archive.open(name)))
            for name in archive.namelist()
        }
        if "format" not in arrays:
            shapes = {name: array.shape for name, array in arrays.items()}
            _copy_dense(file, arrays[choose_array(file, shapes, options.layer)], out)
            return
        (kind,) = as_names([npy.read_array(archive.open("format.npy")).item()])
        n, m = arrays["shape"][:].tolist()
        if kind in ("csr", "csc"):
            out.copy(Source(compressed(arrays, (n, m), kind == "csc")))
        elif kind == "coo" and "row" in arrays:
            _copy_entries(file, arrays, (n, m), out)
        else:
            out.copy(Source(SparseInMemory.of(sp.load_npz(stream))))


def _copy_entries(file: File, arrays: Any, shape: tuple[int, int], out: Assembly) -> None:
    check_matrix(shape, arrays["data"].dtype)
    check_size(file, shape, len(arrays["data"]))
    for first in range(0, len(arrays["data"]) or 1, out.capacity):
        i, j, values = (
            arrays[name][first : first + out.capacity] for name in ("row", "col", "data")
        )
        if ((i < 0) | (i >= shape[0]) | (j < 0) | (j >= shape[1])).any():
            raise file.error(None, "an index is out of range. The file is damaged.")
        out.check(
            file, values, lambda at: None, lambda at, i=i, j=j: f"row {i[at]}, column {j[at]}"
        )
        out.add_entries(i, j, values.astype(np.int64) if values.dtype.kind in "biu" else values)
    out.finish(shape)
