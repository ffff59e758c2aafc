"""The row and column names that an AnnData store keeps beside a matrix."""

from typing import Any

import zarr

from dnmf._store.arrays import manifest_of, read_names
from dnmf._store.location import Location

# Where a matrix may lie in the store, and the tables that name its rows and columns.
_TABLES = {
    "X": ("obs", "var"),
    "raw/X": ("obs", "raw/var"),
    "layers": ("obs", "var"),
    "obsm": ("obs", None),
    "varm": ("var", None),
    "obsp": ("obs", "obs"),
    "varp": ("var", "var"),
}


def names_around(matrix: Location, shape: tuple[int, int]) -> tuple[Location | None, Any, Any]:
    """The AnnData store that holds `matrix`, if any, with the names of its rows and columns."""
    *_, group, name = ["", *repr(matrix).split("/")]
    kind = group if group in _TABLES else "raw/X" if (group, name) == ("raw", "X") else name
    if kind not in _TABLES:
        return None, None, None
    root = matrix.parent
    root = root.parent if root and kind != "X" else root
    node = root.find() if root else None
    if root is None or node is None or (root / "obs").find() is None:
        return None, None, None
    unnamed = (manifest_of(node, root) or {}).get("unnamed", [])
    rows, columns = (
        None if table is None or table in unnamed else _index(root / table, size)
        for table, size in zip(_TABLES[kind], shape, strict=True)
    )
    return root, rows, columns


def _index(table: Location, size: int) -> Any:
    group = table.find()
    if not isinstance(group, zarr.Group) or "_index" not in group.attrs:
        return None
    index = table / str(group.attrs["_index"])
    node = index.find()
    if isinstance(node, zarr.Group) and "codes" in node:
        return read_names(index / "categories")[node["codes"][:]]  # type: ignore[index]
    if node is None:
        return None
    names = read_names(index / "values" if isinstance(node, zarr.Group) else index)
    return names if len(names) == size else None
