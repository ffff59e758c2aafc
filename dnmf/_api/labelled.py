"""A result's factors as pandas frames, or as an xarray Dataset.

An index of None stands for a plain count.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from dnmf._checks import optional
from dnmf._types import Array


def component_index(ids: NDArray) -> Any:
    is_count = np.array_equal(ids, np.arange(len(ids)))
    return optional("pandas", "tables").Index(
        range(len(ids)) if is_count else ids, name="component"
    )


def frames(W: Array, H: Array, ids: NDArray, rows: Any, columns: Any) -> tuple[Any, Any]:
    pd = optional("pandas", "tables")
    components = component_index(ids)
    return (
        pd.DataFrame(np.asarray(W), index=rows, columns=components),
        pd.DataFrame(np.asarray(H), index=components, columns=columns),
    )


def dataset(
    W: Array,
    H: Array,
    ids: NDArray,
    of_components: dict[str, NDArray | None],
    rows: Any,
    columns: Any,
) -> Any:
    variables = {name: ("component", x) for name, x in of_components.items() if x is not None}
    found = optional("xarray", "tables").Dataset(
        {"W": (("row", "component"), W), "H": (("component", "column"), H), **variables},
        {"component": ids},
    )
    for dimension, index in (("row", rows), ("column", columns)):
        found = found if index is None else _with_index(found, dimension, index)
    return found


def _with_index(dataset: Any, dimension: str, index: Any) -> Any:
    """Add an index to a Dataset. Its own name becomes one more coordinate of the dimension."""
    taken = {"row", "column", *dataset.variables}
    if hasattr(index, "levels"):
        titles = [
            f"{dimension}_level_{k}" if name is None or name in taken else name
            for k, name in enumerate(index.names)
        ]
        coordinates = optional("xarray", "tables").Coordinates
        return dataset.assign_coords(
            coordinates.from_pandas_multiindex(index.set_names(titles), dimension)
        )
    titles = [dimension] + [index.name] * (index.name not in (None, *taken))
    return dataset.assign_coords(dict.fromkeys(titles, (dimension, index.rename(dimension))))
