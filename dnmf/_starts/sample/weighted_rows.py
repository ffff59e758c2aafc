"""Sampled rows of a V with missing entries or weights, as a small matrix of their own."""

from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from dnmf._factors import Side
from dnmf._matrix.in_memory import SparseInMemory, by_rows_in_memory
from dnmf._matrix.observed import Observed
from dnmf._session.model import GivenWeights, Model
from dnmf._starts.sample.drawing import Lines, Sample
from dnmf._starts.sample.scaling import scaled


@dataclass(frozen=True)
class WeightedRows:
    """Rows in memory, with weights for each entry, or for each row and column, or with none."""

    lines: Lines
    missing: str | None
    entry_weights: sp.csr_array | None = None
    line_weights: tuple[NDArray, NDArray] | None = None

    @classmethod
    def of(cls, sample: Sample, model: Model, side: Side) -> "WeightedRows":
        """The sample's rows, weighted so that each one's loss estimates that of an average row."""
        if not model.weights:  # the rows were drawn evenly
            return cls(sample.lines, model.missing)
        # Rows were drawn in proportion to their weights, so a light one stands for many.
        stands_for = 1 / sample.chances
        stands_for /= stands_for.mean()
        if sample.entry_weights is not None:
            return cls(sample.lines, "absent", scaled(sample.entry_weights, stands_for))
        assert model.weights.of_lines
        down, across = model.weights.of_lines[:: 1 if side == "W" else -1]
        weights = down[sample.keys.numbers] * stands_for, across
        return cls(sample.lines, model.missing, line_weights=weights)

    def with_columns(self, kept: NDArray) -> "WeightedRows":
        """The same rows, with no weight on the columns that this mask leaves out."""
        if self.entry_weights is not None:
            weights = self.entry_weights.copy()
            weights.data *= kept[weights.indices]
            return replace(self, entry_weights=weights)
        down, across = self.line_weights or (np.ones(self.lines.shape[0]), np.ones(len(kept)))
        return replace(self, line_weights=(down, across * kept))

    def matrix(self) -> Observed:
        V = by_rows_in_memory(self.lines)
        weights = None if self.entry_weights is None else SparseInMemory.of(self.entry_weights)
        return Observed(V, self.missing, weights, self.line_weights)

    def described_in(self, model: Model) -> Model:
        """The same model, for a fit of `matrix()`."""
        weights = None
        if self.entry_weights is not None or self.line_weights:
            weights = GivenWeights(of_lines=self.line_weights)
        return replace(model, missing=self.missing, weights=weights)

    def entries(self) -> tuple[sp.coo_array, NDArray | None]:
        """The observed entries, and their weights if they have any."""
        if self.missing == "absent":
            entries = self.lines.tocoo()
        else:
            values = self.lines.toarray() if sp.issparse(self.lines) else self.lines
            places = np.nonzero(~np.isnan(values))
            entries = sp.coo_array((values[places], places), values.shape)
        if self.entry_weights is not None:
            weights = self.entry_weights[entries.row, entries.col]
        elif self.line_weights:
            weights = self.line_weights[0][entries.row] * self.line_weights[1][entries.col]
        else:
            return entries, None
        counts = weights > 0
        places = entries.row[counts], entries.col[counts]
        entries = sp.coo_array((entries.data[counts], places), entries.shape)
        return entries, weights[counts].astype(entries.dtype)
