"""The arrays of a result."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dnmf._errors import InputError
from dnmf._store.arrays import CHUNK_BYTES, StoredArray, create_array, manifest_of, write_vector
from dnmf._store.labels import BothLabels, Labels
from dnmf._store.location import Location
from dnmf._store.names import read_names, write_names
from dnmf._store.preparation import Preparation
from dnmf._store.vectorizer import Vectorizer
from dnmf._types import Array, Json, Names

_SIDES = "row", "column"


def locate(location: Location) -> tuple[Location, Json]:
    """The group and the summary of a stored result, or of the latest of a series."""
    node = location.find()
    manifest = {} if node is None else manifest_of(node, location) or {}
    if manifest.get("kind") == "series" and manifest["finished"]:
        return locate(location / manifest["finished"][-1])
    if manifest.get("kind") not in ("result", "series"):
        problem = "does not exist, or is no Zarr store" if node is None else "is not a dnmf result"
        raise InputError(f"{location} {problem}. Give the `output` of a fit.")
    if not (summary := manifest.get("result")):
        raise InputError(
            f"{location} holds no finished result yet. Run its fit again to resume it."
        )
    return location / summary["path"], summary


def root_of(group: Location, summary: Json) -> Location:
    """The result that `locate` found this group in."""
    return replace(group, path=group.path.removesuffix(summary["path"]).strip("/"))


def read_factor(location: Location, most_bytes: int) -> Array:
    """A NumPy array, or a Dask array if it is larger than that."""
    X = StoredArray(location)
    return X[:, :] if np.prod(X.shape) * X.dtype.itemsize <= most_bytes else X.lazy()


def create_factors(
    group: Location, shape: tuple[int, int], r: int, dtype: np.dtype
) -> tuple[StoredArray, StoredArray]:
    n, m = shape
    step = max(CHUNK_BYTES // (r * dtype.itemsize), 1)
    return (
        create_array(group / "W", (n, r), (min(step, n), r), dtype, ("row", "component")),
        create_array(group / "H", (r, m), (r, min(step, m)), dtype, ("component", "column")),
    )


def write_labels(group: Location, rows: Names, columns: Names, labels: BothLabels) -> Json:
    """Write the names and their types. Each is called as its dimension, for xarray to find."""
    written: Json = {"names": []}
    for side, names, typed in zip(_SIDES, (rows, columns), labels, strict=True):
        if names is not None:
            write_names(group / side, names, dimension=side)
            written["names"].append(side)
        if typed:
            written[f"{side}_labels"] = typed.write(group / f"{side}_values", side)
    return written


def read_side_names(group: Location, summary: Json, side: str) -> Names:
    return read_names(group / side) if side in summary["names"] else None


def read_labels(group: Location, summary: Json) -> tuple[Names, Names, BothLabels]:
    rows, columns = (read_side_names(group, summary, side) for side in _SIDES)
    down, across = (Labels.read(summary.get(f"{n}_labels"), group / f"{n}_values") for n in _SIDES)
    return rows, columns, (down, across)


def write_vectorizer(group: Location, vectorizer: Vectorizer | None) -> Json:
    if vectorizer is None:
        return {}
    write_vector(group / "idf", vectorizer.idf, "column")
    return {"vectorizer": vectorizer.recipe}


def write_preparation(group: Location, preparation: Preparation | None) -> Json:
    return preparation.write(group) if preparation else {}


def write_history(location: Location, records: Sequence[Any]) -> None:
    table = np.array([list(record.values()) for record in records], float).reshape(-1, 4)
    array = create_array(location, table.shape, table.shape, float, ("record", "field"))
    array[...] = table


def read_history(location: Location) -> NDArray:
    return StoredArray(location)[...]


def write_cosines(group: Location, cosines: NDArray | None) -> None:
    if cosines is not None:
        dimensions = "found", "other_found"
        array = create_array(group / "cosines", cosines.shape, cosines.shape, "f4", dimensions)
        array[...] = cosines
