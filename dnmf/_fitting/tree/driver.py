"""The course of `hierarchy`, and of a flat fit that inherits split topics."""

from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import replace

import numpy as np

from dnmf._errors import InputError
from dnmf._fitting.driver import Call
from dnmf._fitting.fit import FitDriver, open_for_a_fit, run_fit
from dnmf._fitting.tree.dealing import NO_PARENT
from dnmf._fitting.tree.growth import Generation, Growth, without_zeros, working_place
from dnmf._fitting.tree.leaves import Delivery, ancestors_of, parts_of
from dnmf._loop.state import State
from dnmf._loop.stopping import Stop
from dnmf._matrix.factors import SparseLines, sizes_of
from dnmf._results.components import changes_of, with_inherited_edits
from dnmf._results.presentation import Level, Presentation
from dnmf._results.record import Factorization
from dnmf._results.views import at_level, unsplit
from dnmf._session.inputs import open_inputs
from dnmf._session.model import Model, check_rank
from dnmf._session.session import Session
from dnmf._solvers.penalty import Penalty
from dnmf._starts.start import Start
from dnmf._store.crew import Crew
from dnmf._types import Json


def run_fit_or_tree(call: Call) -> Factorization:
    return run_fit(call, _open_and_grow if _has_families(call) else None)


def _has_families(call: Call) -> bool:
    has_splits = isinstance(call.init, Factorization) and call.init.presentation.parts
    return bool(call.upper_ranks or has_splits)


def refuse_for_families(call: Call) -> None:
    if _has_families(call):
        what = "A tree" if call.upper_ranks else "A start from a result with split topics"
        refuse_options(what, call.model, fixed=call.upper_ranks and call.inputs.fixed is not None)


def refuse_options(what: str, model: Model, **others: object) -> None:
    """A child is the centre of some rows, which none of these options would bear on."""
    options = {
        "missing": model.missing,
        "entry_weights": model.weights,
        "allow_negative": model.allow_negative,
        "penalty": model.penalty != Penalty(),
        "balance": model.balance,
    }
    for name in (name for name, is_given in (options | others).items() if is_given):
        raise InputError(f"{what} cannot serve {name}. Leave one of them out.")


def _open_and_grow(call: Call) -> Factorization:
    ranks = [*call.upper_ranks, call.r]
    init = call.init
    if isinstance(init, Factorization):
        init = unsplit(init)
        if call.r == len(call.init.ids):  # the caller has counted the parts
            ranks[-1] = max([len(init.ids), *call.upper_ranks])
        if call.upper_ranks and init.presentation.levels:
            init = at_level(replace(init, ungrouped=None), 0)
        init = replace(init, presentation=Presentation(seeds=init.presentation.seeds))
    top = replace(call, r=ranks[0], init=init)
    with (
        open_inputs(top.inputs, top.model, top.r, top.resources) as (V, model),
        ExitStack() as of_the_top,
    ):
        check_rank(call.r, V.shape)
        session, start = of_the_top.enter_context(open_for_a_fit(top, V, model))
        return TreeDriver(call, top, ranks, session, start, of_the_top.close).run()


