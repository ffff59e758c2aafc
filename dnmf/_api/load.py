"""Opening a stored result."""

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
    """A stored result, or the latest finished one in a series of runs."""
    return result_of(read_result(Location.of(path, storage_options), memory_limit))


def write_report(path: str, output: str, title: str | None = None, **arguments: Any) -> None:
    """Write the report on a stored result, or on the latest of a series. W stays in its store."""
    from dnmf._report.report import title_for

    options = arguments.get("storage_options")
    result = result_of(read_result(Location.of(path, options), None, streams_w=True))
    result.report(output, title=title or title_for(path, options), **arguments)
