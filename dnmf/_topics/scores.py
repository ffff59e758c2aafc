"""`Result.scores`: each column of V regressed on the components, as cNMF scores its genes.

With T the counts per million, the scores are (WᵀW)⁻¹(WᵀT − (Wᵀ1)μᵀ) diag(1/σ), so T stays sparse.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dnmf._engine.opening import sum_over_blocks
from dnmf._errors import InputError
from dnmf._factors import Layers, Sums
from dnmf._kernels.mostly_zero import exact_gram
from dnmf._matrix.factors import slabs
from dnmf._matrix.source import Source
from dnmf._matrix.weighted import Weighted
from dnmf._prepare.statistics import PER_MILLION, Moments, joined_parts, normalizing
from dnmf._requests import NO_ARRAY, BlockInputs, BlockStep, Factor, InMemory, MapBlocks
from dnmf._results.record import Factorization
from dnmf._store.lazy import in_memory
from dnmf._topics.fitted_matrix import over_the_fitted_rows
from dnmf._types import Array
from dnmf._workers.resources import Resources

_LEAST_VARIANCE = 1e-12  # as in cNMF


@dataclass(frozen=True)
class _SumAgainstUsages(BlockStep):
    """Gives for each column of T its product with W, its sum, and the sum of its squares."""

    r: int
    is_by_columns: bool

    @property
    def total_width(self) -> int:
        return 0 if self.is_by_columns else self.r + 2

    def __call__(self, inputs: BlockInputs, out: Layers, total: NDArray) -> Sums:
        block: Any = inputs.block
        if bad := block.first_bad():
            row, column = block.place.in_v(*bad[1:])
            raise InputError(
                f"V has a negative or missing entry at row {row}, column {column}. Scores need "
                "raw counts."
            )
        W = inputs.other if self.is_by_columns else inputs.own[0]
        X = np.column_stack([W, np.ones(len(W))])
        squares = block.line_sizes(across=not self.is_by_columns)[0]
        if self.is_by_columns:
            product = np.empty((len(squares), self.r + 1))
            block.times(X, product)
            return {"parts": [(block.place.first, np.column_stack([product, squares]))]}
        product = np.zeros((len(squares), self.r + 1))
        block.add_transposed_times(X, product)
        total += np.column_stack([product, squares])
        return {}


@dataclass(frozen=True)
class _LazyRows:
    """A W that is too large for memory, and is read where its block of V is."""

    W: Array

    def read(self, first: int, stop: int) -> Layers:
        return (in_memory(self.W[first:stop]),)


def column_scores(result: Factorization, raw: Source, resources: Resources) -> NDArray:
    """The r × m scores of the columns of these raw counts, over the rows that were fitted."""
    W = result.W
    raw, order = over_the_fitted_rows(raw, len(W), (result.row_names, result.labels[0]))
    W = W if order is None else W[order]
    T = Weighted(raw.matrix, normalizing(raw.matrix, PER_MILLION, resources))
    step = _SumAgainstUsages(W.shape[1], T.layout.transposed)
    if step.is_by_columns:
        sums = joined_parts(sum_over_blocks(T, MapBlocks(step, other=in_memory(W)), resources))
    else:
        own = InMemory((W,)) if isinstance(W, np.ndarray) else _LazyRows(W)
        sums = sum_over_blocks(T, MapBlocks(step, Factor(own, NO_ARRAY)), resources)["total"]

    moments = Moments(np.full(len(sums), len(W)), sums[:, -2], sums[:, -1])
    gram = np.zeros((W.shape[1],) * 2)
    usage_sums = np.zeros(W.shape[1])
    for _, slab in slabs(W):
        gram += exact_gram(slab)
        usage_sums += slab.sum(axis=0, dtype=float)
    variances = moments.variances()
    centred = np.where(variances > 0, sums[:, :-2].T - np.outer(usage_sums, moments.means), 0)
    deviations = np.sqrt(np.maximum(variances, _LEAST_VARIANCE))
    return np.linalg.lstsq(gram, centred / deviations, rcond=None)[0]
