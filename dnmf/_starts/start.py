"""From the argument `init` to the start that a call holds."""

from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dnmf._checks import check_choice
from dnmf._engine.memory import Demand
from dnmf._errors import InputError
from dnmf._factors import SIDES, Side
from dnmf._inputs.objects import is_instance
from dnmf._inputs.readers import read
from dnmf._loop.problem import Pair, Problem
from dnmf._loop.run import Begin
from dnmf._loop.stopping import Stop
from dnmf._matrix.alignment import LabelledAxis, align
from dnmf._matrix.in_memory import is_sparse, to_scipy
from dnmf._matrix.source import Source
from dnmf._requests import Routine
from dnmf._results.components import Components
from dnmf._results.record import Factorization
from dnmf._session.model import Model, digest_of
from dnmf._solvers import SOLVERS
from dnmf._solvers.base import Solver
from dnmf._starts.given import all_known, given_factors, with_known
from dnmf._starts.random import random_factors
from dnmf._starts.sample.renewal import RenewedStart
from dnmf._starts.sample.seeded import with_room_for
from dnmf._starts.sample.size import SampleSize, sample_has_room_under, size_for_a_fit
from dnmf._starts.sample.start import SampleStart
from dnmf._starts.svd import nndsvd
from dnmf._store.arrays import as_names
from dnmf._types import Array
from dnmf._workers.resources import Resources

# The starts that need nothing but passes over V. A new one is a file and a line here.
PLAIN_STARTS: dict[str, Begin] = {
    "nndsvd": partial(nndsvd, fill=False),
    "nndsvda": partial(nndsvd, fill=True),
    "random": random_factors,
}
SAMPLED_STARTS = ("sample", "race")  # which differ in the default stop that follows
START_NAMES = (*SAMPLED_STARTS, *PLAIN_STARTS)


@dataclass(frozen=True)
class Start:
    """How the first run of a call begins."""

    name: str  # one of START_NAMES, "given" for a pair (W, H), or "result"
    begin: Begin
    arrays: tuple[Array, ...] = ()  # that the user gave
    sampler: SampleStart | None = None  # draws rows of V, to begin from or to choose a ridge on
    as_in_scikit_learn: bool = False
    stored_digest: str | None = None  # in place of that of `arrays`

    @property
    def begins_from_sample(self) -> bool:
        return self.name in SAMPLED_STARTS

    @property
    def is_raced(self) -> bool:
        """Whether rival starts are tried on the sample."""
        return self.begins_from_sample and self.sampler is not None and self.sampler.has_rivals

    @property
    def needs_sample(self) -> bool:
        """Whether the first run looks at the sample to begin."""
        return self.begins_from_sample or isinstance(self.sampler, RenewedStart)

    def stop(self, given: Stop) -> Stop:
        """The stop of runs from this start.

        On a large V an earlier result counts as a sample's fit.
        """
        is_like_a_sample = isinstance(self.sampler, RenewedStart) and self.sampler.size.is_large
        return given.after("sample" if is_like_a_sample else self.name)

    @property
    def keeps_order(self) -> bool:
        """Whether the components keep their numbers, as those of an earlier result do."""
        return self.name == "result" or (self.name == "given" and self.as_in_scikit_learn)

    def begins(self, problems: list[Problem]) -> list[Begin]:
        """How each run begins. After the first they are random, or draw anew on the sample."""
        others = self.begin if self.begins_from_sample else random_factors
        begins = [self.begin] + [others] * (len(problems) - 1)
        known = problems[0].fixed_count
        if known == problems[0].r:
            return [all_known] * len(problems)
        is_placed = self.sampler and self.needs_sample and self.sampler.places_seeded
        return [
            begin
            if not known or (is_placed and begin is self.begin)
            else partial(
                with_known,
                begin=begin,
                keeps_places=bool(self.arrays) and index == 0,
                keeps_w=self.name == "given" and index == 0,
            )
            for index, begin in enumerate(begins)
        ]

    def renamed(self, name: str, needs_ridge: bool) -> "Start":
        """The start of that name, for going on with a stored run that began so."""
        if name in PLAIN_STARTS:
            return Start(name, PLAIN_STARTS[name], sampler=self.sampler if needs_ridge else None)
        return Start(
            name,
            self.begin,
            sampler=self.sampler if self.begins_from_sample or needs_ridge else None,
        )

    def demand(self, of_runs: Demand) -> Demand:
        """The runs' demand for memory, with room for the sample or the given factors."""
        of_runs = replace(of_runs, given_copies=int(bool(self.arrays)))
        if not self.sampler:
            return of_runs
        size = self.sampler.size
        return replace(of_runs, start=size.needs, gathered=size.gathered_bytes, turns_blocks=False)

    @cached_property
    def digest(self) -> str:
        """What a run's identity records of its start."""
        if self.stored_digest:
            return self.stored_digest
        return f"{self.name}:{digest_of(*self.arrays)}" if self.arrays else self.name


@dataclass(frozen=True)
class AsInScikitLearn:
    """An `init` under scikit-learn's conventions.

    r may exceed min(n, m), given components keep their order, and the returned W is what
    `transform` would give.
    """

    init: Any


@dataclass(frozen=True)
class StartOfFinishedRun:
    """An `init` that stands for the earlier result from which a stored run began.

    The earlier result may have been deleted since. So this start cannot begin a run, and only lets
    the stored run be recognised.
    """

    digest: str  # as `Start.digest` gave it then


def svd_start_name(solver: Solver) -> str:
    """The start from an SVD that suits a solver. A multiplicative one can hardly leave a zero."""
    return "nndsvda" if solver.is_multiplicative else "nndsvd"


