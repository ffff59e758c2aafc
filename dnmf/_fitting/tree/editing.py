"""`Result.edit`. Only a split reads V, and only that changes the factors."""

from contextlib import ExitStack
from dataclasses import replace

import numpy as np

from dnmf._errors import InputError
from dnmf._fitting.delivery import OutputOptions
from dnmf._fitting.fit import tell_of_lost_edits
from dnmf._fitting.transform import Transformation, demand_of_a_solve
from dnmf._fitting.tree.dealing import NO_PARENT
from dnmf._fitting.tree.driver import refuse_options
from dnmf._fitting.tree.growth import Generation, Growth, working_place
from dnmf._fitting.tree.leaves import Delivery, parts_of
from dnmf._loop.survey import Survey
from dnmf._matrix.factors import SparseLines, sizes_of
from dnmf._matrix.source import Source
from dnmf._results.components import changes_of
from dnmf._results.edits import Edits
from dnmf._results.presentation import Level
from dnmf._results.record import Factorization, of_its_run, read_result, save_result
from dnmf._results.views import at_level, unsplit
from dnmf._session.model import Model
from dnmf._session.recovery import with_recovery
from dnmf._session.session import open_session
from dnmf._starts.given import from_components
from dnmf._store.location import Location
from dnmf._store.outputs import Output
from dnmf._store.results import locate, root_of
from dnmf._topics.fitted_matrix import MatrixArguments, open_fitted
from dnmf._workers.signals import Interruption


def edited(
    result: Factorization,
    edits: Edits,
    reset: bool,
    reading: MatrixArguments,
    output: OutputOptions,
) -> Factorization:
    """The result with these edits after its own, or with `reset` in their place."""
    if tree := result.ungrouped:
        level = len(result.presentation.levels)
        return at_level(edited(tree, edits, reset, reading, output), level)
    edits = _in_full(result, edits, reset)
    store = output.store
    if edits.split == result.presentation.edits.split:
        result = _with_edits(result, edits)
        if store:
            save_result(result, store.location, output.overwrite)
        return result
    with ExitStack() as stack:
        if store:
            stack.enter_context(store.locked())
            store.refuse_if_taken(output.overwrite)
        return _split(result, edits, reading, output)


def edit_in_place(
    location: Location, edits: Edits, reading: MatrixArguments, reset: bool, is_from_a_file: bool
) -> Factorization:
    """Edit a stored result, or the latest of a series. Only a split writes its arrays again.

    A file outlives the topics that it names, so those that are gone are noted and not refused.
    """
    store = Output(root_of(*locate(location)))
    with store.locked():
        result = read_result(store.location, reading.resources.memory_limit, leaves_rows=True)
        live = result.presentation.live(result.ids.tolist())
        in_full = _in_full(result, edits.among(live) if is_from_a_file else edits, reset)
        if in_full.split != result.presentation.edits.split:
            result = _split(result, in_full, reading, OutputOptions(store, overwrite=True))
            in_full = result.presentation.edits
        stored = result.presentation
        if is_from_a_file:  # only now, since the file may edit the parts of its own splits
            known = replace(stored, lost={}).inheriting(edits, result.ids.tolist(), edits.names)
            tell_of_lost_edits(known.lost)
            result = replace(result, presentation=replace(stored, lost=known.lost | stored.lost))
            in_full = _in_full(result, known.edits, reset)
        result = _with_edits(result, in_full)
        if result.presentation != stored:
            store.claim()
            store.amend_result(presentation=result.presentation.stored)
        return result


def _in_full(result: Factorization, edits: Edits, reset: bool) -> Edits:
    """All edits that the result will have. Raises unless it has the topics for them."""
    presentation = result.presentation
    ids = result.ids.tolist()
    if unknown := sorted(edits.ids - presentation.live(ids)):
        raise InputError(
            f"This result has no topic with the id {unknown[0]}. Edits go by `ids`, which "
            "`dnmf topics` prints, and not by position."
        )
    for number in edits.split:
        if (source := presentation.source_of(number)) != number:
            raise InputError(f"Topic {number} is a part of {source}. Split {source} into more.")
        if number not in ids and number not in presentation.parts:
            raise InputError(f"Topic {number} has children already. Split one of those.")
    in_full = (Edits() if reset else presentation.edits).then(edits)
    presentation.with_edits(in_full, ids)
    return in_full


