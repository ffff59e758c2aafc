"""V together with which of its entries are observed, and how much each counts."""

from collections.abc import Iterable, Iterator
from copy import copy
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from dnmf._errors import InputError, warn
from dnmf._matrix import observed_block
from dnmf._matrix.base import WHOLE, BlockLimits, Matrix, Span, common_reader
from dnmf._matrix.blocks import Block
from dnmf._matrix.chosen import chosen_columns
from dnmf._matrix.dense_block import DenseBlock
from dnmf._matrix.sparse_block import SparseBlock

MISSING = ("nan", "absent")


class Observed(Matrix):
    """V with its missing entries and its weights, which is read as `ObservedBlock`s.

    `weights` is a matrix that is read along with V. `scales` are instead the weights of its rows
    and of its columns, as it is read.
    """

    def __init__(
        self,
        V: Matrix,
        missing: str | None,
        weights: Matrix | None = None,
        scales: tuple[NDArray, NDArray] | None = None,
    ) -> None:
        self._V = V
        self._missing = missing
        self._weights = weights
        self._scales = scales
        self.layout = V.layout
        self.dtype = V.dtype
        self._offset = 0
        self._parts = [V, weights] if weights else [V]
        self.added_repeats = V.added_repeats

    @property
    def has_entry_weights(self) -> bool:
        return self._weights is not None

    @property
    def most_entries(self) -> int:
        """How many entries a copy of the observed ones would hold, at most."""
        if self._weights and self._missing != "absent":
            return self._weights.layout.entries
        return self.layout.entries

    def chosen_columns(self, numbers: NDArray) -> "Observed":
        """The same matrix with only these columns of V, and their weights."""
        weights = self._weights and chosen_columns(self._weights, numbers)
        scales = self._scales
        if scales and self.layout.transposed:
            scales = scales[0][numbers], scales[1]
        elif scales:
            scales = scales[0], scales[1][numbers]
        return Observed(chosen_columns(self._V, numbers), self._missing, weights, scales)

    def turned(self) -> Matrix | None:
        V = self._V.turned()
        weights = self._weights and self._weights.turned()
        if V is None or (self._weights and weights is None):
            return None
        return Observed(V, self._missing, weights, self._scales and self._scales[::-1])

    def futures(self) -> list:
        return [future for each in self._parts for future in each.futures()]

    def cut(self, limits: BlockLimits, itemsize: int) -> list[int]:
        if self._weights:  # which may be far denser than V
            row_bytes = self._weights.layout.nbytes(itemsize) / self.layout.shape[0]
            limits = replace(limits, rows=int(np.clip(limits.nbytes / row_bytes, 1, limits.rows)))
        return self._V.cut(limits, itemsize)

    def blocks(self, spans: Iterable[Span], dtype: np.dtype, most_bytes: int) -> Iterator[Block]:
        spans = list(spans)
        weights = self._weights and _weights_of(self._weights, spans, dtype)
        for (first, stop), block in zip(spans, self._V.blocks(spans, dtype, WHOLE), strict=True):
            assert isinstance(block, DenseBlock | SparseBlock)
            if weights:
                yield observed_block.listed(block, next(weights), self._missing)
                continue
            rows = slice(first - self._offset, stop - self._offset)
            scales = self._scales and (
                self._scales[0][rows].astype(dtype),
                self._scales[1].astype(dtype, copy=False),
            )
            yield observed_block.scaled(block, scales, self._missing)

    def part(self, first: int, stop: int) -> Matrix:
        part = copy(self)
        weights = self._weights and self._weights.part(*self._weights.covering(first, stop))
        scales = self._scales and (self._scales[0][first:stop], self._scales[1])
        Observed.__init__(part, self._V.part(first, stop), self._missing, weights, scales)
        part._offset = first
        return part

    def probe(self) -> None:
        for each in self._parts:
            each.probe()

    def check_unchanged(self) -> None:
        for each in self._parts:
            each.check_unchanged()

    def reader(self) -> str | None:
        return common_reader(self._parts)


def _weights_of(
    weights: Matrix, spans: list[Span], dtype: np.dtype
) -> Iterator[DenseBlock | SparseBlock]:
    covering = [weights.covering(*span) for span in spans]
    blocks = weights.blocks(covering, dtype, WHOLE)
    for (first, stop), (top, bottom), block in zip(spans, covering, blocks, strict=True):
        assert isinstance(block, DenseBlock | SparseBlock)
        if (top, bottom) != (first, stop):
            block = type(block).alone(block.export()[first - top : stop - top])
        if bad := block.first_bad():
            row, column = (first + bad[1], bad[2])[:: -1 if weights.layout.transposed else 1]
            raise bad_weight(bad[0], f"row {row}, column {column}")
        yield block


def bad_weight(value: float, place: str) -> InputError:
    return InputError(
        f"entry_weights has {value:g} at {place}. A weight must be finite and not negative; "
        "0 leaves an entry out."
    )


def warn_of_repeats(count: int) -> None:
    """Warn of repeated entries, since two ratings of one item add up to a wrong one."""
    if count:
        warn(
            f"V has {count:,} repeated entries, which add up with an earlier one for the same row "
            "and column. If they are ratings or measurements, keep one of each, or their mean."
        )
