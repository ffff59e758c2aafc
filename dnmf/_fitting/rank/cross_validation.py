"""Fitting and scoring several ranks on several folds, in batches that share their passes."""

from dataclasses import dataclass, replace
from functools import partial
from itertools import combinations
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from dnmf._engine.memory import Demand
from dnmf._errors import InputError, warn
from dnmf._factors import Layers, Sums, other_side
from dnmf._fitting.rank.choice import HeldOut, RankComparison, agreement, choose_rank
from dnmf._fitting.rank.folds import GROUPS, Fold, group_squares, training_survey
from dnmf._loop.problem import Pair, Problem
from dnmf._loop.run import Clock, Run
from dnmf._loop.state import State
from dnmf._loop.stopping import Stop
from dnmf._matrix.leaders import Leaders
from dnmf._requests import Factor, MapBlocks, Routine, UpdateRows
from dnmf._session.inputs import Inputs, open_inputs
from dnmf._session.model import Model
from dnmf._session.recovery import with_recovery
from dnmf._session.session import Session, open_session
from dnmf._session.surveying import warn_of_dominant_lines
from dnmf._starts.given import from_components
from dnmf._starts.random import random_factors
from dnmf._starts.sample.fitting import SampleFit
from dnmf._starts.sample.size import sample_has_room_under, size_for_a_fit
from dnmf._starts.start import Start, choose_start, svd_start_name
from dnmf._topics.coherence import TERMS, CountPairs
from dnmf._topics.flaws import Flaws, TermSums, leading_term_of_each
from dnmf._workers.progress import Show, progress_of
from dnmf._workers.resources import Resources

Case = tuple[int, int]  # a rank and a fold


@dataclass(frozen=True)
class Trials:
    """Every rank is fitted on every fold, from so many starts."""

    ranks: list[int]  # ascending, from 1
    folds: int
    n_init: int

    @property
    def cases(self) -> list[Case]:
        """All cases, the highest rank first, so that no batch needs more memory than the first."""
        return [(r, fold) for r in reversed(self.ranks) for fold in range(self.folds)]


class _Scored(NamedTuple):
    """One case."""

    losses: NDArray  # of its starts, that of the best fit first
    agreement: float
    terms: list[NDArray]  # of the best fit's components, if V has terms
    sums: tuple[TermSums, NDArray] | None  # of its H, and WᵀW, if its flaws can be told


def compare_ranks(
    *,
    inputs: Inputs,
    ranks: list[int],
    folds: int,
    n_init: int,
    init: str | None,
    model: Model,
    stop: Stop,
    resources: Resources,
    progress: bool | None,
) -> RankComparison:
    """Compare these ascending ranks. Rank 1 is always fitted too, as the one to beat."""
    trials = Trials(sorted({1, *ranks}), folds, n_init)
    highest = ranks[-1]
    with open_inputs(inputs, model, highest, resources) as (V, model):
        _check_highest_rank(highest, V.shape)
        size = size_for_a_fit(V.matrix, highest, model, resources.memory_limit)
        may_sample = init in (None, "sample") or model.ridge is None
        start_has_room = partial(sample_has_room_under, size, model) if may_sample else None
        if init is None:
            is_ratings = model.missing == "absent" and model.ridge is None
            init = "sample" if size.is_large or is_ratings else svd_start_name(model.solver)
        start = choose_start(init, V, highest, model, stop, resources)
        demands = _demands(trials, start, model, resources)
        with (
            open_session(V, model, resources, demands, start_has_room=start_has_room) as session,
            progress_of(progress, "select-rank", stop.max_iter, "iteration") as show,
        ):
            validation = _CrossValidation(session, trials, start, stop.after(init), show)
            held_out, stability, coherence, sound = validation.run()
            V.matrix.check_unchanged()
    best, doubt = choose_rank(ranks, held_out)
    if doubt:
        warn(f"The held-out error has no clear minimum: {doubt}")
    note = f"No clear minimum: {doubt}" if doubt else f"The held-out error favours rank {best}."
    asked = slice(-len(ranks), None)
    return RankComparison(
        ranks=ranks,
        errors=np.sqrt(held_out.left[asked]).tolist(),
        spread=held_out.spread(ranks).tolist(),
        stability=stability[asked].tolist(),
        coherence=None if coherence is None else coherence[asked].tolist(),
        sound=None if sound is None else sound[asked].tolist(),
        best=best,
        clear=not doubt,
        note=note,
    )


def _check_highest_rank(r: int, shape: tuple[int, int]) -> None:
    most = min(shape) * (GROUPS - 1) // GROUPS if min(shape) >= GROUPS else 0
    if r > most:
        raise InputError(
            f"With a third of a {shape[0]} × {shape[1]} matrix held out, a rank can be at most "
            f"{most}, not {r}. Lower the ranks."
        )


