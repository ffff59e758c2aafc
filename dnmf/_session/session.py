"""A session: an open V with its memory plan and its engine, for a call that fits or solves."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Protocol

from dnmf._engine.engine import Engine
from dnmf._engine.memory import Demand
from dnmf._engine.opening import open_engine
from dnmf._engine.plan import HasRoomUnder
from dnmf._errors import BadEntryError, InputError
from dnmf._inputs.objects import read_array
from dnmf._inputs.stores import matrices_in, read_store
from dnmf._loop.survey import Survey
from dnmf._losses.least_squares import FROBENIUS
from dnmf._matrix.observed import warn_of_repeats
from dnmf._matrix.source import Source
from dnmf._requests import MapBlocks, Reply, Request
from dnmf._session.model import Model
from dnmf._session.surveying import CountEmptyRows, SurveyBlock, survey_of
from dnmf._store.crew import Crew
from dnmf._store.outputs import Output
from dnmf._workers.maps import Check, never_stop
from dnmf._workers.resources import Resources

log = logging.getLogger("dnmf")


class Sampler(Protocol):
    """Something that draws from V's blocks while they are surveyed, which saves it a pass."""

    def requests(self, engine: Engine) -> list[MapBlocks]: ...

    def keep(self, replies: list[Reply]) -> None:
        """Take the replies to those requests."""


@dataclass(frozen=True)
class Session:
    """An open V, with the engine that passes over it and the model that its plan allows."""

    V: Source
    model: Model
    resources: Resources
    engine: Engine
    crew: Crew  # for the work on rows that is no pass over V

    def claim(self, output: Output) -> None:
        """Become the owner of the output. Workers that hold the rows write there too."""
        output.claim()
        self.engine.write_to(output)
        if self.engine.left_in_the_output:
            self.crew.note_seen(output.location)
            output.crew = self.crew

    def survey(
        self, *, digest: bool = False, may_be_zero: bool = False, sampler: Sampler | None = None
    ) -> Survey:
        """Make the first pass over V, which refuses what cannot be factorized."""
        model = self.model
        checking = SurveyBlock(digest, model.loss.needs_positive, model.allow_negative)
        of_sampler = sampler.requests(self.engine) if sampler else []
        of_seeds = model.seeding.requests(self.engine) if model.seeding else []
        requests: list[Request] = [MapBlocks(checking), *of_sampler, *of_seeds]
        if self.V.preparation:
            requests.append(MapBlocks(CountEmptyRows()))
        try:
            replies = self.engine.ask_all(requests)
        except BadEntryError as error:
            raise InputError(f"{error}{_advice_on_layers(self.V)}") from None
        if sampler:
            sampler.keep(replies[1 : 1 + len(of_sampler)])
        sums = replies[0].sums
        survey = survey_of(sums, self.engine.plan.layout, model, may_be_zero)
        if model.seeding:
            model.seeding.keep(self.engine, replies[1 + len(of_sampler) :][: len(of_seeds)])
        if self.V.preparation:
            replies[-1].sums["empty"].warn(self.V.shape[0])
        if model.missing == "absent":
            warn_of_repeats(self.V.matrix.added_repeats + sums["added_repeats"])
        return survey


@contextmanager
def open_session(
    V: Source,
    model: Model,
    resources: Resources,
    demands: list[Demand],
    check: Check = never_stop,
    start_has_room: HasRoomUnder | None = None,
) -> Iterator[Session]:
    """Plan for the first of the demands that fits, and start an engine on threads or a cluster.

    `check` is called between blocks, and raises to end a pass. `start_has_room` tells whether the
    start fits under some memory limit, so that a refusal can advise one.
    """
    with open_engine(V.matrix, demands, resources, check, start_has_room) as engine:
        has_room_for_grams = engine.plan.demand.gram_width > 0
        if demands[-1].gram_width and not has_room_for_grams:
            log.info("No room for a Gram matrix for each row of %s.", engine.plan.layout.broadcast)
        model = replace(model, has_room_for_grams=has_room_for_grams)
        client = engine.connection.client if engine.connection else None
        with Crew(replace(resources, client=client, is_local=client is None)) as crew:
            yield Session(V, model, resources, engine, crew)


def _advice_on_layers(V: Source) -> str:
    """A sentence on the other matrices of an AnnData that could be fitted, if it has any."""
    if V.anndata is None:
        usable = [name for name, layer in V.layers.items() if _can_be_fitted(read_array(layer))]
        return f" These would work: {', '.join(usable)}." if usable else ""
    layers = [f"{up}/{name}" for up in ("layers", "raw") for name in matrices_in(V.anndata / up)]
    usable = [name for name in layers if _can_be_fitted(read_store(V.anndata / name))]
    if not usable:
        return ""
    return f" These would work: {', '.join(usable)}; as in {V.anndata / usable[0]}."


def _can_be_fitted(V: Source) -> bool:
    model = Model.plain(FROBENIUS, V.working_dtype())
    demand = Demand(width=1, held=1, dtype=model.dtype)
    try:
        with open_session(V, model, Resources(is_local=True), [demand]) as session:
            return bool(session.engine.ask(MapBlocks(SurveyBlock())).sums["nonzeros"])
    except InputError:
        return False
