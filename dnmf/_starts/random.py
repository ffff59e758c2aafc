"""The random start."""

from dataclasses import dataclass
from functools import partial

import numpy as np
from numpy.typing import NDArray

from dnmf._factors import Layers, Sums
from dnmf._kernels import hashing
from dnmf._loop.problem import Pair, Problem
from dnmf._loop.updates import Overlap
from dnmf._requests import Mix, Routine, UpdateRows
from dnmf._seeds import Stream


def random_factors(problem: Problem, is_half_normal: bool = False) -> Routine[Pair]:
    """Draw both factors, and scale them to fit V best (Gillis and Glineur 2012, footnote 8)."""
    draw = partial(Draw, problem.r, is_half_normal=is_half_normal)
    (W, _), (H, _) = yield [
        UpdateRows("W", draw(problem.seed.key(Stream.RANDOM_W))),
        UpdateRows("H", draw(problem.seed.key(Stream.RANDOM_H))),
    ]
    (overlap,) = yield [UpdateRows("H", Overlap(), H, W)]
    scale = Mix(np.eye(problem.r) * np.sqrt(abs(overlap.sums["inner"]) / np.vdot(W.gram, H.gram)))
    (W, _), (H, _) = yield [UpdateRows("W", scale, W), UpdateRows("H", scale, H)]
    return W, H


@dataclass(frozen=True)
class Draw:
    """Makes rows that are uniform on (low, 1). Each entry is a function of its position."""

    width: int
    key: np.uint64
    low: float = 0.0
    is_half_normal: bool = False  # instead of uniform

    @property
    def out_shape(self) -> tuple[int, int]:
        return 1, self.width

    def __call__(self, own: Layers, A: NDArray, out: Layers, first: int) -> Sums:
        hashing.fill_uniform(self.key, first, self.low, out[0])
        if self.is_half_normal:
            from scipy.special import ndtri

            np.negative(ndtri(out[0] / 2), out=out[0])
        return {}
