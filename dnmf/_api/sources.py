"""V as the public functions take it: anything that opens, or a file to convert first."""

import logging
import os
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

from dnmf._api.ranking import in_memory
from dnmf._data.opening import Named, open_any
from dnmf._ingest.formats import is_matrix_file
from dnmf._store.paths import Options, redact

log = logging.getLogger("dnmf")


@contextmanager
def opened(V: Any, options: Options, memory_limit: Any) -> Iterator[Named]:
    if not (isinstance(V, str | os.PathLike) and is_matrix_file(os.fspath(V))):
        yield open_any(V, options)
        return
    from dnmf._ingest.convert import convert

    with tempfile.TemporaryDirectory(prefix="dnmf-") as folder:
        log.warning(
            "Converting %s to a temporary Zarr store. `dnmf convert` makes one to keep.",
            redact(os.fspath(V), options),
        )
        target = os.path.join(folder, "V.zarr")
        convert(V, target, memory_limit=memory_limit, storage_options=options, progress=False)
        matrix = open_any(target)
        rows, columns = (  # names must outlast the folder
            None if names is None else in_memory(names)
            for names in (matrix.row_names, matrix.column_names)
        )
        yield replace(matrix, row_names=rows, column_names=columns)
