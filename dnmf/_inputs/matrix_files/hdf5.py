"""HDF5 of any origin, which includes AnnData, NetCDF-4 and MATLAB 7.3; and older MATLAB files."""

import math
from functools import partial

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from dnmf._checks import optional
from dnmf._errors import BadEntryError
from dnmf._files.files import File
from dnmf._inputs.matrix_files import ten_x
from dnmf._inputs.matrix_files.assembly import Assembly, ReadOptions, check_size
from dnmf._inputs.matrix_files.binary import Node, check_loadable, choose_array, compressed, parsing
from dnmf._matrix.base import Matrix
from dnmf._matrix.in_memory import DenseInMemory, SparseInMemory
from dnmf._matrix.sliced import hdf5_matrix, scalar, unfolded
from dnmf._matrix.source import Source, check_matrix
from dnmf._store import metadata as tables_of_metadata
from dnmf._store.annotations import decoded_coordinate
from dnmf._store.arrays import MISSING_NAME, as_names, names_of_codes
from dnmf._store.labels import UNNAMED, Axis

_NOT_NUMBERS = {"char", "cell", "struct", "object", "function", "opaque", "unknown"}  # in MATLAB


def copy_layer(file: File, root: Node, out: Assembly, layer: str | None) -> None:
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
        raise file.error(
            None, f"{error}{hint if usable else ''}", setting="layer" if usable else None
        ) from None


def _is_valid(node: Node) -> bool:
    values = node["data"] if hasattr(node, "keys") else node
    step = max((1 << 22) // math.prod(values.shape[1:]), 1)
    parts = (values[first : first + step] for first in range(0, len(values), step))
    return all(((part >= 0) & np.isfinite(part)).all() for part in parts)


def _anndata(root: Node, name: str) -> Source:
    node = root[name]
    matrix: Matrix
    if hasattr(node, "keys"):
        kind = node.attrs.get("encoding-type", node.attrs.get("h5sparse_format"))
        shape = node.attrs.get("shape", node.attrs.get("h5sparse_shape"))
        matrix = compressed(node, shape, by_columns="csc" in str(kind))
    else:
        check_matrix(node.shape, node.dtype)
        matrix = DenseInMemory(node, transposed=False)
    tables = (root["obs"], root["raw/var" if name == "raw/X" else "var"])
    metadata = tuple(partial(tables_of_metadata.read_hdf5, table) for table in tables)
    return Source(matrix, _index(tables[0]), _index(tables[1]), metadata=metadata)


def _index(table: Node) -> NDArray:
    if not hasattr(table, "keys"):  # a record array, before anndata 0.7
        return as_names(table[table.dtype.names[0]])
    return _column(table[table.attrs["_index"]])


def _column(node: Node) -> NDArray:
    if not hasattr(node, "keys"):
        return as_names(node[:])
    if "codes" in node:
        return names_of_codes(_column(node["categories"]), node["codes"][:])
    return np.where(node["mask"][:], MISSING_NAME, as_names(node["values"][:]))


def read_hdf5(file: File, out: Assembly, options: ReadOptions) -> None:
    h5py = optional("h5py", "formats")
    if file.head().startswith(b"CDF"):
        raise file.error(None, "NetCDF-3. Open it with xarray, or rewrite it with `nccopy -4`.")
    with file.seekable() as stream, parsing(file, "HDF5"), h5py.File(stream, "r") as root:
        if "obs" in root and "var" in root:
            copy_layer(file, root, out, options.layer)
        elif ten_x.groups_in(root):
            ten_x.copy_group(file, root, out, options.layer)
        else:
            shapes = _shapes(root)
            name = choose_array(file, shapes, options.layer)
            *rows, columns = shapes[name]
            entries = root[name]["data"] if hasattr(root[name], "keys") else root[name]
            check_size(file, (math.prod(rows), columns), entries.size)
            out.copy(_source(root[name]))


def _shapes(root: Node) -> dict[str, tuple[int, ...]]:
    shapes: dict[str, tuple[int, ...]] = {}
    of_coordinates: set[str] = set()  # CF's cell bounds and auxiliary coordinates

    def visit(name: str, node: Node) -> None:
        kind = _text(node.attrs.get("MATLAB_class", ""))
        for key in ("bounds", "coordinates"):
            of_coordinates.update(_text(node.attrs.get(key, "")).split())
        if name.startswith("#") or kind in _NOT_NUMBERS:
            return
        if "MATLAB_sparse" in node.attrs and "data" in node:
            shapes[name] = int(node.attrs["MATLAB_sparse"]), len(node["jc"]) - 1
        elif not hasattr(node, "keys") and node.shape and node.dtype.kind in "biuf":
            shapes[name] = node.shape[:: -1 if kind else 1]

    root.visititems(visit)
    return {name: shape for name, shape in shapes.items() if name not in of_coordinates}


def _text(value: object) -> str:
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)


def _source(node: Node) -> Source:
    if "MATLAB_sparse" in node.attrs:
        parts = {"indptr": node["jc"], "indices": node["ir"], "data": node["data"]}
        shape = node.attrs["MATLAB_sparse"], len(node["jc"]) - 1
        return Source(compressed(parts, shape, by_columns=True))
    reverse = "MATLAB_class" in node.attrs
    matrix = hdf5_matrix(node, reverse)
    rows = _axis(node, 0)
    columns = _axis(node, node.ndim - 1)
    return Source.labelled(matrix, rows, columns, node.shape[:: -1 if reverse else 1])


def _axis(node: Node, axis: int) -> Axis:
    """The labels of an axis from its dimension scale, which is how NetCDF-4 keeps a coordinate."""
    for scale in node.dims[axis].values():
        is_stand_in = "not a netCDF variable" in _text(scale.attrs.get("NAME", ""))
        if scale.shape == (node.shape[axis],) and not is_stand_in:
            attributes = {name: scalar(value) for name, value in scale.attrs.items()}
            return decoded_coordinate(scale.name.rpartition("/")[2], scale[:], attributes)
    return UNNAMED


def read_matlab(file: File, out: Assembly, options: ReadOptions) -> None:
    from scipy.io import matlab

    if file.head()[512:516] == b"\x89HDF" or file.head().startswith(b"\x89HDF"):
        read_hdf5(file, out, options)
        return
    with file.seekable() as stream, parsing(file, "MATLAB", matlab.MatReadError, TypeError):
        found = {n: (shape, k) for n, shape, k in matlab.whosmat(stream) if k not in _NOT_NUMBERS}
        name = choose_array(file, {n: shape for n, (shape, _) in found.items()}, options.layer)
        shape, kind = found[name]
        itemsize = 8 if kind == "double" else 4
        stored = file.ask(lambda system, path: system.size(path))
        nbytes = 4 * stored if kind == "sparse" else math.prod(shape) * itemsize
        check_loadable(file, nbytes, out, "Raise it, or save the file with -v7.3")
        stream.seek(0)
        V = matlab.loadmat(stream, variable_names=[name])[name]
    V = unfolded(V)
    check_matrix(V.shape, V.dtype)
    matrix = SparseInMemory.of(V) if sp.issparse(V) else DenseInMemory(V)
    out.copy(Source.labelled(matrix, UNNAMED, UNNAMED, shape))
