"""Fitting and scoring several ranks on several folds, in batches that share their passes."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import combinations

import numpy as np
from numpy.typing import NDArray

from dnmf._engine.engine import Engine
from dnmf._errors import InputError
from dnmf._loop import rank, starts
from dnmf._loop.holdout import Fold, training_survey
from dnmf._loop.run import Clock, Run
from dnmf._loop.state import Survey
from dnmf._run.init import Start
from dnmf._run.recovery import surviving
from dnmf._run.settings import Settings

Case = tuple[int, int]  # a rank and a fold


def cases(ranks: list[int], folds: int) -> list[Case]:
    """The highest rank first, so that no batch needs more memory than the first."""
    return [(r, group) for r in reversed(ranks) for group in range(folds)]


@dataclass(frozen=True)
class CrossValidation:
    engine: Engine
    V: Survey
    squares: NDArray  # by group of rows and of columns
    settings: Settings
    start: Start
    n_init: int
    show: Callable[[int], None]
    _ridges: dict[int, float] = field(default_factory=dict)  # by rank, where one is chosen

    def run(self, ranks: list[int], folds: int) -> tuple[rank.HeldOut, NDArray]:
        """The scores, and for each rank the mean agreement between starts."""
        training = [training_survey(self.V, self.squares, group) for group in range(folds)]
        corners = self.squares.diagonal()[:folds]
        if not corners.any() or not all(each.squares for each in training):
            raise InputError("V has too few non-zeros to hold some out. Use more data.")
        self._choose_ridges(ranks, training[0])
        todo, size, scored = cases(ranks, folds), self.engine.plan.demand.batch_size, []
        for first in range(0, len(todo), size):
            batch = partial(self._score, todo[first : first + size], training)
            scored += surviving(self.engine, [], batch)
        losses = np.reshape([each for each, _ in scored], (len(ranks), folds, -1))[::-1]
        agreement = np.reshape([each for _, each in scored], (-1, folds))[::-1].mean(axis=1)
        if self.settings.has_gram_form:
            return rank.HeldOut(ranks, losses + corners[:, None], corners), agreement
        constant = surviving(self.engine, [], partial(self._constant_losses, folds))
        return rank.HeldOut(ranks, losses, np.array(constant)), agreement

    def _choose_ridges(self, ranks: list[int], training: Survey) -> None:
        """On the sample's part of the first fold's training data. The other folds share them."""
        if self.start.sample and self.settings.needs_ridge(self.V):
            fold = Fold(self.settings.seed, 0)
            for r in ranks:
                self._ridges[r] = self.start.sample.fold_ridge(fold, training, r)

    def _constant_losses(self, folds: int) -> list[float]:
        """What each corner costs without a model. Under least squares that predicts zeros."""
        if self.settings.beta == 2:
            return (self.squares.diagonal()[:folds] / 2).tolist()
        problem = self.settings.problem(self.V, 1, self.engine.dtype, 0)
        count = self.V.coverage.count if self.V.coverage else None
        mean = self.V.total / count if count else self.V.total / self.V.shape[0] / self.V.shape[1]
        parts = [Fold(self.settings.seed, group) for group in range(folds)]
        return self.engine.drive([fold.constant_loss(problem, mean) for fold in parts])

    def _score(self, batch: list[Case], training: list[Survey]) -> list[tuple[NDArray, float]]:
        """For each case, its starts' losses, that of the best fit first, and their agreement."""
        settings, runs, folds, descents = self.settings, [], [], []
        sample = self.start.sample if self.start.name == "sample" else None
        for r, group in batch:
            for index in range(self.n_init):
                problem = settings.problem(training[group], r, self.engine.dtype, index)
                problem = replace(problem, ridge=self._ridges.get(r, 0.0))
                runs.append(run := Run(problem, settings.stop, Clock()))
                folds.append(fold := Fold(settings.seed, group))
                begin = starts.random if index else self.start.routine
                descent = run.descend(sample.fold_start(fold) if sample else begin)
                descents.append(fold.restrict(descent))

        def report() -> None:
            self.show(max(run.state.iteration if run.state else 0 for run in runs))

        states = self.engine.drive(descents, report)
        ended = zip(folds, runs, states, strict=True)
        corners = [fold.corner_loss(run.problem, state) for fold, run, state in ended]
        losses, scores = np.array(self.engine.drive(corners)), []
        for first in range(0, len(states), self.n_init):
            rivals = states[first : first + self.n_init]
            order = np.argsort([state.objective for state in rivals], kind="stable")
            broadcast = [self.V.oriented(state.W, state.H)[1].whole for state in rivals]
            agreement = np.mean([rank.agreement(*pair) for pair in combinations(broadcast, 2)])
            scores.append((losses[first + order], float(agreement)))
        return scores
