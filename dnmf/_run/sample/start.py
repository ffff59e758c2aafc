"""Drawing the sample while V is surveyed, and starting runs from it."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from dnmf._engine.engine import Engine
from dnmf._engine.execution import Execution
from dnmf._errors import MemoryLimitError
from dnmf._kernels.hashing import stream_key
from dnmf._loop import first_pass, starts
from dnmf._loop.holdout import Fold
from dnmf._loop.run import Begin, Clock
from dnmf._loop.sampling import Keys, Reservoir, Sample, TakeAcross
from dnmf._loop.state import Problem, State, Survey
from dnmf._requests import BlockInputs, BlockStep, Layers, MapBlocks, Routine, Sums, other_side
from dnmf._run.sample.fitting import SampleFit
from dnmf._run.sample.observed import ObservedFit
from dnmf._run.sample.size import SampleSize
from dnmf._run.settings import Settings

_WORST_ROWS = 256


@dataclass(frozen=True)
class _Draw(BlockStep):
    """Without a reservoir the blocks lie across the sampled rows. No block knows a row's weight
    then, so this only sums the weights, and a second pass takes the rows.
    """

    r: int
    seed: int
    power: int  # of the entries whose sum is a row's weight
    reservoir: Reservoir | None

    def keys(self, first: int, sizes: NDArray) -> Keys:
        return Keys.drawn(stream_key(self.seed, 6), first, sizes[0], sizes[1] + 1.5 * self.r)

    def __call__(self, inputs: BlockInputs, out: Layers, total: NDArray) -> Sums:
        block, first = inputs.block, inputs.block.place.first
        if self.reservoir is None:
            return {"sizes": block.line_sizes(True, self.power)}
        keys = self.keys(first, block.line_sizes(power=self.power))
        if (wanted := self.reservoir.wanted(keys)).any():
            self.reservoir.add(first, block.take(wanted), keys[wanted], block.take_weights(wanted))
        return {"reservoir": self.reservoir, "entries": int((keys.costs - 1.5 * self.r).sum())}


class SampleStart:
    sizes: NDArray | None = None

    def __init__(self, size: SampleSize, settings: Settings, execution: Execution) -> None:
        self._settings, self._execution, self.size, self.side = settings, execution, size, size.side
        reservoir = None if size.is_across else Reservoir(size.drawn)
        power = 0 if settings.is_observed else 2 if settings.beta == 2 else int(settings.beta >= 1)
        self.step = _Draw(size.r, settings.seed, power, reservoir)
        self.worst_budget = min(_WORST_ROWS * size.total / size.shape[0], size.budget / 4)
        self.surveyed: Sums = {}
        self._known: dict[tuple[int, int], NDArray] = {}
        self._fit: SampleFit | ObservedFit | None = None

    def take(self, engine: Engine) -> Sample:
        if self.size.is_across:
            self.sizes = self.surveyed["sizes"]
            self.size = replace(self.size, entries=int(self.surveyed["sizes"][1].sum()))
            step, assemble = TakeAcross.top(
                self.step.keys(0, self.surveyed["sizes"]), self.size.budget
            )
            sample = assemble(engine.ask(MapBlocks(step)).sums)
        else:
            self.size = replace(self.size, entries=self.surveyed["entries"])
            sample = self.surveyed["reservoir"].sample().within(self.size.budget)
        if len(sample.keys.costs) < min(self.size.start_rank, self.size.shape[0]):
            raise MemoryLimitError(
                f'init="sample" needs at least r rows, and memory_limit leaves room for '
                f"{len(sample.keys.costs)}.",
                'or use init="nndsvd"',
            )
        return sample

    def prepare(self, engine: Engine, clock: Clock, show: Callable[[str], None]) -> None:
        if not self._known and not self._fit:
            sample, lines = self.take(engine), "rows" if self.side == "W" else "columns"
            show(f"racing starts on {len(sample.keys.costs):,} of {self.size.shape[0]:,} {lines}")
            kind = ObservedFit if self._settings.is_observed else SampleFit
            self._fit = kind(
                sample, self.size, self._settings, self._execution, clock, engine.check
            )

    def ridge(self, V: Survey) -> float:
        assert isinstance(self._fit, ObservedFit)
        return self._fit.ridge(V, self.size.r)

    def fold_ridge(self, fold: Fold, training: Survey, r: int) -> float:
        fit = self._without(fold)
        assert isinstance(fit, ObservedFit)
        return fit.ridge(training, r)

    def _without(self, fold: Fold) -> SampleFit | ObservedFit:
        """The part of the sample that the fold does not hold out."""
        assert self._fit
        rows = fold.trains(self.side, self._fit.sample.keys.numbers)
        columns = fold.trains(other_side(self.side), np.arange(self.size.shape[1]))
        return self._fit.restricted(rows, columns)

    def fold_start(self, fold: Fold) -> Begin:
        fit = self._without(fold)

        def begin(problem: Problem) -> Routine[starts.Pair]:
            if isinstance(fit, ObservedFit):
                known = fit.components(problem.r, problem.seed, problem.ridge)
            else:
                known = fit.components(problem.r, problem.seed)
            return starts.from_components(problem, known, "rough", other_side(self.side))

        return begin

    def release(self) -> None:
        """Once every run has begun, the sample's memory goes to V's blocks."""
        self._fit = None

    def __call__(self, problem: Problem) -> Routine[State] | Routine[starts.Pair]:
        if isinstance(self._fit, ObservedFit) and problem.seed not in self._known:
            self._known[problem.seed] = self._fit.components(problem.r, problem.seed, problem.ridge)
        elif isinstance(self._fit, SampleFit) and problem.seed not in self._known:
            r = self.size.start_rank if problem.beta == 2 else problem.r
            self._known[problem.seed] = self._fit.components(r, problem.seed)
        if self._settings.has_gram_form:
            return first_pass.from_sample(problem, self, self._known[problem.seed])
        return starts.from_components(
            problem, self._known[problem.seed], "rough", other_side(self.side)
        )

    def revise(self, problem: Problem, worst: Sample, Y: NDArray, state: State) -> NDArray | None:
        fit = self._fit
        return fit.revise(problem, worst, Y, state) if isinstance(fit, SampleFit) else None
