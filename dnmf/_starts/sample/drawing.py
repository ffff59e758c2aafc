"""Priority sampling of V's rows (Duffield, Lund and Thorup 2007), in one pass.

A row's priority is its weight over a random number that depends only on its position. The sample
is the rows of highest priority that fit a budget, so no chunking or order of reading changes it.
"""

import threading
from collections.abc import Callable
from dataclasses import dataclass, replace
from operator import itemgetter
from typing import Any, Self

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from dnmf._factors import Layers, Sums
from dnmf._kernels.hashing import fill_uniform
from dnmf._requests import BlockInputs, BlockStep

Lines = Any  # a NumPy or CSR array of some rows of V, or of some columns, transposed


@dataclass(frozen=True)
class Keys:
    """What decides whether some rows are sampled: each one's number, weight, priority and cost."""

    numbers: NDArray
    weights: NDArray
    priorities: NDArray
    costs: NDArray

    @classmethod
    def drawn(cls, key: np.uint64, first: int, weights: NDArray, costs: NDArray) -> Self:
        """The keys of the rows from `first` on, with priorities drawn at random."""
        draws = np.empty((len(weights), 1))
        fill_uniform(key, first, 0.0, draws)
        weights = np.maximum(weights, 1e-300)  # an empty row comes last, but it comes
        return cls(first + np.arange(len(weights)), weights, weights / draws[:, 0], costs)

    def __getitem__(self, chosen: NDArray) -> "Keys":
        return Keys(*(each[chosen] for each in vars(self).values()))

    def threshold(self, budget: float) -> float:
        """The highest priority that does not fit."""
        if self.costs.sum() <= budget:
            return 0.0
        order = np.argsort(-self.priorities)
        fitting = np.searchsorted(np.cumsum(self.costs[order]), budget, "right")
        return float(self.priorities[order[max(int(fitting), 1)]]) if len(order) > 1 else 0.0


def stack_lines(parts: list[Lines]) -> Lines:
    return sp.vstack(parts, "csr") if sp.issparse(parts[0]) else np.concatenate(parts)


@dataclass(frozen=True)
class Sample:
    """Some rows of V, which are all those whose priority is above the threshold."""

    lines: Lines
    keys: Keys
    threshold: float
    entry_weights: Lines | None = None  # with the pattern of `lines`, if each entry has its own

    @property
    def chances(self) -> NDArray:
        """The chance with which each row was drawn.

        Sums weighted by their inverses are unbiased.
        """
        return self.keys.weights / np.maximum(self.keys.weights, self.threshold)

    def where(self, chosen: NDArray) -> "Sample":
        return self if chosen.all() else self[chosen]

    def __getitem__(self, chosen: NDArray) -> "Sample":
        weights = None if self.entry_weights is None else self.entry_weights[chosen]
        return Sample(self.lines[chosen], self.keys[chosen], self.threshold, weights)

    def drawn_again(self, key: np.uint64, budget: float) -> "Sample":
        """A sample of this sample. A row's chance is still its weight over one threshold."""
        keys = Keys.drawn(key, 0, np.maximum(self.keys.weights, self.threshold), self.keys.costs)
        threshold = keys.threshold(budget)
        chosen = self.where(keys.priorities > threshold)
        return replace(chosen, threshold=max(threshold, self.threshold))

    def within(self, budget: float) -> "Sample":
        """The part of this sample that a smaller budget would have given."""
        threshold = max(self.threshold, self.keys.threshold(budget))
        return replace(self.where(self.keys.priorities > threshold), threshold=threshold)


