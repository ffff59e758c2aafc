"""AnnData's HDF5 files."""

import math
from functools import partial

import numpy as np
from numpy.typing import NDArray

from dnmf._errors import BadEntryError
from dnmf._ingest.files import File
from dnmf._ingest.matrices.assembly import Assembly
from dnmf._ingest.matrices.binary import Node, compressed
from dnmf._matrix.base import Matrix
from dnmf._matrix.in_memory import DenseInMemory
from dnmf._matrix.source import Source, check_matrix
from dnmf._store.arrays import MISSING_NAME, as_names, names_of_codes
from dnmf._store.metadata import read_hdf5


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
    metadata = tuple(partial(read_hdf5, table) for table in tables)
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
