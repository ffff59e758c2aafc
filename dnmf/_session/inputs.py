"""Opening the arguments that hold data: V, its weights and the known components."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from dnmf._engine.resources import Resources
from dnmf._ingest.matrices.assembly import Allowed
from dnmf._matrix.alignment import LabelledAxis, align
from dnmf._matrix.source import Source
from dnmf._session.components import HasComponents, ids_of, known_components
from dnmf._session.model import Model
from dnmf._session.orientation import by_rows_if_cheap
from dnmf._session.weights import Opener, with_weights
from dnmf._sources.objects import is_instance
from dnmf._sources.readers import open_source
from dnmf._store.arrays import as_names
from dnmf._store.paths import Options


@dataclass(frozen=True)
class Inputs:
    """The data of a call, as the user gave it."""

    V: object
    entry_weights: Any = None
    fixed: Any = None
    dtype: DTypeLike | None = None
    storage_options: Options = None

    def weights_along_v(self) -> Any:
        """`entry_weights`, with an xarray's dimensions and a cube's pixels in the order of V's."""
        V: Any = self.V
        weights = self.entry_weights
        are_xarrays = all(is_instance(each, "xarray", "DataArray") for each in (V, weights))
        if not are_xarrays or set(V.dims) != set(weights.dims):
            return weights
        weights = weights.transpose(*V.dims)
        for dimension in V.dims[:2] if V.ndim == 3 else ():
            if dimension in V.indexes and dimension in weights.indexes:
                wanted, given = (
                    LabelledAxis(
                        owner, "row", each.sizes[dimension], as_names(each.indexes[dimension])
                    )
                    for owner, each in (("V", V), ("entry_weights", weights))
                )
                positions = align(wanted, given, needs_all=True)
                weights = weights if positions is None else weights.isel({dimension: positions})
        return weights


@contextmanager
def opener(storage_options: Options, resources: Resources) -> Iterator[Opener]:
    """Give a function that opens matrices. They stay open until this context ends."""
    with ExitStack() as stack:

        def opened(V: object, allowed: Allowed | None = None) -> Source:
            return stack.enter_context(open_source(V, storage_options, resources, allowed))

        yield opened


@contextmanager
def open_inputs(
    inputs: Inputs, model: Model, r: int, resources: Resources
) -> Iterator[tuple[Source, Model]]:
    """Give V with its weights, and the model with its dtype and its known components."""
    with opener(inputs.storage_options, resources) as opened:
        V = opened(inputs.V, Allowed(model.missing, model.allow_negative))
        V, model = with_weights(V, model, inputs.weights_along_v(), opened)
        dtype = V.working_dtype(inputs.dtype)
        if inputs.fixed is not None:
            known = known_components(inputs.fixed, V, r, opened)
            with np.errstate(over="ignore"):
                if inputs.dtype is None and (known.astype(dtype) != known).any():
                    dtype = known.dtype  # so that they keep their bits
            ids = ids_of(inputs.fixed) if isinstance(inputs.fixed, HasComponents) else None
            model = replace(model, fixed=np.ascontiguousarray(known, dtype), fixed_ids=ids)
        if model.fixes_all(r) and not model.loss.is_least_squares:
            V = replace(V, matrix=by_rows_if_cheap(V.matrix, r, resources))
        yield V, replace(model, dtype=dtype)
