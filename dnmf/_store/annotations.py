"""The row and column names that AnnData and xarray keep beside a matrix."""

import importlib.util
from collections.abc import Mapping
from typing import Any

import numpy as np
import zarr
from numpy.typing import NDArray

from dnmf._store.arrays import MISSING_NAME, StoredArray, as_names, manifest_of, names_of_codes
from dnmf._store.labels import UNNAMED, Axis, Labels
from dnmf._store.location import Location, Node
from dnmf._store.names import open_names
from dnmf._types import Json, Names

# The groups in which a matrix may lie, and the tables that name its rows and columns.
_TABLES = {
    "": ("obs", "var"),
    "raw": ("obs", "raw/var"),
    "layers": ("obs", "var"),
    "obsm": ("obs", None),
    "varm": ("var", None),
    "obsp": ("obs", "obs"),
    "varp": ("var", "var"),
}


def names_around(
    matrix: Location, node: Node, shape: tuple[int, int]
) -> tuple[Location | None, Axis, Axis]:
    """The AnnData store that holds `matrix`, if any, and the names of its rows and columns."""
    parent, name = matrix.split()
    if parent is None:
        return None, UNNAMED, UNNAMED
    if dimensions := dimensions_of(node):
        rows = _coordinate(parent, dimensions[0], shape[0]) if len(dimensions) == 2 else UNNAMED
        columns = _coordinate(parent, dimensions[-1], shape[1])
        if rows[0] is not None or columns[0] is not None:
            return None, rows, columns
    grandparent, group = parent.split()
    candidates = [(parent, "")] * (name == "X")
    if grandparent and group in _TABLES and (group != "raw" or name == "X"):
        candidates.append((grandparent, group))
    for root, kind in candidates:
        found = root.find()
        if isinstance(found, zarr.Group) and (root / "obs").find() is not None:
            manifest = manifest_of(found, root) or {}
            rows, columns = (
                axis_in_table(root, table, size, manifest) if table else UNNAMED
                for table, size in zip(_TABLES[kind], shape, strict=True)
            )
            return root, rows, columns
    return None, UNNAMED, UNNAMED


def axis_in_table(root: Location, table: str, size: int, manifest: Json) -> Axis:
    """The names and labels in a table. Plain names are not read yet."""
    names = None if table in manifest.get("unnamed", []) else _index(root / table, size)
    return names, Labels.read(manifest.get(f"{table}_labels"), root / table / "_values")


def dimensions_of(node: Node) -> Any:
    """The names of an array's dimensions, as xarray records them in either format of Zarr."""
    if not isinstance(node, zarr.Array):
        return None
    names: Any = getattr(node.metadata, "dimension_names", None)
    names = names or node.attrs.get("_ARRAY_DIMENSIONS")
    return names if isinstance(names, list | tuple) and len(names) == node.ndim else None


def _coordinate(group: Location, dimension: object, size: int) -> Axis:
    if not isinstance(dimension, str) or "/" in dimension or not dimension.strip("."):
        return UNNAMED
    node = (group / dimension).find()
    if not isinstance(node, zarr.Array) or node.shape != (size,):
        return UNNAMED
    if node.dtype.kind not in "iuf":
        return open_names(group / dimension), None
    return decoded_coordinate(dimension, StoredArray(group / dimension)[:], node.attrs)


def decoded_coordinate(dimension: str, values: NDArray, attributes: Mapping[str, Any]) -> Axis:
    """A coordinate's labels. xarray decodes them, since it knows how it stores times."""
    if values.dtype.kind not in "iuf" or not importlib.util.find_spec("xarray"):
        return as_names(values), None
    import xarray

    coding = {
        name: value.decode() if isinstance(value := attributes[name], bytes) else value
        for name in attributes.keys() & {"units", "calendar", "scale_factor", "add_offset"}
    }
    coded = xarray.Dataset(coords={dimension: (dimension, values, coding)})
    index = xarray.decode_cf(coded).indexes[dimension]
    return as_names(index), Labels.of(index)


def _index(table: Location, size: int) -> Names:
    group = table.find()
    if not isinstance(group, zarr.Group) or "_index" not in group.attrs:
        return None
    names = _column(table / str(group.attrs["_index"]))
    return names if names is not None and len(names) == size else None


def _column(location: Location) -> Names:
    node = location.find()
    if not isinstance(node, zarr.Group):
        return None if node is None else open_names(location)
    if "codes" in node:
        categories = np.asarray(_column(location / "categories"))
        return names_of_codes(categories, StoredArray(location / "codes")[:])
    names = open_names(location / "values")
    if "mask" in node and (mask := StoredArray(location / "mask")[:]).any():
        return np.where(mask, MISSING_NAME, np.asarray(names))
    return names