def _with_edits(result: Factorization, edits: Edits) -> Factorization:
    return replace(result, presentation=replace(result.presentation, edits=edits))


def _split(
    result: Factorization, edits: Edits, reading: MatrixArguments, output: OutputOptions
) -> Factorization:
    """Fit the parts of each newly split topic to the rows that it leads, and solve W again."""
    settings = result.settings
    model = Transformation.of(result, None, None, "entry_weights" in settings).model
    refuse_options("split", model)
    model = replace(model, dtype=result.H.dtype, seed=settings.get("seed", 0))
    signals = Interruption()
    store = output.store
    with ExitStack() as stack:
        fitted = stack.enter_context(open_fitted(result, reading))
        fitted.confirm()
        V = fitted.in_the_results_order()
        lasting = None
        if store:
            store.claim()
            lasting = store.new_place()
        place, crew = stack.enter_context(working_place(lasting, reading.resources, signals))
        is_dense = not V.matrix.layout.sparse
        next_id = result.lowest_free_id
        growth = Growth(model, settings, is_dense, place, crew, signals, reading.progress, next_id)
        sources = list(map(result.presentation.source_of, result.ids.tolist()))
        parts = Generation.of(result, V, sources)
        whole, survey = _with_rows(growth, result, parts, edits, V, model, reading)
        _refuse_thin_splits(whole, edits)
        leaves = growth.split(whole, edits.split, parts, keeps_parts=True)
        of_the_run = of_its_run(result, store) if store else {}
        delivery = Delivery(V, survey, model, reading.resources, output, signals.check, of_the_run)
        return delivery.of(leaves, _of_parts(result, leaves, edits, growth.next_id))


def _with_rows(
    growth: Growth,
    result: Factorization,
    parts: Generation,
    edits: Edits,
    V: Source,
    model: Model,
    reading: MatrixArguments,
) -> tuple[Generation, Survey]:
    """The topics as they were before any split, with the rows of those that are to be split."""
    whole = Generation.of(unsplit(result), V)
    r = len(parts.ids)
    places = [whole.ids.index(x) if x in edits.split else NO_PARENT for x in parts.parents or ()]
    demand = demand_of_a_solve(r, model, reading.resources, has_output=False)
    with open_session(V, model, reading.resources, [demand]) as session:
        survey = session.survey()
        if not edits.split:
            return whole, survey
        problem = session.model.problem(survey, r)
        H = SparseLines(parts.H.T)
        sizes = sizes_of(H.T, result.settings)

        def dealt() -> Generation:
            W, _ = session.engine.run(from_components(problem, H, "close"))
            leaves = r * max(edits.split.values())
            return replace(whole, piles=growth.deal(session, W, sizes, np.array(places), leaves))

        return with_recovery(session.engine, [], dealt), survey


def _refuse_thin_splits(whole: Generation, edits: Edits) -> None:
    for number, pile in zip(whole.ids, whole.piles or (), strict=False):
        if pile.rows < (count := edits.split.get(number, 0)):
            raise InputError(f"Topic {number} leads {pile.rows} rows, too few for {count} parts.")


def _of_parts(
    result: Factorization, leaves: Generation, edits: Edits, next_id: int
) -> Factorization:
    """The result with the ids of these components, and with how they are shown."""
    before = result.presentation
    places = {before.source_of(number): k for k, number in enumerate(result.ids.tolist())}
    levels = tuple(
        Level([level.ancestors[places[x]] for x in leaves.parents or ()], changes=level.changes)
        for level in before.levels
    )
    presentation = replace(before, levels=levels, parts=parts_of(leaves))
    changes = result.changes
    return replace(
        result,
        own_ids=tuple(leaves.ids),
        next_id=next_id,
        changes=changes and changes_of(leaves.ids, changes["kept"] + changes["retired"]),
        presentation=presentation.inheriting(edits, leaves.ids, edits.names),
        stability=None,
        starts=None,
        cosines=None,
    )