def default_start_name(size: SampleSize, model: Model, stop: Stop) -> str:
    """The start for a call without `init`."""
    from_svd = svd_start_name(model.solver)
    if model.fixes_all(size.r):
        return from_svd
    if model.is_weighted:
        # Zeros in the holes would mislead an SVD, and ratings need a sample for their ridge anyway.
        is_ratings = model.missing == "absent" and model.ridge is None and not model.weights
        return "sample" if size.is_large or is_ratings else from_svd
    if stop.rule != "progress":  # the other rules are relative to the gradient at the start
        return from_svd
    if size.is_large:
        return "sample"
    # On a small V, users choose another solver to see its own course, which a race would hide.
    has_default_solver = model.solver == SOLVERS["e-hals"]
    return "race" if has_default_solver and size.is_worth_a_race else from_svd


def choose_start(
    init: Any, V: Source, r: int, model: Model, stop: Stop, resources: Resources
) -> Start:
    """Check `init`, or choose by V's size if it is None."""
    if isinstance(init, AsInScikitLearn):
        if isinstance(init.init, str) and init.init == "nndsvdar":
            start = Start("nndsvdar", partial(nndsvd, fill=True, jitter=True))
        else:
            start = choose_start(init.init, V, r, model, stop, resources)
        return replace(start, as_in_scikit_learn=True)

    size = size_for_a_fit(V.matrix, r, model, resources.memory_limit)
    init = default_start_name(size, model, stop) if init is None else init
    if isinstance(init, str) and init in SAMPLED_STARTS:
        sample = SampleStart(size, model, resources, stop.max_time)
        return Start(init, sample.begin, sampler=sample)
    if isinstance(init, Factorization | Components):
        earlier = init if isinstance(init, Components) else Components.of_result(init)
        H, _ = earlier.laid_over(V.columns(), model.dtype)
        begun = H
        if model.seeding and isinstance(init, Factorization):
            begun = with_room_for(model.seeding, H, init)
        renewed = RenewedStart(begun, size, model, resources, stop.max_time)
        return Start("result", renewed.begin, (H,), sampler=renewed)
    start = _start_without_a_sample(init, V, r, model.dtype)
    if model.ridge is None:
        return replace(start, sampler=SampleStart(size, model, resources, stop.max_time))
    return start


def start_has_room_under(
    init: Any, V: Source, r: int, model: Model, stop: Stop, limit: int
) -> bool:
    """Whether the start that this memory limit would lead to has room under it."""
    size = size_for_a_fit(V.matrix, r, model, limit)
    name = default_start_name(size, model, stop) if init is None else init
    is_sampled = isinstance(name, str) and name in SAMPLED_STARTS
    return sample_has_room_under(size, model, limit) if is_sampled or model.ridge is None else True


def _start_without_a_sample(init: Any, V: Source, r: int, dtype: np.dtype) -> Start:
    if isinstance(init, str):
        return Start(init, PLAIN_STARTS[check_choice("init", init, START_NAMES)])
    if isinstance(init, StartOfFinishedRun):
        return Start("result", _start_is_gone, stored_digest=init.digest)
    if not isinstance(init, tuple | list) or len(init) != 2:
        raise InputError(
            f"init must be one of {', '.join(START_NAMES)}, a pair (W, H) or a Result, "
            f"not {type(init).__name__}."
        )
    n, m = V.shape
    W = np.ascontiguousarray(_factor("W", _in_order_of(V, "W", init[0]), (n, r), dtype))
    H = _in_order_of(V, "H", _with_components_of(init[0], init[1]))
    H = np.ascontiguousarray(_factor("H", H, (r, m), dtype).T)
    return Start("given", lambda problem: given_factors(W, H), (W, H))


def _start_is_gone(problem: Problem) -> Routine[Pair]:
    raise InputError("This run cannot go on: it has no checkpoint. Give it another name.")


def _with_components_of(W: Any, H: Any) -> Any:
    """A frame H with its rows in the order of a frame W's columns, if they have the same labels."""
    if not all(is_instance(each, "pandas", "DataFrame") for each in (W, H)):
        return H
    wanted = LabelledAxis("init's W", "component", W.shape[1], as_names(W.columns))
    given = LabelledAxis("init's H", "component", len(H), as_names(H.index))
    if sorted(map(str, W.columns)) != sorted(map(str, H.index)):
        return H
    positions = align(wanted, given)
    return H if positions is None else H.iloc[positions]


def _in_order_of(V: Source, side: Side, factor: Any) -> Any:
    """A labelled W with its rows in the order of V's, or a labelled H with its columns so."""
    is_labelled = is_instance(factor, "pandas", "DataFrame") or hasattr(factor, "indexes")
    if not is_labelled or np.ndim(factor) != 2:
        return factor
    given = read(factor)
    owner = f"init's {side}"
    if side == "W":
        positions = align(V.rows(), given.rows(owner), needs_all=True)
    else:
        positions = align(V.columns(), given.columns(owner), needs_all=True)
    return (
        factor if positions is None else np.take(np.asarray(factor), positions, SIDES.index(side))
    )


def _factor(name: str, value: Any, shape: tuple[int, int], dtype: np.dtype) -> NDArray:
    try:
        with np.errstate(over="ignore"):
            X = np.asarray(to_scipy(value).toarray() if is_sparse(value) else value)
            X = X.astype(dtype, casting="same_kind", copy=False)
    except (TypeError, ValueError):
        raise InputError(f"init's {name} must be an array of real numbers.") from None
    if X.shape != shape:
        raise InputError(f"init's {name} has the shape {X.shape}, but V and r need {shape}.")
    valid = (X >= 0) & np.isfinite(X)
    if not valid.all():
        i, j = np.argwhere(~valid)[0]
        raise InputError(
            f"init's {name} has {X[i, j]} at row {i}, column {j}. "
            "It must be finite and non-negative."
        )
    return X
