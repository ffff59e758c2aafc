"""The first pass over V, which refuses what cannot be factorized."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from dnmf._engine.engine import Engine
from dnmf._engine.execution import Execution, open_engine
from dnmf._engine.plan import Demand
from dnmf._errors import AllZeroError, BadEntryError, InputError, ZeroEntryError
from dnmf._loop.state import Survey
from dnmf._matrix.source import Source
from dnmf._requests import BlockInputs, BlockStep, Layers, MapBlocks, Sums
from dnmf._run.sample.start import SampleStart
from dnmf._sources.objects import read_array
from dnmf._sources.stores import matrices_in, read_store

# Products reach ‖V‖^1.5, and the sums of their squares must fit float64.
_RANGES = {"float32": (1e-20, 1e24), "float64": (1e-90, 1e90)}


@dataclass(frozen=True)
class _SurveyBlock(BlockStep):
    digest: bool
    refuses_zeros: bool = False

    def __call__(self, inputs: BlockInputs, out: Layers, total: NDArray) -> Sums:
        block = inputs.block
        sums = block.survey(self.digest)
        if self.refuses_zeros and (zero := block.first_zero()):  # type: ignore[union-attr]
            raise ZeroEntryError(str(block.place.refuse(0, *zero)))
        return sums


def survey(
    engine: Engine,
    V: Source,
    digest: bool = False,
    may_be_zero: bool = False,
    beta: float = 2.0,
    sample: SampleStart | None = None,
) -> Survey:
    steps = [_SurveyBlock(digest, beta <= 0), *([sample.step] if sample else [])]
    try:
        (_, sums), *drawn = engine.ask_all([MapBlocks(step) for step in steps])
    except BadEntryError as error:
        raise InputError(f"{error}{_other_layers(V)}") from None
    if sample:
        sample.surveyed = drawn[0].sums
    norm, (low, high) = np.sqrt(sums["squares"]), _RANGES[engine.dtype.name]
    if not sums["nonzeros"] and not may_be_zero:
        raise AllZeroError("V is all zero, so there is nothing to factorize. Check the input.")
    if sums["nonzeros"] and not low < norm < high:
        remedy = 'pass dtype="float64"' if engine.dtype == np.float32 else "change its unit"
        raise InputError(f"V's norm, {norm:.3g}, is beyond {engine.dtype}. Rescale V, or {remedy}.")
    totals = sums["sum"], sums["squares"], sums["nonzeros"], sums["digest"] % 2**64
    return Survey(V.shape, *totals, engine.partitioned, sums.get("repeats", 0) > 0)


def _other_layers(V: Source) -> str:
    if V.anndata is None:
        usable = [name for name, layer in V.layers.items() if is_valid(read_array(layer))]
        return f" These would work: {', '.join(usable)}." if usable else ""
    layers = [f"{up}/{name}" for up in ("layers", "raw") for name in matrices_in(V.anndata / up)]
    usable = [name for name in layers if is_valid(read_store(V.anndata / name))]
    if not usable:
        return ""
    return f" These would work: {', '.join(usable)}; as in {V.anndata / usable[0]}."


def is_valid(V: Source) -> bool:
    dtype = V.working_dtype()
    try:
        with open_engine(V.matrix, Demand(1, 1, dtype), Execution(is_local=True)) as engine:
            return bool(engine.ask(MapBlocks(_SurveyBlock(digest=False))).sums["nonzeros"])
    except InputError:
        return False