class TreeDriver(FitDriver):
    """Fits the top level as any fit does, with its checkpoints, and then grows the rest.

    The top level's session ends before the families are fitted, which leaves them its memory.
    """

    def __init__(
        self,
        call: Call,
        top: Call,
        ranks: list[int],
        session: Session,
        start: Start,
        end_session: Callable[[], None],
    ) -> None:
        super().__init__(top, session, start)
        self._call = call
        self._ranks = ranks
        self._end_session = end_session
        self._earlier_tree = call.init if isinstance(call.init, Factorization) else None
        if self._earlier_tree:
            self._edits = self._earlier_tree.presentation.edits

    def _settings(self, start: Start, stop: Stop) -> Json:
        call = self._call
        ranks = {"ranks": [*call.upper_ranks, call.r]} if call.upper_ranks else {}
        return super()._settings(start, stop) | {"r": call.r, **ranks}

    def _deliver(self, state: State, result: Factorization, can_go_on: bool) -> Factorization:
        if result.stop_reason == "interrupted":  # the top level is all that there is
            return super()._deliver(state, result, can_go_on)
        lasting = None
        if self.checkpoints:
            self.checkpoints.save(self.runs)
            lasting = self.checkpoints.newest / "families"
        session = self.session
        delivery = Delivery(
            self.V,
            self.survey,
            session.model,
            session.resources,
            self.output,
            self.signals.check,
            self._of_the_run(),
        )
        earlier = self._earlier_generations()
        with working_place(lasting, session.resources, self.signals) as (place, crew):
            growth = Growth(
                session.model,
                result.settings,
                not self.V.matrix.layout.sparse,
                place,
                crew,
                self.signals,
                self.output.progress,
                result.lowest_free_id,
            )
            passes = self.engine.passes
            top = self._with_rows(growth, state, result)
            result = replace(result, passes=(result.passes or 0) + self.engine.passes - passes)
            self._leave_the_top()
            generations = self._grown(growth, top, earlier)
            result = self._of_leaves(result, generations, earlier, growth.next_id)
            return delivery.of(generations[-1], result)

    def _with_rows(self, growth: Growth, state: State, result: Factorization) -> Generation:
        """The top level, with the rows of each topic that will have children."""
        H = without_zeros(self.engine.lines(state.H))
        ids = result.ids.tolist()
        parents = np.arange(len(ids))
        if not self._ranks[1:]:
            parents[~np.isin(ids, list(self._edits.split))] = NO_PARENT
        if parents.max() == NO_PARENT:  # every split topic is retired
            return Generation(H, ids)
        sizes = sizes_of(SparseLines(H.T).T, result.settings)
        leaves = self._ranks[-1] * max(self._edits.split.values(), default=1)
        return Generation(H, ids, piles=growth.deal(self.session, state.W, sizes, parents, leaves))

    def _leave_the_top(self) -> None:
        for run in self.runs:
            run.state = None
        self._end_session()
        if self.output.store:
            self.output.store.crew = Crew.alone()

    def _earlier_generations(self) -> list[Generation | None]:
        """The earlier result's topics at each of these levels, and last its parts.

        Its leaves stand for the last level at any depth, and for the levels that it lacks.
        """
        tree = self._earlier_tree
        found: list[Generation | None] = [None] * (len(self._ranks) + 1)
        if tree is None:
            return found
        whole = replace(unsplit(tree), ungrouped=None)
        uppers = min(len(self._ranks) - 1, len(whole.presentation.levels))
        for k in range(len(self._ranks)):
            level = at_level(whole, k) if k < uppers else whole
            parents = level.presentation.levels[k - 1].ancestors if 0 < k <= uppers else None
            found[k] = Generation.of(level, self.V, parents)
        if tree.presentation.parts:
            sources = list(map(tree.presentation.source_of, tree.ids.tolist()))
            found[-1] = Generation.of(tree, self.V, sources)
        return found

    def _grown(
        self, growth: Growth, top: Generation, earlier: list[Generation | None]
    ) -> list[Generation]:
        """Every level, and last the leaves with the split ones as their parts."""
        generations = [top]
        for k, rank in enumerate(self._ranks[1:], 1):
            deals_on = bool(self._ranks[k + 1 :] or self._edits.split)
            taken = {number for upper in generations for number in upper.ids}
            before = earlier[k]
            unclaimed = before.without(taken) if before else None
            generations.append(growth.next_level(generations[-1], rank, unclaimed, deals_on))
        return [*generations, growth.split(generations[-1], self._edits.split, earlier[-1])]

    def _of_leaves(
        self,
        top: Factorization,
        generations: list[Generation],
        earlier: list[Generation | None],
        next_id: int,
    ) -> Factorization:
        """The result with the leaves' ids, and with how they are shown."""
        leaves = generations[-1]
        tree = self._earlier_tree
        live = {number for generation in generations for number in generation.ids}

        def changes_since(before: list[int], own: list[int]) -> Json:
            """A topic that lives on at another level is not retired."""
            elsewhere = live - set(own)
            return changes_of(own, [number for number in before if number not in elsewhere])

        levels = tuple(
            Level(own, changes=changes_since(before.ids, own) if before else None)
            for own, before in zip(ancestors_of(generations)[:-1], earlier, strict=False)
        )
        result = replace(
            top,
            own_ids=tuple(leaves.ids),
            next_id=next_id,
            presentation=Presentation(levels, top.presentation.seeds, parts=parts_of(leaves)),
        )
        if tree is None:
            return result
        result = replace(result, changes=changes_since(tree.ids.tolist(), leaves.ids))
        return with_inherited_edits(result, tree)
