"""The arrays of a result."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dnmf._store.arrays import CHUNK_BYTES, StoredArray, create_array, write_names
from dnmf._store.location import Location
from dnmf._types import Names


def create_factors(
    group: Location, shape: tuple[int, int], r: int, dtype: np.dtype
) -> tuple[StoredArray, StoredArray]:
    (n, m), step = shape, max(CHUNK_BYTES // (r * dtype.itemsize), 1)
    return (
        create_array(group / "W", (n, r), (min(step, n), r), dtype, ("row", "component")),
        create_array(group / "H", (r, m), (r, min(step, m)), dtype, ("component", "column")),
    )


def write_labels(group: Location, row_names: Names, column_names: Names) -> list[str]:
    """Named as their dimensions, which makes them coordinates for xarray."""
    both = {"row": row_names, "column": column_names}
    present = {name: names for name, names in both.items() if names is not None}
    for name, names in present.items():
        write_names(group / name, names, dimension=name)
    return list(present)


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
