"""The sums over V that choosing and weighting its columns need."""

from dataclasses import dataclass
from itertools import pairwise
from operator import itemgetter
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from dnmf._engine.opening import sum_over_blocks
from dnmf._factors import Layers, Sums
from dnmf._kernels.preparing import MOMENTS, add_moments
from dnmf._matrix.base import WHOLE, BlockLimits, Matrix
from dnmf._matrix.source import Source
from dnmf._matrix.weighted import Change, Normalize, Scale, Weighted, entries_of, row_sums
from dnmf._requests import BlockInputs, BlockStep, MapBlocks
from dnmf._store.frequencies import Frequencies
from dnmf._workers.resources import Resources

PER_MILLION = Normalize(power=1, target=1e6)  # cNMF's TPM
_GLANCE = BlockLimits(rows=1024, nbytes=1 << 20, tasks=1)
_MOST_GLANCES = 4
_GRIDS = (2.0**-10, 2.0**-40)  # on which sums of ordinary squares are exact


@dataclass(frozen=True)
class Moments:
    """Each column's number of finite entries, their sum, and the sum of their squares."""

    counts: NDArray
    totals: NDArray
    squares: NDArray

    @property
    def means(self) -> NDArray:
        return self.totals / np.maximum(self.counts, 1)

    def variances(self, ddof: int = 0) -> NDArray:
        """What rounding leaves of a constant column's variance is set to zero."""
        spread = self.squares - self.totals * self.means
        spread[spread <= 1e-13 * self.squares] = 0
        return spread / np.maximum(self.counts - ddof, 1)


@dataclass(frozen=True)
class Statistics:
    """All that is known of V's columns after one pass."""

    frequencies: Frequencies
    raw: Moments
    per_million: Moments


@dataclass(frozen=True)
class _SumColumns(BlockStep):
    """Sums the moments of the columns, where blocks hold whole rows."""

    total_width = MOMENTS

    def __call__(self, inputs: BlockInputs, out: Layers, total: NDArray) -> Sums:
        csr = entries_of(inputs.block)  # type: ignore[arg-type]
        return {"fractions": add_moments(csr, PER_MILLION.scales(row_sums(csr)), total)}


@dataclass(frozen=True)
class _SumWholeColumns(BlockStep):
    """Sums the moments of the columns, where blocks hold whole columns."""

    row_scales: NDArray

    def __call__(self, inputs: BlockInputs, out: Layers, total: NDArray) -> Sums:
        block: Any = inputs.block
        rows = sp.csr_array(block.export().T)
        moments = np.zeros((rows.shape[1], MOMENTS))
        csr = rows.indptr.astype(np.int64), rows.indices, rows.data
        fractions = add_moments(csr, self.row_scales, moments)
        return {"fractions": fractions, "parts": [(block.place.first, moments)]}


def gather(V: Matrix, resources: Resources, per_million: bool) -> Statistics:
    """Make one pass. A V that is read by columns takes another for the moments `per_million`."""
    n = V.layout.user_shape[0]
    V = Weighted(V)
    if V.layout.transposed:
        scales = _row_scales(V, PER_MILLION, resources) if per_million else np.zeros(n)
        sums = sum_over_blocks(V, MapBlocks(_SumWholeColumns(scales)), resources)
        moments = joined_parts(sums)
    else:
        sums = sum_over_blocks(V, MapBlocks(_SumColumns()), resources)
        moments = sums["total"]
    nonzeros, totals, squares, scaled_totals, scaled_squares, missing = moments.T.copy()
    return Statistics(
        Frequencies(nonzeros, totals, int(sums["fractions"])),
        Moments(n - missing, totals, squares),
        Moments(n - missing, scaled_totals, scaled_squares),
    )


def joined_parts(sums: Sums) -> NDArray:
    """One array of the "parts" that the blocks gave, each with its first row's number."""
    return np.vstack([part for _, part in sorted(sums["parts"], key=itemgetter(0))])


@dataclass(frozen=True)
class _SumRows(BlockStep):
    """Sums each row's entries to a power, where blocks hold whole columns.

    Each term is split into parts on fixed grids, whose sums are exact (Demmel and Nguyen 2013).
    So other blocks or workers give the same bits, and a checkpoint still knows its matrix.
    """

    power: int
    total_width = len(_GRIDS) + 1

    def __call__(self, inputs: BlockInputs, out: Layers, total: NDArray) -> Sums:
        _, indices, data = entries_of(inputs.block)  # type: ignore[arg-type]
        rest = np.nan_to_num(abs(data) ** self.power, nan=0, posinf=0)
        for level, grid in enumerate(_GRIDS):
            part = np.rint(rest / grid) * grid
            total[:, level] += np.bincount(indices, part, len(total))
            rest -= part
        total[:, -1] += np.bincount(indices, rest, len(total))
        return {}


def _row_scales(V: Matrix, normalize: Normalize, resources: Resources) -> NDArray:
    sums = sum_over_blocks(Weighted(V), MapBlocks(_SumRows(normalize.power)), resources)
    return normalize.scales(sums["total"].sum(axis=1))


def normalizing(V: Matrix, normalize: Normalize, resources: Resources) -> Change:
    """The change that normalizes V's rows. If V is read by columns, finding it takes a pass."""
    if not V.layout.transposed:
        return normalize
    return Scale(_row_scales(V, normalize, resources), axis=0)


def holds_counts(V: Source) -> bool:
    """Whether V's entries are counts, by what its store says, or else by its first few."""
    if stored := V.frequencies and V.frequencies():
        return stored.are_counts
    edges = V.matrix.cut(_GLANCE, 8)[: _MOST_GLANCES + 1]
    block: Any
    for block in V.matrix.blocks(pairwise(edges), np.dtype(float), WHOLE):
        frequencies = Frequencies.of(block.export())
        if frequencies.nonzeros.any():
            return frequencies.are_counts
    return True
