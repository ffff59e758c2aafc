"""Drawing the sample while V is surveyed, and starting runs from it."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from numpy.typing import NDArray

from dnmf._engine.engine import Engine
from dnmf._errors import MemoryLimitError
from dnmf._factors import Layers, Sums, other_side
from dnmf._loop.blockwise import Blockwise
from dnmf._loop.problem import Pair, Problem
from dnmf._loop.run import Clock
from dnmf._loop.state import State
from dnmf._loop.survey import Survey
from dnmf._requests import BlockInputs, BlockStep, MapBlocks, Reply, Routine
from dnmf._seeds import Seed, Stream, stream_key
from dnmf._session.model import Model
from dnmf._starts.constants import Revision, Room, Size
from dnmf._starts.given import from_components, place_factor
from dnmf._starts.sample.drawing import Keys, Lines, Reservoir, Sample, TakeAcross
from dnmf._starts.sample.first_pass import from_sample
from dnmf._starts.sample.fitting import SampleContext, SampleFit
from dnmf._starts.sample.lines import KeptLines, SampledLines
from dnmf._starts.sample.plain_fitting import PlainSampleFit
from dnmf._starts.sample.seeded import fitted_beside_seeded
from dnmf._starts.sample.size import SampleSize
from dnmf._starts.sample.text_fitting import TextSampleFit
from dnmf._starts.sample.weighted_fitting import WeightedSampleFit
from dnmf._workers.resources import Resources, return_freed_memory


@dataclass(frozen=True)
class _DrawRows(BlockStep):
    """Offers each block's rows to the reservoir.

    There is no reservoir if the blocks cut across the sampled rows. No block knows a row's weight
    then, so this step only sums the weights, and a second pass takes the rows.
    """

    r: int
    seed: int
    power: int  # of the entries whose sum is a row's weight
    reservoir: Reservoir | None
    takes_lines: bool = True  # or only their keys

    def keys(self, first: int, sizes: NDArray) -> Keys:
        weights, entries = sizes
        costs = entries + Size.SOLVE_COST * self.r
        return Keys.drawn(stream_key(self.seed, Stream.SAMPLE), first, weights, costs)

    def __call__(self, inputs: BlockInputs, out: Layers, total: NDArray) -> Sums:
        block = inputs.block
        if self.reservoir is None:
            return {"sizes": block.line_sizes(across=True, power=self.power)}
        sizes = block.line_sizes(power=self.power)
        keys = self.keys(block.place.first, sizes)
        wanted = self.reservoir.wanted(keys)
        if wanted.any():
            lines = block.take(wanted) if self.takes_lines else np.empty((wanted.sum(), 0))
            self.reservoir.add(lines, keys[wanted], block.take_weights(wanted))
        return {"reservoir": self.reservoir, "entries": int(sizes[1].sum())}


def fit_for(
    sample: Sample,
    context: SampleContext,
    draw: Callable[[NDArray, NDArray], SampledLines] | None = None,
) -> SampleFit:
    """The kind of fit that suits this model and this V."""
    if context.model.is_weighted:
        return WeightedSampleFit(sample, context)
    return (TextSampleFit if context.size.is_for_text else PlainSampleFit)(sample, context, draw)


def _in_one_pass(problem: Problem, components: Lines) -> Routine[State]:
    assert isinstance(problem.method, Blockwise)
    H = yield from place_factor("H", components)
    return (yield from problem.method.begin_at(problem, H))


class SampleStart:
    """The life of a call's sample.

    The survey serves its `requests`, and hands the replies to `keep`. `prepare` then takes the
    sample, each run calls `begin`, and `release` frees it.
    """

    def __init__(
        self, size: SampleSize, model: Model, resources: Resources, max_time: float | None
    ) -> None:
        self.size = size
        self.side = size.side
        self.worst_budget = min(
            Revision.WORST_ROWS * size.total_cost / size.shape[0], size.budget_cost / 4
        )
        self.apart_priority = 1.0 if size.is_like_text else Revision.APART_PRIORITY
        self.sizes: NDArray | None = None  # of all rows, if the blocks cut across them
        reservoir = None if size.is_across else Reservoir(size.drawn_cost)
        power = 0 if model.is_weighted else model.loss.sampling_power
        self.step = _DrawRows(size.r, model.seed, power, reservoir)
        self.fit: SampleFit | None = None
        self._model = model
        self._resources = resources
        self._max_time = max_time
        self._drawn: Sums = {}
        self._components: dict[Seed, Lines] = {}

    @property
    def has_rivals(self) -> bool:
        """Whether the sample's fit is a race. Text and other losses get a single candidate."""
        is_fitted = not self._model.fixes_all(self.size.r)
        return is_fitted and self._model.has_gram_form and not self.size.is_for_text

    @property
    def places_seeded(self) -> bool:
        """Whether its runs begin with the seeded components in their places."""
        return bool(self._model.seeding) and self._model.has_gram_form and self.side == "W"

    def _stays_on_the_workers(self, engine: Engine) -> bool:
        return bool(engine.matrix.reader()) and self.size.may_stay_on_the_workers(engine.plan)

    def requests(self, engine: Engine) -> list[MapBlocks]:
        self.step = replace(self.step, takes_lines=not self._stays_on_the_workers(engine))
        return [MapBlocks(self.step)]

    def keep(self, replies: list[Reply]) -> None:
        self._drawn = replies[0].sums

    def take(self, engine: Engine) -> Sample:
        """Give the sample, which may take one more pass. V's entries are counted by now."""
        if self.size.is_across:
            self.sizes = sizes = self._drawn["sizes"]
            self.size = replace(self.size, entries=int(sizes[1].sum()))
            step, assemble = TakeAcross.top(self.step.keys(0, sizes), self.size.budget_cost)
            sample = assemble(engine.ask(MapBlocks(step)).sums)
        else:
            self.size = replace(self.size, entries=self._drawn["entries"])
            sample = self._drawn["reservoir"].sample().within(self.size.budget_cost)
        if len(sample.keys.costs) < min(self.size.start_rank, self.size.shape[0]):
            raise MemoryLimitError(
                f'init="sample" needs at least r rows, and memory_limit leaves room for '
                f"{len(sample.keys.costs)}.",
                'or use init="nndsvd"',
            )
        return sample

    def context(self, engine: Engine, clock: Clock) -> SampleContext:
        cluster = None
        is_there = self.size.is_fitted_on_the_workers(engine.plan) or not self.step.takes_lines
        if engine.connection and is_there:
            client = engine.connection.client
            cluster = replace(
                self._resources, client=client, wait_for_workers=1, is_for_a_sample=True
            )
        return SampleContext(
            self.size, self._model, self._resources, self._max_time, clock, engine.check, cluster
        )

    def prepare(self, engine: Engine, clock: Clock, show: Callable[[str], None]) -> None:
        """Take the sample and make `fit`, unless that is done already."""
        if self._components or self.fit:
            return
        sample = self.take(engine)
        lines = "rows" if self.side == "W" else "columns"
        doing = "racing starts" if self.has_rivals else "starting"
        show(f"{doing} on {len(sample.keys.costs):,} of {self.size.shape[0]:,} {lines}")
        draw = None if self.step.takes_lines else partial(KeptLines.drawn, engine)
        self.fit = fit_for(sample, self.context(engine, clock), draw)
        if not self.size.layout.in_memory:  # drawing has left the threads much that they freed
            return_freed_memory()

    def ridge(self, V: Survey) -> float:
        """The ridge that the sample's held-out entries favour."""
        assert self.fit
        return self.fit.ridge(V, self.size.r)

    def begin(self, problem: Problem) -> Routine[State] | Routine[Pair]:
        """Fit the sample, and go from its components to factors for all of V."""
        has_gram_form = self._model.has_gram_form
        if problem.seed not in self._components:
            assert self.fit
            r = self.size.start_rank if has_gram_form and not self.places_seeded else problem.r
            H = self.fit.components(r, problem.seed, problem.ridge)
            if self.places_seeded:
                H = fitted_beside_seeded(self.fit, H, problem)
            self._components[problem.seed] = H
            if (
                self.size.needs.total > Room.WORTH_RETURNING
            ):  # its threads have ended, and left what they freed
                return_freed_memory()
        return self._from_components(problem, self._components[problem.seed])

    def _from_components(
        self, problem: Problem, components: Lines
    ) -> Routine[State] | Routine[Pair]:
        """Go from the factor on the side that was not sampled to both."""
        if self._model.has_gram_form:
            return from_sample(problem, self, components)
        if self.size.is_for_counts and self.side == problem.survey.partitioned == "W":
            return _in_one_pass(problem, components)
        return from_components(problem, components, "rough", other_side(self.side))

    def revise(self, problem: Problem, worst: Sample, Y: Lines, state: State) -> Lines | None:
        if self.fit is None or self.places_seeded:  # a revision merges any components
            return None
        return self.fit.revise(problem, worst, Y, state)

    def release(self) -> None:
        """Free the sample once every run has begun, so that V's blocks can have its memory."""
        self.fit = None
