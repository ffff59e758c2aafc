"""A result's factors as pandas frames, or as an xarray Dataset."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from dnmf._checks import optional
from dnmf._results.record import Factorization
from dnmf._store.labels import pandas_index
from dnmf._store.lazy import for_the_user


def component_index(ids: NDArray) -> Any:
    is_count = np.array_equal(ids, np.arange(len(ids)))
    return optional("pandas", "tables").Index(
        range(len(ids)) if is_count else ids, name="component"
    )


def _indexes(result: Factorization) -> list[Any]:
    """The pandas indexes of the rows and of the columns. None stands for a plain count."""
    names = result.row_names, result.column_names
    return list(map(pandas_index, names, result.labels, result.shape))


def frames(result: Factorization) -> tuple[Any, Any]:
    pd = optional("pandas", "tables")
    rows, columns = _indexes(result)
    components = component_index(result.ids)
    return (
        pd.DataFrame(np.asarray(result.W), index=rows, columns=components),
        pd.DataFrame(np.asarray(result.H), index=components, columns=columns),
    )


def dataset(result: Factorization) -> Any:
    variables = {
        "W": (("row", "component"), for_the_user(result.W)),
        "H": (("component", "column"), for_the_user(result.H)),
        "weight": (("component",), result.weights),
    }
    if result.stability is not None:
        variables["stability"] = (("component",), result.stability)
    found = optional("xarray", "tables").Dataset(variables, {"component": result.ids})
    for dimension, index in zip(("row", "column"), _indexes(result), strict=True):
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
