"""What to compute, checked once."""

import math
import warnings
from collections.abc import Callable
from dataclasses import asdict, dataclass, replace
from functools import partial
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from dnmf import _solvers
from dnmf._checks import check_choice, check_integer, check_number
from dnmf._engine.plan import Demand
from dnmf._errors import InputError
from dnmf._loop.alternating import Alternating
from dnmf._loop.blockwise import Blockwise
from dnmf._loop.method import Method
from dnmf._loop.simultaneous import Simultaneous
from dnmf._loop.starts import OVERSAMPLING
from dnmf._loop.state import Problem, Survey
from dnmf._loop.stopping import DEFAULT_TOLERANCES, LEFT_TO_GAIN, MULTIPLICATIVE_TOLERANCE, Stop
from dnmf._losses.beta import Beta
from dnmf._solvers import MU, Solver
from dnmf._solvers.penalty import Penalty
from dnmf._types import Json

_BETAS = {"frobenius": 2.0, "kl": 1.0, "is": 0.0}
_MOST_INNER_STEPS = 50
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
    beta: float
    absent_sums: tuple[float, ...] = ()  # in `transform`: of H over the columns that V lacks

    @classmethod
    def checked(cls, **given: Any) -> "Settings":
        """From some of `fit`'s arguments, with its defaults for the rest."""
        beta, solver = check_loss(given.get("loss", "frobenius")), given.get("solver")
        solver = _solvers.resolve(("e-hals" if beta == 2 else "e-mu") if solver is None else solver)
        rule = check_choice(
            "stop", "progress" if given.get("stop") is None else given["stop"], DEFAULT_TOLERANCES
        )
        tol, max_time, penalty, balance, seed = map(
            given.get, ("tol", "max_time", "penalty", "balance", "seed")
        )
        usual = DEFAULT_TOLERANCES[rule] if beta == 2 else MULTIPLICATIVE_TOLERANCE
        limits = Stop(
            rule,
            usual if tol is None else check_number("tol", tol),
            check_integer("max_iter", given.get("max_iter", 500), least=0),
            None if max_time is None else check_number("max_time", max_time, infinite=True),
        )
        penalty = Penalty() if penalty is None else penalty
        if not isinstance(penalty, Penalty):
            raise InputError(f"penalty must be a dnmf.Penalty, not {penalty!r}.")
        balance = None if balance is None else check_number("balance", balance, positive=True)
        _warn_of_scale(penalty, balance)
        seed = 0 if seed is None else check_integer("seed", seed, least=0)
        settings = cls(
            solver, limits, penalty, balance, seed, given.get("stop") is tol is None, beta
        )
        settings._refuse_pairs()
        return settings

    @classmethod
    def for_transform(cls, loss: str | float, penalty: Penalty) -> "Settings":
        return replace(cls.checked(loss=loss), penalty=penalty)

    def _refuse_pairs(self) -> None:
        name, loss = _solvers.name_of(self.solver), f"loss={name_of_loss(self.beta)!r}"
        if self.beta != 2 and not isinstance(self.solver, MU):
            raise InputError(f"The solver {name} cannot serve {loss}. Use e-mu, a-mu or mu.")
        if self.beta != 2 and self.stop.rule != "progress":
            raise InputError(f'stop={self.stop.rule!r} cannot serve {loss}. Use "progress".')
        if self.balance is not None and self.beta != 2:
            raise InputError(f"balance cannot serve {loss}. Leave it out.")
        if self.balance is not None and not self.method().allows_balance:
            raise InputError(f"balance needs an alternating solver, and {name} is not one.")

    def after(self, start: str) -> "Settings":
        """With the default stop that goes with this start."""
        if start != "sample" or not self.has_default_stop:
            return self
        return replace(self, stop=replace(self.stop, rule=None, tol=LEFT_TO_GAIN))

    def method(self, dtype: DTypeLike = float) -> Method:
        if self.beta == 2:
            return _METHODS[self.solver.scheme](self.solver)
        steps = int(1 + min(getattr(self.solver, "alpha", 0), _MOST_INNER_STEPS))
        return Blockwise(
            partial(_beta_loss, self.beta, np.dtype(dtype)),
            steps,
            self.solver.extrapolates,
            self.absent_sums,
        )

    def problem(self, V: Survey, r: int, dtype: np.dtype, index: int = 0) -> Problem:
        method, seed = self.method(dtype), (self.seed, index)
        return Problem(V, r, self.solver, method, self.penalty, self.balance, seed, self.beta)

    def demand(
        self, ranks: list[int], dtype: np.dtype, inner_solves: str, has_output: bool
    ) -> Demand:
        """The most that runs of these ranks hold at once, in their start or in an iteration."""
        copies = self.method().copies(bool(self.balance))
        held = sum(max(copies * r, 2 * (r + OVERSAMPLING), 3 * r) for r in ranks)
        width = sum(r + OVERSAMPLING for r in ranks)
        demand = Demand(width, held, dtype, inner_solves, has_output)
        if self.beta == 2:
            return demand
        width = max(width, sum(ranks) * (1 if self.beta == 1 else 2))
        return replace(demand, width=width, sees_entries=True, turns_blocks=False)

    def describe(self) -> Json:
        """The settings that decide the iterates, as JSON can hold them."""
        return {
            "solver": _solvers.name_of(self.solver),
            "seed": self.seed,
            "stop": self.stop.rule,
            "tol": self.stop.tol if self.stop.rule else None,
            "penalty": asdict(self.penalty),
            "balance": self.balance,
            **({} if self.beta == 2 else {"loss": name_of_loss(self.beta)}),
        }


def _beta_loss(beta: float, dtype: np.dtype, V: Survey) -> Beta:
    return Beta(beta, V.unit, dtype, V.has_repeats)


def check_loss(loss: object) -> float:
    if isinstance(loss, Real) and not isinstance(loss, bool) and math.isfinite(loss):
        return float(loss)
    if isinstance(loss, str) and loss in _BETAS:
        return _BETAS[loss]
    raise InputError(f"Unknown loss {loss!r}. Choose {', '.join(_BETAS)} or a number β.")


def name_of_loss(beta: float) -> str | float:
    return next((name for name, known in _BETAS.items() if known == beta), beta)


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
