"""The `init` argument: checked, and turned into a routine."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Protocol, runtime_checkable

import numpy as np
from numpy.typing import NDArray

from dnmf._checks import check_choice
from dnmf._engine.execution import Execution
from dnmf._engine.plan import Demand
from dnmf._errors import InputError
from dnmf._loop import fixed, starts
from dnmf._loop.run import Begin
from dnmf._loop.state import Problem
from dnmf._matrix.in_memory import is_sparse, to_scipy
from dnmf._matrix.source import Source
from dnmf._requests import Routine
from dnmf._run.columns import components_for
from dnmf._run.sample.size import SampleSize
from dnmf._run.sample.start import SampleStart
from dnmf._run.settings import Settings, digest_of
from dnmf._solvers import SOLVERS, Solver
from dnmf._types import Array, Names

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


@runtime_checkable
class Components(Protocol):
    """What an earlier Result lends to a start."""

    @property
    def H(self) -> Array: ...

    @property
    def column_names(self) -> Names: ...


@dataclass(frozen=True)
class Start:
    name: str
    routine: Begin
    arrays: tuple[NDArray, ...] = ()
    as_in_scikit_learn: bool = False
    aside: SampleStart | None = None  # a sample that the start itself does not need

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
            partial(fixed.with_known, begin=begin, keeps_places=bool(self.arrays and not index))
            for index, begin in enumerate(begins)
        ]

    def demand(self, of_runs: Demand) -> Demand:
        if not self.sample:
            return of_runs
        size = self.sample.size
        return replace(of_runs, start_bytes=size.nbytes, turns_blocks=False)

    def digest(self) -> str:
        return f"{self.name}:{digest_of(*self.arrays)}" if self.arrays else self.name


def svd_start(solver: Solver) -> str:
    return "nndsvda" if solver.is_multiplicative else "nndsvd"


def default_start(size: SampleSize, settings: Settings) -> str:
    """The rules on the gradient are relative to the start, so they keep the one they had. So does
    any solver but the default on a small V, where users choose it to see its own course.
    """
    if settings.weights or settings.fixes_all(size.r):
        return svd_start(settings.solver)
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
    if settings.weights and start.sample:
        raise InputError(f'init={start.name!r} cannot serve entry_weights. Use "nndsvd".')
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
    init = default_start(size, settings) if init is None else init
    if isinstance(init, str):
        check_choice("init", init, START_NAMES)
        return Start(init, NAMED_STARTS.get(init) or SampleStart(size, settings, execution))
    n, m = V.shape
    if isinstance(init, Components):
        if init.H.shape[0] != r:
            raise InputError(f"The result given as init has {init.H.shape[0]} components, not {r}.")
        H = components_for(V, init.H, init.column_names, dtype)
        return Start("result", partial(starts.from_components, components=H), (H,))
    if not isinstance(init, tuple | list) or len(init) != 2:
        raise InputError(
            f"init must be one of {', '.join(START_NAMES)}, a pair (W, H) or a Result, "
            f"not {type(init).__name__}."
        )
    W, H = _factor("W", init[0], (n, r), dtype), _factor("H", init[1], (r, m), dtype)
    W, H = np.ascontiguousarray(W), np.ascontiguousarray(H.T)
    return Start("given", lambda problem: starts.given(W, H), (W, H))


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