def _demands(trials: Trials, start: Start, model: Model, resources: Resources) -> list[Demand]:
    """The demands of batches with ever fewer cases."""
    demands = []
    for count in range(len(trials.cases), 0, -1):
        ranks = [r for r, _ in trials.cases[:count] for _ in range(trials.n_init)]
        demand = start.demand(model.demand(ranks, resources.inner_solves))
        # Only broadcast factors are ever fetched, so no output is needed for the others.
        demands.append(replace(demand, returns_partitioned=False, batch_size=count))
    return demands


class _CrossValidation:
    """The fits and scores of one call."""

    def __init__(
        self, session: Session, trials: Trials, start: Start, stop: Stop, show: Show
    ) -> None:
        self._engine = session.engine
        self._model = session.model
        self._trials = trials
        self._start = start
        self._stop = stop
        self._show = show
        self._survey = session.survey(sampler=start.sampler)
        warn_of_dominant_lines(session.V, self._survey)
        squares = self._engine.run(group_squares(self._model.seed))
        self._folds = [Fold(self._model.seed, group) for group in range(trials.folds)]
        self._training = [
            training_survey(self._survey, squares, fold.group) for fold in self._folds
        ]
        self._corner_squares = squares.diagonal()[: trials.folds]
        self._has_terms = session.V.matrix.layout.sparse and session.V.column_names is not None
        self._tells_flaws = bool(
            self._has_terms and session.V.vocabulary and self._model.has_gram_form
        )
        self._ridges: dict[int, float] = {}  # by rank, where one is chosen

    def run(self) -> tuple[HeldOut, NDArray, NDArray | None, NDArray | None]:
        """The held-out losses, and each rank's stability, coherence and number of sound topics."""
        if not self._corner_squares.any() or not all(each.squares for each in self._training):
            raise InputError("V has too few non-zeros to hold some out. Use more data.")
        self._prepare_sample()
        ranks = self._trials.ranks
        cases = self._trials.cases
        batch_size = self._engine.plan.demand.batch_size
        scored = []
        for first in range(0, len(cases), batch_size):
            batch = cases[first : first + batch_size]
            scored += with_recovery(self._engine, [], partial(self._score, batch))

        shape = len(ranks), len(self._folds)
        losses = np.reshape([each.losses for each in scored], (*shape, -1))[::-1]
        stability = np.reshape([each.agreement for each in scored], shape)[::-1].mean(axis=1)
        coherence = sound = None
        if self._has_terms:
            n, m = self._survey.shape
            of_fits = self._engine.run(coherences([each.terms for each in scored], n))
            judged = [_judged(*pair, m) for pair in zip(scored, of_fits, strict=True)]
            coherence, counts = np.reshape(judged, (*shape, 2))[::-1].mean(axis=1).T
            sound = counts if self._tells_flaws else None
        if self._model.has_gram_form:  # a corner's loss then lacks the constant ‖V‖²
            squares = self._corner_squares
            held_out = HeldOut(ranks, losses + squares[:, None], squares)
        else:
            without_a_model = with_recovery(self._engine, [], self._losses_without_a_model)
            held_out = HeldOut(ranks, losses, np.array(without_a_model))
        return held_out, stability, coherence, sound

    def _prepare_sample(self) -> None:
        """Take the sample if it is needed, and choose each rank's ridge on the first fold."""
        needs_ridge = self._model.needs_ridge(self._survey)
        if self._start.sampler and (self._start.begins_from_sample or needs_ridge):
            self._start.sampler.prepare(self._engine, Clock(), partial(self._show, 0))
        for r in self._trials.ranks if needs_ridge else ():
            self._ridges[r] = self._training_sample(self._folds[0]).ridge(self._training[0], r)

    def _training_sample(self, fold: Fold) -> SampleFit:
        """The part of the sample that the fold does not hold out."""
        sample = self._start.sampler
        assert sample and sample.fit
        rows = fold.trains(sample.side, sample.fit.sample.keys.numbers)
        columns = fold.trains(other_side(sample.side), np.arange(sample.size.shape[1]))
        return sample.fit.restricted(rows, columns)

    def _begin(self, fold: Fold, problem: Problem) -> Routine[Pair] | Routine[State]:
        sample = self._start.sampler
        if sample and self._start.begins_from_sample:
            known = self._training_sample(fold).components(problem.r, problem.seed, problem.ridge)
            return from_components(problem, known, "rough", other_side(sample.side))
        return random_factors(problem) if problem.seed.start else self._start.begin(problem)

    def _losses_without_a_model(self) -> list[float]:
        """What each corner costs if it is predicted by zeros, or under another loss by V's mean."""
        if self._model.loss.is_least_squares:
            return (self._corner_squares / 2).tolist()
        V = self._survey
        mean = V.total / V.coverage.count if V.coverage else V.total / V.shape[0] / V.shape[1]
        problem = self._model.problem(V, 1)
        return self._engine.drive([fold.constant_loss(problem, mean) for fold in self._folds])

    def _score(self, batch: list[Case]) -> list[_Scored]:
        n_init = self._trials.n_init
        runs: list[tuple[Fold, Run]] = []
        for r, group in batch:
            for number in range(n_init):
                problem = self._model.problem(self._training[group], r, number)
                problem = replace(problem, ridge=self._ridges.get(r, 0.0))
                runs.append((self._folds[group], Run(problem, self._stop, Clock())))

        def report() -> None:
            self._show(max(run.state.iteration if run.state else 0 for _, run in runs))

        descents = [fold.restrict(run.descend(partial(self._begin, fold))) for fold, run in runs]
        states = self._engine.drive(descents, report)
        corners = [
            self._loss_and_terms(fold, run.problem, state)
            for (fold, run), state in zip(runs, states, strict=True)
        ]
        losses, terms, sums = zip(*self._engine.drive(corners), strict=True)

        scores = []
        for first in range(0, len(states), n_init):
            rivals = states[first : first + n_init]
            order = np.argsort([state.objective for state in rivals], kind="stable")
            broadcast = [self._survey.oriented(state.W, state.H)[1].whole for state in rivals]
            alike = np.mean([agreement(*pair) for pair in combinations(broadcast, 2)])
            own = np.take(losses, first + order)
            best = first + order[0]
            scores.append(_Scored(own, float(alike), terms[best], sums[best]))
        return scores

    def _loss_and_terms(
        self, fold: Fold, problem: Problem, state: State
    ) -> Routine[tuple[float, list[NDArray], tuple[TermSums, NDArray] | None]]:
        loss, *parts_of_h = yield from fold.corner_loss(problem, state)
        terms = (yield from top_terms_of(*parts_of_h)) if self._has_terms else []
        if not self._tells_flaws:
            return loss, terms, None
        leading = leading_term_of_each(terms)
        replies = yield [UpdateRows("H", _RowsAt(leading), part) for part in parts_of_h]
        gram, rows = sum(x.gram for x in parts_of_h), sum(x.sums["rows"] for x in replies)
        return loss, terms, (TermSums(np.asarray(gram), np.asarray(rows), leading), state.W.gram)


