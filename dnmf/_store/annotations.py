"""The row and column names that AnnData and xarray keep beside a matrix."""

import importlib.util
from typing import Any

import numpy as np
import zarr

from dnmf._store.arrays import (
    MISSING_NAME,
    StoredArray,
    as_names,
    manifest_of,
    names_of_codes,
    read_names,
)
from dnmf._store.location import Location, Node
from dnmf._types import Names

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
) -> tuple[Location | None, Names, Names]:
    """The AnnData store that holds `matrix`, if any, and the names of its rows and columns."""
    parent, name = matrix.split()
    if parent is None:
        return None, None, None
    if dimensions := dimensions_of(node):
        rows, columns = (_coordinate(parent, *each) for each in zip(dimensions, shape, strict=True))
        if rows is not None or columns is not None:
            return None, rows, columns
    grandparent, group = parent.split()
    candidates = [(parent, "")] * (name == "X")
    if grandparent and group in _TABLES and (group != "raw" or name == "X"):
        candidates.append((grandparent, group))
    for root, kind in candidates:
        if isinstance(found := root.find(), zarr.Group) and (root / "obs").find() is not None:
            unnamed = (manifest_of(found, root) or {}).get("unnamed", [])
            rows, columns = (
                None if table is None or table in unnamed else _index(root / table, size)
                for table, size in zip(_TABLES[kind], shape, strict=True)
            )
            return root, rows, columns
    return None, None, None


def dimensions_of(node: Node) -> Any:
    """As xarray records them, in either format of Zarr."""
    if not isinstance(node, zarr.Array):
        return None
    names: Any = getattr(node.metadata, "dimension_names", None)
    names = names or node.attrs.get("_ARRAY_DIMENSIONS")
    return names if isinstance(names, list | tuple) and len(names) == node.ndim else None


def _coordinate(group: Location, dimension: object, size: int) -> Names:
    if not isinstance(dimension, str) or "/" in dimension or not dimension.strip("."):
        return None
    node = (group / dimension).find()
    if not isinstance(node, zarr.Array) or node.shape != (size,):
        return None
    if node.dtype.kind in "iuf" and importlib.util.find_spec("xarray"):
        import xarray  # which knows how times and packed numbers are encoded

        coding = node.attrs.keys() & {"units", "calendar", "scale_factor", "add_offset"}
        variable = dimension, StoredArray(group / dimension)[:], {k: node.attrs[k] for k in coding}
        decoded = xarray.decode_cf(xarray.Dataset(coords={dimension: variable}))
        return as_names(decoded.indexes[dimension])
    return read_names(group / dimension)


def _index(table: Location, size: int) -> Names:
    group = table.find()
    if not isinstance(group, zarr.Group) or "_index" not in group.attrs:
        return None
    names = _column(table / str(group.attrs["_index"]))
    return names if names is not None and len(names) == size else None


def _column(location: Location) -> Names:
    node = location.find()
    if not isinstance(node, zarr.Group):
        return None if node is None else read_names(location)
    if "codes" in node:
        categories = np.asarray(_column(location / "categories"))
        return names_of_codes(categories, StoredArray(location / "codes")[:])
    names = read_names(location / "values")
    if "mask" in node and (mask := StoredArray(location / "mask")[:]).any():
        return np.where(mask, MISSING_NAME, np.asarray(names))
    return names
