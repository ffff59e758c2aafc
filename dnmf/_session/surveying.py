"""The survey: the first pass over V, which refuses what cannot be factorized."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from dnmf._errors import AllZeroError, InputError, ZeroEntryError, warn
from dnmf._factors import SIDES, Layers, Side, Sums
from dnmf._loop.survey import Coverage, Survey
from dnmf._matrix.base import Layout
from dnmf._matrix.dense_block import DenseBlock
from dnmf._matrix.line_sums import EmptyRows
from dnmf._matrix.source import Source
from dnmf._matrix.sparse_block import SparseBlock
from dnmf._requests import BlockInputs, BlockStep
from dnmf._session.model import Model
from dnmf._store.lazy import in_memory

_FEW_HOLES = 1 / 3  # of a line; imputing them slows its convergence by as much
# Products reach ‖V‖^1.5, and the sums of their squares must fit float64.
_RANGES = {"float32": (1e-20, 1e24), "float64": (1e-90, 1e90)}


@dataclass(frozen=True)
class SurveyBlock(BlockStep):
    """Sums a block's entries, and raises at one that cannot be fitted."""

    digest: bool = False
    refuses_zeros: bool = False
    allows_negative: bool = False

    def __call__(self, inputs: BlockInputs, out: Layers, total: NDArray) -> Sums:
        block = inputs.block
        sums = block.survey(self.digest, self.allows_negative)
        if self.refuses_zeros:
            assert isinstance(block, DenseBlock | SparseBlock)
            if zero := block.first_zero():
                raise ZeroEntryError(str(block.place.refuse(0, *zero)))
        return sums


@dataclass(frozen=True)
class CountEmptyRows(BlockStep):
    """Counts the rows of the user's V that are all zero."""

    def __call__(self, inputs: BlockInputs, out: Layers, total: NDArray) -> Sums:
        return {"empty": EmptyRows.of(inputs.block)}


def survey_of(sums: Sums, layout: Layout, model: Model, may_be_zero: bool) -> Survey:
    """Make a survey from the sums of `SurveyBlock`. Raises if there is nothing to fit."""
    coverage = _coverage(sums, layout) if "counts" in sums else None
    if coverage and not coverage.count and not may_be_zero:
        raise InputError("No entry of V is observed. Check `missing` and `entry_weights`.")
    if not sums["nonzeros"] and not may_be_zero:
        raise AllZeroError("V is all zero, so there is nothing to factorize. Check the input.")
    norm = np.sqrt(sums["squares"])
    low, high = _RANGES[model.dtype.name]
    if sums["nonzeros"] and not low < norm < high:
        remedy = 'pass dtype="float64"' if model.dtype == np.float32 else "change its unit"
        raise InputError(f"V's norm, {norm:.3g}, is beyond {model.dtype}. Rescale V, or {remedy}.")

    dominant = {}
    if sums["nonzeros"] and model.loss.grows_with_scale and not model.weights:
        rows, columns = sums["lines"].dominant(layout.shape[0])
        dominant = {layout.partitioned: rows, layout.broadcast: columns}
    return Survey(
        shape=layout.user_shape,
        total=sums["sum"],
        squares=sums["squares"],
        nonzeros=sums["nonzeros"],
        digest=sums["digest"] % 2**64,
        partitioned=layout.partitioned,
        has_repeats=sums.get("repeats", 0) > 0,
        coverage=coverage,
        dominant=dominant,
    )


def warn_of_dominant_lines(V: Source, surveyed: Survey) -> None:
    told = []
    for side, axis in zip(SIDES, (V.rows(), V.columns()), strict=True):
        kind = axis.kind
        names = axis.names
        lines, share = surveyed.dominant.get(side, ([], 0))
        if called := [k if names is None else in_memory(names[k : k + 1])[0] for k in lines]:
            kind += "s" * (len(called) > 1)
            told.append(f"{kind} {', '.join(map(repr, called))} ({min(share, 0.9999):.2%})")
    if told:
        warn(
            f"Nearly all of ‖V‖² is in {' and in '.join(told)}. The fit and its error will say "
            "little of the rest. Bring them to the scale of the others, or pass entry_weights."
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
        warn(message)
