"""The first pass over V, which refuses what cannot be factorized."""

import warnings
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from dnmf._engine.engine import Engine
from dnmf._engine.execution import Execution, open_engine
from dnmf._engine.plan import Demand
from dnmf._errors import AllZeroError, BadEntryError, InputError, ZeroEntryError
from dnmf._loop.state import Coverage, Survey
from dnmf._matrix.base import Layout
from dnmf._matrix.factors import in_memory
from dnmf._matrix.observed import warn_of_repeats
from dnmf._matrix.source import Source
from dnmf._requests import SIDES, BlockInputs, BlockStep, Layers, MapBlocks, Side, Sums
from dnmf._run.settings import Settings
from dnmf._sources.objects import read_array
from dnmf._sources.stores import matrices_in, read_store

if TYPE_CHECKING:
    from dnmf._run.sample.start import SampleStart

_FEW_HOLES = 1 / 3  # of a line; imputing them slows its convergence by as much
# Products reach ‖V‖^1.5, and the sums of their squares must fit float64.
_RANGES = {"float32": (1e-20, 1e24), "float64": (1e-90, 1e90)}


@dataclass(frozen=True)
class _SurveyBlock(BlockStep):
    digest: bool
    refuses_zeros: bool = False
    signed: bool = False

    def __call__(self, inputs: BlockInputs, out: Layers, total: NDArray) -> Sums:
        block = inputs.block
        sums = block.survey(self.digest, self.signed)
        if self.refuses_zeros and (zero := block.first_zero()):  # type: ignore[union-attr]
            raise ZeroEntryError(str(block.place.refuse(0, *zero)))
        return sums


def survey(
    engine: Engine,
    V: Source,
    settings: Settings,
    digest: bool = False,
    may_be_zero: bool = False,
    sample: "SampleStart | None" = None,
) -> Survey:
    step = _SurveyBlock(digest, settings.beta <= 0, settings.allow_negative)
    steps = [step, *([sample.step] if sample else [])]
    try:
        (_, sums), *drawn = engine.ask_all([MapBlocks(step) for step in steps])
    except BadEntryError as error:
        raise InputError(f"{error}{_other_layers(V)}") from None
    if sample:
        sample.surveyed = drawn[0].sums
    norm, (low, high) = np.sqrt(sums["squares"]), _RANGES[engine.dtype.name]
    coverage = _coverage(sums, engine.plan.layout) if "counts" in sums else None
    if coverage and not coverage.count and not may_be_zero:
        raise InputError("No entry of V is observed. Check `missing` and `entry_weights`.")
    if not sums["nonzeros"] and not may_be_zero:
        raise AllZeroError("V is all zero, so there is nothing to factorize. Check the input.")
    if sums["nonzeros"] and not low < norm < high:
        remedy = 'pass dtype="float64"' if engine.dtype == np.float32 else "change its unit"
        raise InputError(f"V's norm, {norm:.3g}, is beyond {engine.dtype}. Rescale V, or {remedy}.")
    if settings.missing == "absent":
        warn_of_repeats(V.matrix.added_repeats + sums["added_repeats"])
    dominant = {}
    if sums["nonzeros"] and settings.beta >= 1 and not settings.weights:
        layout = engine.plan.layout
        found = sums["lines"].dominant(layout.shape[0])
        dominant = dict(zip((layout.partitioned, layout.broadcast), found, strict=True))
    totals = sums["sum"], sums["squares"], sums["nonzeros"], sums["digest"] % 2**64
    repeats = sums.get("repeats", 0) > 0
    return Survey(V.shape, *totals, engine.partitioned, repeats, coverage, dominant)


def warn_of_dominant_lines(V: Source, surveyed: Survey) -> None:
    told = []
    for side, kind, names in (("W", "row", V.row_names), ("H", "column", V.column_names)):
        lines, share = surveyed.dominant.get(side, ([], 0))
        if called := [k if names is None else in_memory(names[k : k + 1])[0] for k in lines]:
            kind += "s" * (len(called) > 1)
            told.append(f"{kind} {', '.join(map(repr, called))} ({min(share, 0.9999):.2%})")
    if told:
        warnings.warn(
            f"Nearly all of ‖V‖² is in {' and in '.join(told)}. The fit and its error will say "
            "little of the rest. Bring them to the scale of the others, or pass entry_weights.",
            stacklevel=4,
        )


def _coverage(sums: Sums, V: Layout) -> Coverage:
    empty = {
        V.partitioned: np.sort(np.concatenate(sums["empty"])),
        V.broadcast: np.flatnonzero(sums["counts"] == 0),
    }
    most = max(max(sums["most_holes"]) / V.shape[1], sums["holes"].max() / V.shape[0])
    has_few_holes = not sums["listed"] and most <= _FEW_HOLES
    return Coverage(int(sums["counts"].sum()), empty, has_few_holes, sums["plain_squares"])


def warn_of_empty_lines(V: Survey, sides: tuple[Side, ...] = SIDES) -> None:
    lines = {"W": "row(s)", "H": "column(s)"}
    counts = {lines[side]: len(V.coverage.empty[side]) for side in sides if V.coverage}
    if found := " and ".join(f"{count:,} {name}" for name, count in counts.items() if count):
        message = f"V has {found} with no observed entry. They get the mean of the fitted ones."
        warnings.warn(message, stacklevel=4)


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
