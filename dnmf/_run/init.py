"""The `init` argument: checked, and turned into a routine."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dnmf._checks import check_choice
from dnmf._engine.execution import Execution
from dnmf._engine.plan import Demand
from dnmf._errors import InputError
from dnmf._loop import fixed, starts
from dnmf._loop.run import Begin
from dnmf._loop.state import Problem
from dnmf._matrix.alignment import align
from dnmf._matrix.in_memory import is_sparse, to_scipy
from dnmf._matrix.source import Source
from dnmf._requests import SIDES, Routine, Side
from dnmf._run.columns import Components, HasComponents
from dnmf._run.sample.size import SampleSize
from dnmf._run.sample.start import SampleStart
from dnmf._run.settings import Settings, digest_of
from dnmf._solvers import SOLVERS, Solver
from dnmf._sources.objects import is_instance
from dnmf._sources.readers import read

NAMED_STARTS: dict[str, Callable[[Problem], Routine[starts.Pair]]] = {
    "nndsvd": partial(starts.nndsvd, fill=False),
    "nndsvda": partial(starts.nndsvd, fill=True),
    "random": starts.random,
}


SAMPLED_STARTS = ("sample", "race")  # which differ in the default stop that follows
START_NAMES = (*SAMPLED_STARTS, *NAMED_STARTS)


@dataclass(frozen=True)
class AsInScikitLearn:
    """An `init` under that library's conventions: r may exceed min(n, m), given components keep
    their order, and the returned W is what `transform` would give.
    """

    init: Any


@dataclass(frozen=True)
class StartOfFinishedRun:
    """An `init` that stands for the earlier result from which a stored run began.

    That result may have been deleted since, so this only lets the stored run be recognised.
    """

    digest: str  # as `Start.digest` gave it then


@dataclass(frozen=True)
class Start:
    name: str
    routine: Begin
    arrays: tuple[NDArray, ...] = ()
    as_in_scikit_learn: bool = False
    aside: SampleStart | None = None  # a sample that the start itself does not need
    stored_digest: str | None = None  # in place of that of `arrays`

    @property
    def keeps_order(self) -> bool:
        """Components taken over from an earlier result keep their numbers."""
        return self.name == "result" or (self.name == "given" and self.as_in_scikit_learn)

    @property
    def sample(self) -> SampleStart | None:
        return self.routine if isinstance(self.routine, SampleStart) else self.aside

    def routines(self, problems: list[Problem]) -> list[Begin]:
        """The first start is this one, and the others are random."""
        others = self.routine if self.name in SAMPLED_STARTS else NAMED_STARTS["random"]
        begins = [self.routine] + [others] * (len(problems) - 1)
        if (k := problems[0].fixed_count) == problems[0].r:
            return [fixed.all_known] * len(problems)
        if not k:
            return begins
        return [
            partial(
                fixed.with_known,
                begin=begin,
                keeps_places=bool(self.arrays and not index),
                keeps_w=self.name == "given" and not index,
            )
            for index, begin in enumerate(begins)
        ]

    def demand(self, of_runs: Demand) -> Demand:
        if not self.sample:
            return of_runs
        size = self.sample.size
        return replace(of_runs, start_bytes=size.nbytes, turns_blocks=False)

    def digest(self) -> str:
        if self.stored_digest:
            return self.stored_digest
        return f"{self.name}:{digest_of(*self.arrays)}" if self.arrays else self.name


def svd_start(solver: Solver) -> str:
    return "nndsvda" if solver.is_multiplicative else "nndsvd"


def default_start(size: SampleSize, settings: Settings) -> str:
    """The rules on the gradient are relative to the start, so they keep the one they had. So does
    any solver but the default on a small V, where users choose it to see its own course.
    """
    if settings.fixes_all(size.r):
        return svd_start(settings.solver)
    if settings.weights:
        return "sample" if size.is_large else svd_start(settings.solver)
    if settings.missing:
        is_sampled = size.is_large or (settings.missing == "absent" and settings.ridge is None)
        return "sample" if is_sampled else svd_start(settings.solver)
    if settings.stop.rule == "progress" and size.is_large:
        return "sample"
    is_plain = settings.stop.rule == "progress" and settings.solver == SOLVERS["e-hals"]
    return "race" if is_plain and size.is_worth_a_race else svd_start(settings.solver)


def resolve_start(
    init: Any, V: Source, size: SampleSize, settings: Settings, execution: Execution
) -> Start:
    start = _start(init, V, size, settings, execution)
    if settings.ridge is None and not start.sample:
        return replace(start, aside=SampleStart(size, settings, execution))
    return start


def _start(
    init: Any, V: Source, size: SampleSize, settings: Settings, execution: Execution
) -> Start:
    r, dtype = size.r, np.dtype(f"f{size.itemsize}")
    if isinstance(init, AsInScikitLearn):
        if isinstance(init.init, str) and init.init == "nndsvdar":
            return Start(init.init, partial(starts.nndsvd, fill=True, jitter=True), (), True)
        start = resolve_start(init.init, V, size, settings, execution)
        return replace(start, as_in_scikit_learn=True)
    if isinstance(init, StartOfFinishedRun):
        return Start("result", _start_is_gone, stored_digest=init.digest)
    init = default_start(size, settings) if init is None else init
    if isinstance(init, str):
        check_choice("init", init, START_NAMES)
        return Start(init, NAMED_STARTS.get(init) or SampleStart(size, settings, execution))
    n, m = V.shape
    if isinstance(init, HasComponents):
        if init.H.shape[0] != r:
            raise InputError(f"The result given as init has {init.H.shape[0]} components, not {r}.")
        H, _ = Components.of_result(init).laid_over(V, dtype)
        return Start(
            "result", partial(starts.from_components, components=H, accuracy="close"), (H,)
        )
    if not isinstance(init, tuple | list) or len(init) != 2:
        raise InputError(
            f"init must be one of {', '.join(START_NAMES)}, a pair (W, H) or a Result, "
            f"not {type(init).__name__}."
        )
    W = _factor("W", _in_order_of(V, "W", init[0]), (n, r), dtype)
    H = _factor("H", _in_order_of(V, "H", init[1]), (r, m), dtype)
    W, H = np.ascontiguousarray(W), np.ascontiguousarray(H.T)
    return Start("given", lambda problem: starts.given(W, H), (W, H))


def _start_is_gone(problem: Problem) -> Routine[starts.Pair]:
    raise InputError("This run cannot go on: it has no checkpoint. Give it another name.")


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
    if not (valid := (X >= 0) & np.isfinite(X)).all():
        i, j = np.argwhere(~valid)[0]
        raise InputError(
            f"init's {name} has {X[i, j]} at row {i}, column {j}. "
            "It must be finite and non-negative."
        )
    return X
