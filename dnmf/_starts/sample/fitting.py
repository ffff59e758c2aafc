"""The one interface for fitting a sample, and the scaling under which its loss stands for V's.

`plain_fitting.py`, `text_fitting.py` and `weighted_fitting.py` implement it.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from dnmf._engine.engine import Engine
from dnmf._errors import InputError
from dnmf._factors import Layers, Side, Sums, other_side
from dnmf._loop.problem import Problem
from dnmf._loop.run import Begin, Clock, Run
from dnmf._loop.state import State
from dnmf._loop.stopping import Stop
from dnmf._loop.survey import Survey
from dnmf._losses.loss import Loss
from dnmf._matrix.base import Matrix
from dnmf._matrix.source import Source
from dnmf._requests import NO_ARRAY, Routine
from dnmf._seeds import Seed
from dnmf._session.model import Model
from dnmf._session.session import Session, open_session
from dnmf._solvers.penalty import Penalty, weights
from dnmf._starts.constants import Refinement
from dnmf._starts.sample.drawing import Lines, Sample
from dnmf._starts.sample.size import SampleSize
from dnmf._workers.resources import Resources


@dataclass(frozen=True)
class SampleContext:
    """A sample is fitted by the one loop, in a session of its own."""

    size: SampleSize
    model: Model  # of the call, on all of V
    resources: Resources
    max_time: float | None
    clock: Clock
    check: Callable[[], None]  # raises once the call is interrupted
    cluster: Resources | None = None  # if the client's threads would take long

    @contextmanager
    def open_session(
        self, matrix: Matrix, model: Model, widest: int, may_be_sliced: bool = False
    ) -> Iterator[Session]:
        """A session on some of the sample, for runs up to the rank `widest`."""
        demand = replace(model.demand([widest]), may_be_sliced=may_be_sliced)
        if self.size.is_for_text:  # too few products to repay an index by column
            demand = replace(demand, turns_blocks=False)
        V = Source(matrix)
        with ExitStack() as stack:
            session = None
            if self.cluster:
                there = replace(demand, inner_solves="workers", returns_partitioned=False)
                try:
                    session = stack.enter_context(
                        open_session(V, model, self.cluster, [there], self.check)
                    )
                except InputError:  # the workers lack room, which the client may have
                    if not matrix.layout.in_memory:
                        raise
            here = replace(self.resources, is_local=True)
            yield session or stack.enter_context(open_session(V, model, here, [demand], self.check))

    def descend(self, problem: Problem, begin: Begin, tol: float, max_iter: int) -> Routine[State]:
        return Run(problem, self.stop(tol, max_iter), self.clock).descend(begin)

    def stop(self, tol: float, max_iter: int) -> Stop:
        return Stop("progress", tol, max_iter, self.max_time)


class SampleFit(ABC):
    """Finds components on a sample.

    The sampled lines are the rows of a matrix here, whichever side of V they came from. So H is the
    factor that they decide. It is held transposed.
    """

    sample: Sample
    context: SampleContext
    scales: NDArray  # by which the sampled rows have been multiplied

    @abstractmethod
    def components(self, r: int, seed: Seed, ridge: float = 0.0) -> Lines:
        """H for one start. The first start is the best that this fit knows; others are random."""

    @abstractmethod
    def opened(
        self, r: int, seed: Seed, ridge: float = 0.0
    ) -> AbstractContextManager[tuple[Engine, Problem]]:
        """An engine on the sample, and its problem at rank r."""

    @abstractmethod
    def restricted(self, rows: NDArray, columns: NDArray) -> "SampleFit":
        """The same fit, in which only the rows and columns of these masks count."""

    def on_recurring_columns(self) -> tuple["SampleFit", NDArray]:
        """The same fit without the columns that are too rare to matter, and the others' numbers."""
        return self, np.arange(self.context.size.shape[1])

    def ridge(self, V: Survey, r: int) -> float:
        """The ridge that held-out entries favour at rank r. Only missing entries call for one."""
        return 0.0

    def revise(self, problem: Problem, worst: Sample, Y: Lines, state: State) -> Lines | None:
        """Better components than Y, given the state that Y led to and the worst explained rows."""
        return None


def row_scales(sample: Sample, loss: Loss) -> NDArray:
    """The factor for each sampled row under which the sample's loss estimates V's."""
    if not loss.grows_with_scale:  # the rows were drawn evenly
        return np.ones(len(sample.chances))
    return sample.chances ** (-1 / loss.degree)


def penalty_on_sample(model: Model, side: Side, scale: float, share: float) -> Penalty:
    """The penalty for a sample that has this `share` of V's loss, in rows of this mean `scale`.

    The sampled side is W there, whichever it is in V.
    """
    l1_rows, l2_rows = weights(model.penalty, side)
    l1_other, l2_other = weights(model.penalty, other_side(side))
    return Penalty(
        l1_w=l1_rows * scale ** (model.loss.degree - 1),
        l2_w=l2_rows * scale ** (model.loss.degree - 2),
        l1_h=l1_other * share,
        l2_h=l2_other * share,
    )


@dataclass(frozen=True)
class Smooth:
    """Makes an H with a little added everywhere.

    What the sample lacks by chance must not start at zero, which is slow to leave.
    """

    means: NDArray  # of H's components

    @property
    def out_shape(self) -> tuple[int, int]:
        return 1, len(self.means)

    def __call__(self, own: Layers, A: NDArray, out: Layers, first: int) -> Sums:
        H = own[0]
        mean = self.means.mean()
        shares = (Refinement.SMOOTHING * self.means / mean).astype(H.dtype)
        np.add(H, np.outer(H.mean(axis=1) + H.dtype.type(mean), shares), out=out[0])
        return {}


def smoothed(H: NDArray) -> NDArray:
    out = np.empty_like(H)
    Smooth(H.mean(axis=0, dtype=float))((H,), NO_ARRAY, (out,), 0)
    return out
