"""The `init` argument: checked, and turned into a routine."""

import hashlib
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Protocol, runtime_checkable

import numpy as np
from numpy.typing import NDArray

from dnmf._checks import check_choice
from dnmf._errors import InputError
from dnmf._loop import starts
from dnmf._loop.state import Problem
from dnmf._matrix.in_memory import is_sparse, to_scipy
from dnmf._matrix.source import Source
from dnmf._requests import Routine
from dnmf._run.columns import components_for
from dnmf._solvers import Solver
from dnmf._types import Array, Names

NAMED_STARTS: dict[str, Callable[[Problem], Routine[starts.Pair]]] = {
    "nndsvd": partial(starts.nndsvd, fill=False),
    "nndsvda": partial(starts.nndsvd, fill=True),
    "random": starts.random,
}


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
    routine: Callable[[Problem], Routine[starts.Pair]]
    arrays: tuple[NDArray, ...] = ()
    as_in_scikit_learn: bool = False

    @property
    def keeps_order(self) -> bool:
        """Components taken over from an earlier result keep their numbers."""
        return self.name == "result" or (self.name == "given" and self.as_in_scikit_learn)

    def digest(self) -> str:
        digest = hashlib.sha256()
        for array in self.arrays:
            digest.update(array.data)
        return f"{self.name}:{digest.hexdigest()[:16]}" if self.arrays else self.name


def resolve_start(init: Any, V: Source, r: int, solver: Solver, dtype: np.dtype) -> Start:
    if isinstance(init, AsInScikitLearn):
        return replace(resolve_start(init.init, V, r, solver, dtype), as_in_scikit_learn=True)
    if init is None:
        init = "nndsvda" if solver.is_multiplicative else "nndsvd"
    if isinstance(init, str):
        return Start(check_choice("init", init, NAMED_STARTS), NAMED_STARTS[init])
    n, m = V.shape
    if isinstance(init, Components):
        if init.H.shape[0] != r:
            raise InputError(f"The result given as init has {init.H.shape[0]} components, not {r}.")
        H = components_for(V, init.H, init.column_names, dtype)
        return Start("result", partial(starts.from_components, components=H), (H,))
    if not isinstance(init, tuple | list) or len(init) != 2:
        raise InputError(
            f"init must be one of {', '.join(NAMED_STARTS)}, a pair (W, H) or a Result, "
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
