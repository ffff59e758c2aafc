"""The first pass over V, which refuses what cannot be factorized."""

from functools import partial
from typing import Any

import numpy as np

from dnmf._data.opening import Named, matrices_in, open_any, open_location
from dnmf._engine.engine import Engine
from dnmf._engine.opening import Execution, open_engine
from dnmf._engine.plan import Demand
from dnmf._errors import AllZeroError, BadEntryError, InputError
from dnmf._loop.state import Survey
from dnmf._visits import Routine, Scan, Sums

# Products reach ‖V‖^1.5, and the sums of their squares must fit float64.
_RANGES = {"float32": (1e-20, 1e24), "float64": (1e-90, 1e90)}


def _survey_block(digest: bool, block: Any) -> Sums:
    return block.survey(digest)


def _scan(digest: bool) -> Routine[Sums]:
    ((_, sums),) = yield [Scan(partial(_survey_block, digest))]
    return sums


def survey(engine: Engine, V: Named, digest: bool = False, may_be_zero: bool = False) -> Survey:
    try:
        sums = engine.run(_scan(digest))
    except BadEntryError as error:
        raise InputError(f"{error}{_other_layers(V)}") from None
    norm, (low, high) = np.sqrt(sums["squares"]), _RANGES[engine.dtype.name]
    if not sums["nonzeros"] and not may_be_zero:
        raise AllZeroError("V is all zero, so there is nothing to factorize. Check the input.")
    if sums["nonzeros"] and not low < norm < high:
        remedy = 'pass dtype="float64"' if engine.dtype == np.float32 else "change its unit"
        raise InputError(f"V's norm, {norm:.3g}, is beyond {engine.dtype}. Rescale V, or {remedy}.")
    return Survey(V.shape, sums["total"], sums["squares"], sums["nonzeros"], sums["digest"] % 2**64)


def _other_layers(V: Named) -> str:
    if V.anndata is None:
        usable = [name for name, layer in V.layers.items() if is_valid(open_any(layer))]
        return f" These would work: {', '.join(usable)}." if usable else ""
    layers = [f"{up}/{name}" for up in ("layers", "raw") for name in matrices_in(V.anndata / up)]
    usable = [name for name in layers if is_valid(open_location(V.anndata / name))]
    if not usable:
        return ""
    return f" These would work: {', '.join(usable)}; as in {V.anndata / usable[0]}."


def is_valid(V: Named) -> bool:
    dtype = V.working_dtype()
    try:
        with open_engine(V.matrix, dtype, Demand(1, 1, dtype.itemsize), Execution()) as engine:
            return bool(engine.run(_scan(digest=False))["nonzeros"])
    except InputError:
        return False