class Reservoir:
    """Collects a sample. A process's threads share one, so that it takes its memory once."""

    def __init__(self, budget: float) -> None:
        self._budget = budget
        self._lock = threading.Lock()
        self.threshold = 0.0
        self._parts: list[Sample] = []
        self._cost = 0.0

    def __getstate__(self) -> dict[str, Any]:
        with self._lock:
            self._trim(slack=0)  # so that it travels as a few arrays, however many blocks V has
            return vars(self) | {"_lock": None, "_parts": list(self._parts)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _lock=threading.Lock())

    def wanted(self, keys: Keys) -> NDArray:
        """Which of a block's rows may yet end in the sample."""
        threshold = keys.threshold(self._budget)
        with self._lock:
            self.threshold = max(self.threshold, threshold)
            return keys.priorities > self.threshold

    def add(self, lines: Lines, keys: Keys, entry_weights: Lines | None = None) -> None:
        with self._lock:
            self._parts.append(Sample(lines, keys, 0.0, entry_weights))
            self._cost += keys.costs.sum()
            self._trim(slack=1.5)

    def __add__(self, other: "Reservoir") -> "Reservoir":
        if other is not self:
            with self._lock:
                self._parts += other._parts
                self._cost += other._cost
                self.threshold = max(self.threshold, other.threshold)
                self._trim(slack=1.5)
        return self

    def __bool__(self) -> bool:
        return bool(self._parts)

    def _trim(self, slack: float) -> None:
        """Join the parts and keep what fits, if they cost more than so many budgets."""
        if self._cost <= slack * self._budget:
            return
        parts = self._parts
        keys = Keys(*map(np.concatenate, zip(*(vars(x.keys).values() for x in parts), strict=True)))
        is_kept = np.zeros(len(keys.numbers), bool)
        is_kept[np.unique(keys.numbers, return_index=True)[1]] = True  # a pass may repeat a block
        self.threshold = max(self.threshold, keys[is_kept].threshold(self._budget))
        is_kept &= keys.priorities > self.threshold
        ends = np.cumsum([len(part.keys.numbers) for part in parts])
        for at, own in enumerate(np.split(is_kept, ends[:-1])):
            parts[at] = parts[at].where(own)
        weights = _stacked_weights([part.entry_weights for part in parts])
        lines = stack_lines([part.lines for part in parts])
        self._parts = [Sample(lines, keys[is_kept], self.threshold, weights)]
        self._cost = keys.costs[is_kept].sum()

    def sample(self) -> Sample:
        """Give the sample, in the order of V's rows. This empties the reservoir."""
        self._trim(slack=0)
        self._cost = 0.0
        sample = self._parts.pop()
        return sample[np.argsort(sample.keys.numbers)]


def _stacked_weights(parts: list[Lines | None]) -> Lines | None:
    return None if parts[0] is None else stack_lines(parts)


@dataclass(frozen=True)
class TakeAcross(BlockStep):
    """Takes each block's part of the chosen rows, where the blocks cut across those."""

    chosen: NDArray  # a mask, as bits

    def __call__(self, inputs: BlockInputs, out: Layers, total: NDArray) -> Sums:
        place = inputs.block.place
        chosen = np.unpackbits(self.chosen, count=place.shape[1]).view(bool)
        lines = inputs.block.take(chosen, across=True)
        weights = inputs.block.take_weights(chosen, across=True)
        return {"parts": [(place.first, lines, weights)]}

    @classmethod
    def top(cls, keys: Keys, budget: float) -> tuple[Self, Callable[[Sums], Sample]]:
        """The step for the rows of highest priority, and what makes a sample of its sums."""
        chosen = keys.priorities > (threshold := keys.threshold(budget))

        def assemble(sums: Sums) -> Sample:
            parts = sorted(sums["parts"], key=itemgetter(0))
            lines = stack_lines([lines for _, lines, _ in parts]).T
            lines = sp.csr_array(lines) if sp.issparse(lines) else np.ascontiguousarray(lines)
            weights = _stacked_weights([weights for _, _, weights in parts])
            weights = None if weights is None else sp.csr_array(weights.T)
            return Sample(lines, keys[chosen], threshold, weights)

        return cls(np.packbits(chosen)), assemble
