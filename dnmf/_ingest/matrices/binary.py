"""Binary formats: .h5ad, 10x .h5, .npy and .npz. Their arrays are read a slice at a time."""

import math
import zipfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.lib import format as npy
from numpy.typing import NDArray

from dnmf._checks import optional
from dnmf._errors import BadEntryError, InputError
from dnmf._ingest.files import File
from dnmf._ingest.matrices.assembly import Assembly, ReadOptions, check_size
from dnmf._matrix.base import Matrix
from dnmf._matrix.in_memory import DenseInMemory, SparseInMemory
from dnmf._matrix.source import Source, check_matrix
from dnmf._store.arrays import MISSING_NAME, as_names, names_of_codes

_Node = Any  # of h5py, which has no types


@contextmanager
def _parsing(file: File, kind: str) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except (OSError, ValueError, KeyError, EOFError, SyntaxError, zipfile.BadZipFile) as error:
        if getattr(error, "errno", None):
            raise
        raise file.error(None, f"not a whole {kind} file ({error}). It may be truncated.") from None


def read_hdf5(file: File, out: Assembly, options: ReadOptions) -> None:
    layer = options.layer
    h5py = optional("h5py", "formats")
    with file.stored() as stream, _parsing(file, "HDF5"), h5py.File(stream, "r") as root:
        if "obs" not in root:
            out.copy(_10x(file, root, layer))
            return
        layers = [name for name in ("X", "raw/X") if name in root]
        layers += [f"layers/{name}" for name in root.get("layers", ())]
        layer = layer or "X"
        name = next((n for n in (f"layers/{layer}", f"{layer}/X", layer) if n in layers), None)
        if name is None:
            raise file.error(None, f"no matrix {layer!r}. Choose a layer: {', '.join(layers)}.")
        try:
            out.copy(_anndata(root, name))
        except BadEntryError as error:
            usable = [other for other in layers if other != name and _is_valid(root[other])]
            hint = f" These would work, as convert's layer= (--layer): {', '.join(usable)}."
            raise file.error(None, f"{error}{hint if usable else ''}") from None


def _is_valid(node: _Node) -> bool:
    values = node["data"] if hasattr(node, "keys") else node
    step = max((1 << 22) // math.prod(values.shape[1:]), 1)
    parts = (values[first : first + step] for first in range(0, len(values), step))
    return all(((part >= 0) & np.isfinite(part)).all() for part in parts)


def _compressed(group: _Node, shape: Any, by_columns: bool) -> SparseInMemory:
    n, m = map(int, shape)
    check_matrix((n, m), group["data"].dtype)
    check_size("V", (n, m), len(group["data"]))
    arrays = group["indptr"][:], group["indices"], group["data"]
    return SparseInMemory(*arrays, (m, n) if by_columns else (n, m), by_columns)


def _anndata(root: _Node, name: str) -> Source:
    node = root[name]
    matrix: Matrix
    if hasattr(node, "keys"):
        kind = node.attrs.get("encoding-type", node.attrs.get("h5sparse_format"))
        shape = node.attrs.get("shape", node.attrs.get("h5sparse_shape"))
        matrix = _compressed(node, shape, by_columns="csc" in str(kind))
    else:
        check_matrix(node.shape, node.dtype)
        matrix = DenseInMemory(node, transposed=False)
    return Source(
        matrix, _index(root["obs"]), _index(root["raw/var" if name == "raw/X" else "var"])
    )


def _index(table: _Node) -> NDArray:
    if not hasattr(table, "keys"):  # a record array, before anndata 0.7
        return as_names(table[table.dtype.names[0]])
    return _column(table[table.attrs["_index"]])


def _column(node: _Node) -> NDArray:
    if not hasattr(node, "keys"):
        return as_names(node[:])
    if "codes" in node:
        return names_of_codes(_column(node["categories"]), node["codes"][:])
    return np.where(node["mask"][:], MISSING_NAME, as_names(node["values"][:]))


def _10x(file: File, root: _Node, genome: str | None) -> Source:
    """CSC of genes × cells is CSR of cells × genes."""
    groups = [name for name, node in root.items() if hasattr(node, "keys") and "barcodes" in node]
    if not groups:
        raise file.error(None, "an HDF5 file, but neither AnnData's nor 10x Genomics'.")
    if (genome is None and len(groups) > 1) or genome not in (None, *groups):
        raise file.error(None, f"choose a genome with layer= (--layer): {', '.join(groups)}.")
    group = root[genome or groups[0]]
    genes = group["features/name" if "features" in group else "gene_names"]
    matrix = _compressed(group, group["shape"][:][::-1], by_columns=False)
    return Source(matrix, as_names(group["barcodes"][:]), as_names(genes[:]))


class _Npy:
    """A .npy stream. A Fortran-ordered array is seen as its transpose. Never unpickles."""

    def __init__(self, stream: Any) -> None:
        version = npy.read_magic(stream)
        read_header = npy.read_array_header_1_0 if version == (1, 0) else npy.read_array_header_2_0
        shape, self.fortran, self.dtype = read_header(stream)
        self.shape, self.size = shape[::-1] if self.fortran else shape, math.prod(shape)
        self._stream, self._start = stream, stream.tell()

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, rows: slice) -> NDArray:
        first, stop, _ = rows.indices(len(self))
        row_bytes = math.prod(self.shape[1:]) * self.dtype.itemsize
        self._stream.seek(self._start + first * row_bytes)
        data = self._stream.read((stop - first) * row_bytes)
        return np.frombuffer(data, self.dtype).reshape(stop - first, *self.shape[1:])


def _copy_dense(array: Any, out: Assembly) -> None:
    check_matrix(array.shape, array.dtype)
    out.copy(Source(DenseInMemory.of_lines(array, transposed=array.fortran)))


def read_npy(file: File, out: Assembly, options: ReadOptions) -> None:
    with file.stored() as stream, _parsing(file, ".npy"):
        _copy_dense(_Npy(stream), out)


def read_npz(file: File, out: Assembly, options: ReadOptions) -> None:
    layer = options.layer
    with file.stored() as stream, _parsing(file, ".npz"), ExitStack() as stack:
        archive = stack.enter_context(zipfile.ZipFile(stream))
        arrays = {
            name.removesuffix(".npy"): _Npy(stack.enter_context(archive.open(name)))
            for name in archive.namelist()
        }
        if "format" not in arrays:
            names = [name for name, array in arrays.items() if len(array.shape) == 2]
            if (layer is None and len(names) != 1) or layer not in (None, *names):
                raise file.error(None, f"choose a 2-D array with layer= (--layer) from {names}.")
            _copy_dense(arrays[layer or names[0]], out)
            return
        (kind,) = as_names([npy.read_array(archive.open("format.npy")).item()])
        n, m = arrays["shape"][:].tolist()
        if kind in ("csr", "csc"):
            out.copy(Source(_compressed(arrays, (n, m), kind == "csc")))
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
