"""Rival starts on a matrix that is cheap to pass over: NNDSVD, and higher ranks merged down."""

from dataclasses import replace
from itertools import cycle, islice

import numpy as np
from numpy.typing import NDArray

from dnmf._loop.problem import Pair, Problem
from dnmf._loop.run import Clock, Run
from dnmf._loop.state import State
from dnmf._loop.stopping import Stop
from dnmf._requests import Routine
from dnmf._seeds import Seed
from dnmf._starts.constants import Race, Size
from dnmf._starts.merging import merged
from dnmf._starts.svd import from_svd, randomized_svd


def iteration_work(entries: float, lines: int, r: int) -> float:
    """The work of one iteration, in units of a non-zero times a component. `lines` is n + m."""
    return r * (entries + Size.SOLVE_COST * r * lines)


def candidate_ranks(
    r: int, final: int, shape: tuple[int, int], entries: float, allowance: float
) -> list[int]:
    """The rank at which each candidate begins. The fit will end at the rank `final`.

    There are as many candidates as the allowance of work pays for, and up to a high rank at least
    two.
    """
    ranks: list[int] = []
    least = 1 if final > Race.HIGH_RANK else 2
    for factor in islice(cycle(Race.RANKS), Race.MOST_CANDIDATES):
        rank = max(min(round(factor * final), *shape), r)
        cost = Race.ITERATIONS * (
            iteration_work(entries, sum(shape), rank) + iteration_work(entries, sum(shape), r)
        )
        if cost <= allowance or len(ranks) + 1 < least:
            ranks.append(rank)
            allowance -= cost
    return ranks if len(ranks) >= least else [*ranks, r]


def _descend(problem: Problem, pair: Pair, stop: Stop, clock: Clock) -> Routine[State]:
    def start(problem: Problem) -> Routine[Pair]:
        yield from ()
        return pair

    return Run(problem, stop, clock).descend(start)


def merged_down(problem: Problem, pair: Pair, stop: Stop, clock: Clock) -> Routine[State]:
    """Fit loosely at the pair's own rank, merge to r, and fit again."""
    loose = replace(stop, max_iter=Race.ITERATIONS)
    state = yield from _descend(replace(problem, r=pair[0].width), pair, loose, clock)
    pair = yield from merged((state.W, state.H), problem.r)
    del state
    return (yield from _descend(problem, pair, loose, clock))


def candidates(
    problem: Problem, ranks: list[int], stop: Stop, clock: Clock
) -> Routine[list[NDArray]]:
    """Fit a candidate from each rank, and give their H. They run in turn, so memory holds one."""
    found = []
    svd = None
    for index, rank in enumerate(ranks):
        if svd is None or rank >= ranks[index - 1]:
            seed = Seed(problem.seed.given, problem.seed.start + Race.MOST_CANDIDATES * index)
            svd = yield from randomized_svd(replace(problem, r=rank, seed=seed), Race.SVD_ROUNDS)
        pair = yield from from_svd(replace(problem, r=rank), svd)
        found.append((yield from merged_down(problem, pair, stop, clock)).H.whole)
    return found


def informative_columns(problem: Problem) -> Routine[NDArray]:
    """A mask of the columns on which the leading singular vectors live.

    In text that is one in ten. The others would cost a sweep each without deciding anything.
    """
    svd = yield from randomized_svd(problem, rounds=1)
    basis = svd.right_basis.whole
    squares = np.square(basis @ svd.to_right.astype(basis.dtype))
    return covering(squares.sum(axis=1), Race.INFORMATIVE)


def covering(weights: NDArray, share: float) -> NDArray:
    """A mask of the heaviest entries that together hold this share of the sum."""
    descending = np.sort(weights)[::-1]
    sums = np.cumsum(descending, dtype=np.float64)
    return weights >= descending[np.searchsorted(sums, share * sums[-1])]
