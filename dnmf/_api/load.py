"""Opening a stored result: for the user, or only to write its report."""

import os
from typing import Any

from dnmf._api.result import Result, result_of
from dnmf._results.record import read_result
from dnmf._store.location import Location
from dnmf._store.paths import Options
from dnmf._types import MemoryLimit


def load(
    path: str | os.PathLike[str],
    *,
    memory_limit: MemoryLimit = None,
    storage_options: Options = None,
) -> Result:
    """Open a stored result.

    Parameters
    ----------
    path
        The `output` of a fit, a path given to `Result.save`, or a series of runs. Of a series, the
        latest finished run is opened.
    memory_limit
        A factor that would take over half of this stays in the store, as a Dask array.
    storage_options
        For fsspec, where `path` is a URL.

    Returns
    -------
    Result

    Examples
    --------
    >>> import numpy as np, dnmf
    >>> fitted = dnmf.fit(np.eye(4), 2, output="result.zarr")
    >>> np.array_equal(dnmf.load("result.zarr").H, fitted.H)
    True
    """
    return result_of(read_result(Location.of(path, storage_options), memory_limit))


def open_result(
    path: str, memory_limit: MemoryLimit = None, storage_options: Options = None
) -> Result:
    """A stored result whose rows stay in their store, for a caller that may not need them."""
    location = Location.of(path, storage_options)
    return result_of(read_result(location, memory_limit, leaves_rows=True))


def report_on_stored(path: str, output: str, title: str | None = None, **arguments: Any) -> None:
    """Write the report on a stored result, or on the latest of a series. W stays in its store."""
    from dnmf._report.report import title_for

    options = arguments.get("storage_options")
    result = open_result(path, arguments.get("memory_limit"), options)
    result.report(output, title=title or title_for(path, options), **arguments)
