"""From V and the arguments that say what its entries mean, to a matrix and settings."""

from contextlib import ExitStack
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from dnmf._engine.execution import Execution
from dnmf._ingest.matrices.assembly import Allowed
from dnmf._matrix.source import Source
from dnmf._run.known import known_components
from dnmf._run.observations import Opener, observe
from dnmf._run.settings import Settings
from dnmf._sources.readers import open_source
from dnmf._store.paths import Options
from dnmf._types import Json


def opener(stack: ExitStack, options: Options, execution: Execution) -> Opener:
    """What it opens stays open with the stack."""

    def opened(V: Any, allowed: Allowed | None = None) -> Source:
        return stack.enter_context(
            open_source(V, options, execution.memory_limit, allowed, execution.client)
        )

    return opened


def pose(
    V: Any, r: int, settings: Settings, given: Json, dtype: DTypeLike | None, opened: Opener
) -> tuple[Source, Settings, np.dtype]:
    source = opened(V, Allowed(settings.missing, settings.allow_negative))
    source, settings = observe(source, settings, given.get("entry_weights"), opened)
    working = source.working_dtype(dtype)
    if given.get("fixed") is not None:
        known = known_components(given["fixed"], source, r, opened)
        with np.errstate(over="ignore"):
            if dtype is None and (known.astype(working) != known).any():
                working = known.dtype  # so that they keep their bits
        settings = replace(settings, fixed=np.ascontiguousarray(known, working))
    return source, settings, working
