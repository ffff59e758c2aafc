"""Opening the arguments that hold data: V, its weights and the known components."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from dnmf._engine.resources import Resources
from dnmf._ingest.matrices.assembly import Allowed
from dnmf._matrix.source import Source
from dnmf._session.components import known_components
from dnmf._session.model import Model
from dnmf._session.weights import Opener, with_weights
from dnmf._sources.readers import open_source
from dnmf._store.paths import Options


@dataclass(frozen=True)
class Inputs:
    """The data of a call, as the user gave it."""

    V: object
    entry_weights: Any = None
    fixed: Any = None
    dtype: DTypeLike | None = None
    storage_options: Options = None


@contextmanager
def opener(storage_options: Options, resources: Resources) -> Iterator[Opener]:
    """Give a function that opens matrices. They stay open until this context ends."""
    with ExitStack() as stack:

        def opened(V: object, allowed: Allowed | None = None) -> Source:
            return stack.enter_context(
                open_source(V, storage_options, resources.memory_limit, allowed, resources.client)
            )

        yield opened


@contextmanager
def open_inputs(
    inputs: Inputs, model: Model, r: int, resources: Resources
) -> Iterator[tuple[Source, Model]]:
    """Give V with its weights, and the model with its dtype and its known components."""
    with opener(inputs.storage_options, resources) as opened:
        V = opened(inputs.V, Allowed(model.missing, model.allow_negative))
        V, model = with_weights(V, model, inputs.entry_weights, opened)
        dtype = V.working_dtype(inputs.dtype)
        if inputs.fixed is not None:
            known = known_components(inputs.fixed, V, r, opened)
            with np.errstate(over="ignore"):
                if inputs.dtype is None and (known.astype(dtype) != known).any():
                    dtype = known.dtype  # so that they keep their bits
            model = replace(model, fixed=np.ascontiguousarray(known, dtype))
        yield V, replace(model, dtype=dtype)
