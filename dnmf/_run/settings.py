"""What to compute, checked once."""

import warnings
from collections.abc import Callable
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np

from dnmf import _solvers
from dnmf._checks import check_choice, check_integer, check_number
from dnmf._engine.plan import Demand
from dnmf._errors import InputError
from dnmf._loop.alternating import Alternating
from dnmf._loop.method import Method
from dnmf._loop.simultaneous import Simultaneous
from dnmf._loop.starts import OVERSAMPLING
from dnmf._loop.state import Problem, Survey
from dnmf._loop.stopping import DEFAULT_TOLERANCES, LEFT_TO_GAIN, Stop
from dnmf._solvers import Solver
from dnmf._solvers.penalty import Penalty
from dnmf._types import Json

_METHODS: dict[str, Callable[..., Method]] = {
    "alternating": Alternating,
    "simultaneous": Simultaneous,
}


@dataclass(frozen=True)
class Settings:
    solver: Solver
    stop: Stop
    penalty: Penalty
    balance: float | None
    seed: int
    has_default_stop: bool

    @classmethod
    def checked(cls, **given: Any) -> "Settings":
        """From some of `fit`'s arguments, with its defaults for the rest."""
        solver = _solvers.resolve(given.get("solver", "e-hals"))
        rule = check_choice(
            "stop", "progress" if given.get("stop") is None else given["stop"], DEFAULT_TOLERANCES
        )
        tol, max_time, penalty, balance, seed = map(
            given.get, ("tol", "max_time", "penalty", "balance", "seed")
        )
        limits = Stop(
            rule,
            DEFAULT_TOLERANCES[rule] if tol is None else check_number("tol", tol),
            check_integer("max_iter", given.get("max_iter", 500), least=0),
            None if max_time is None else check_number("max_time", max_time, infinite=True),
        )
        penalty = Penalty() if penalty is None else penalty
        if not isinstance(penalty, Penalty):
            raise InputError(f"penalty must be a dnmf.Penalty, not {penalty!r}.")
        if balance is not None:
            balance = check_number("balance", balance, positive=True)
            if not _METHODS[solver.scheme](solver).allows_balance:
                name = _solvers.name_of(solver)
                raise InputError(f"balance needs an alternating solver, and {name} is not one.")
        _warn_of_scale(penalty, balance)
        seed = 0 if seed is None else check_integer("seed", seed, least=0)
        return cls(solver, limits, penalty, balance, seed, given.get("stop") is tol is None)

    def after(self, start: str) -> "Settings":
        """With the default stop that goes with this start."""
        if start != "sample" or not self.has_default_stop:
            return self
        return replace(self, stop=replace(self.stop, rule=None, tol=LEFT_TO_GAIN))

    @property
    def method(self) -> Method:
        return _METHODS[self.solver.scheme](self.solver)

    def problem(self, V: Survey, r: int, index: int = 0) -> Problem:
        return Problem(
            V, r, self.solver, self.method, self.penalty, self.balance, (self.seed, index)
        )

    def demand(
        self, ranks: list[int], dtype: np.dtype, inner_solves: str, has_output: bool
    ) -> Demand:
        """The most that runs of these ranks hold at once, in their start or in an iteration."""
        copies = self.method.copies(bool(self.balance))
        held = sum(max(copies * r, 2 * (r + OVERSAMPLING), 3 * r) for r in ranks)
        width = sum(r + OVERSAMPLING for r in ranks)
        return Demand(width, held, dtype, inner_solves, has_output)

    def describe(self) -> Json:
        """The settings that decide the iterates, as JSON can hold them."""
        return {
            "solver": _solvers.name_of(self.solver),
            "seed": self.seed,
            "stop": self.stop.rule,
            "tol": self.stop.tol if self.stop.rule else None,
            "penalty": asdict(self.penalty),
            "balance": self.balance,
        }


def check_rank(r: Any, shape: tuple[int, int]) -> int:
    r = check_integer("r", r)
    if r > min(shape):
        raise InputError(
            f"r={r} is above min(n, m) = {min(shape)} for a {shape[0]} × {shape[1]} matrix. "
            "Lower r."
        )
    return r


def _warn_of_scale(penalty: Penalty, balance: float | None) -> None:
    on_w, on_h = bool(penalty.l1_w or penalty.l2_w), bool(penalty.l1_h or penalty.l2_h)
    if balance is not None and (on_w or on_h):
        message = (
            "balance rescales W and H after each iteration, which changes the penalty, so the "
            "objective may rise. Penalties on both factors fix the scale by themselves."
        )
    elif on_w != on_h:
        message = (
            f"Only {'W' if on_w else 'H'} is penalised, which merely rescales: it shrinks while "
            "the other factor grows. Penalise both."
        )
    else:
        return
    warnings.warn(message, stacklevel=5)
