"""HDF5 of any origin, which includes NetCDF-4 and MATLAB 7.3; and MATLAB's older files."""

import math

import scipy.sparse as sp

from dnmf._checks import optional
from dnmf._ingest.files import File
from dnmf._ingest.matrices import h5ad, ten_x
from dnmf._ingest.matrices.assembly import Assembly, ReadOptions, check_size
from dnmf._ingest.matrices.binary import Node, check_loadable, choose_array, compressed, parsing
from dnmf._matrix.in_memory import DenseInMemory, SparseInMemory
from dnmf._matrix.netcdf import hdf5_matrix, scalar
from dnmf._matrix.sliced import unfolded
from dnmf._matrix.source import Source, check_matrix
from dnmf._store.annotations import decoded_coordinate
from dnmf._store.labels import UNNAMED, Axis

_NOT_NUMBERS = {"char", "cell", "struct", "object", "function", "opaque", "unknown"}  # in MATLAB


def read_hdf5(file: File, out: Assembly, options: ReadOptions) -> None:
    h5py = optional("h5py", "formats")
    if file.head().startswith(b"CDF"):
        raise file.error(None, "NetCDF-3. Open it with xarray, or rewrite it with `nccopy -4`.")
    with file.seekable() as stream, parsing(file, "HDF5"), h5py.File(stream, "r") as root:
        if "obs" in root and "var" in root:
            h5ad.copy_layer(file, root, out, options.layer)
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
