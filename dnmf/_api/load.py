"""A stored result."""

import os

from dnmf._api.assembly import assemble
from dnmf._api.result import Result
from dnmf._run.results import read_outcome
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
    return assemble(read_outcome(Location.of(path, storage_options), memory_limit))