def _judged(fit: _Scored, coherence: NDArray, m: int) -> tuple[float, float]:
    """A fit's mean coherence, to which boilerplate adds nothing, and its number of sound topics."""
    count = np.nan
    if fit.sums:
        flaws = Flaws.of(*fit.sums, coherence, m)
        coherence, count = np.where(flaws.is_boilerplate, 0, coherence), flaws.sound_count
    return np.nan if np.isnan(coherence).all() else float(np.nanmean(coherence)), count


@dataclass(frozen=True)
class _RowsAt:
    """Takes the rows with these numbers from a factor."""

    numbers: NDArray
    out_shape = (0, 0)

    def __call__(self, own: Layers, A: NDArray, out: Layers, first: int) -> Sums:
        rows = np.zeros((len(self.numbers), own[0].shape[1]))
        is_here = (first <= self.numbers) & (self.numbers < first + len(own[0]))
        rows[is_here] = own[0][self.numbers[is_here] - first]
        return {"rows": rows}


@dataclass(frozen=True)
class _LeadingRows:
    """Finds the largest entries of each column, among some rows of a factor."""

    out_shape = (0, 0)

    def __call__(self, own: Layers, A: NDArray, out: Layers, first: int) -> Sums:
        leaders = Leaders(TERMS, own[0].shape[1])
        leaders.add(first, own[0])
        return {"rankings": [leaders.rankings()]}


def top_terms_of(*parts: Factor) -> Routine[list[NDArray]]:
    """Each component's top terms, where every part of H is zero in the others' columns."""
    replies = yield [UpdateRows("H", _LeadingRows(), part) for part in parts]
    found = []
    for rankings in zip(*(x for reply in replies for x in reply.sums["rankings"]), strict=True):
        columns, weights = map(np.concatenate, zip(*rankings, strict=True))
        found.append(columns[np.lexsort((columns, -weights))[:TERMS]])
    return found


def coherences(fits: list[list[NDArray]], n: int) -> Routine[list[NDArray]]:
    """The coherence of each fit's components, from one pass for all of them."""
    step = CountPairs.of([terms for fit in fits for terms in fit])
    ((_, sums),) = yield [MapBlocks(step)]
    coherence = step.coherence(step.shares(sums, n))
    return np.split(coherence, np.cumsum(list(map(len, fits)))[:-1])
