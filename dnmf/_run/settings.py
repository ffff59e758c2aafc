"""What to compute, checked once."""

import hashlib
import logging
import math
import warnings
from collections.abc import Callable
from dataclasses import asdict, dataclass, replace
from functools import partial
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

from dnmf import _solvers
from dnmf._checks import check_choice, check_integer, check_number
from dnmf._engine.plan import Demand, Plan
from dnmf._errors import InputError
from dnmf._loop.alternating import Alternating
from dnmf._loop.blockwise import Blockwise
from dnmf._loop.method import Method
from dnmf._loop.simultaneous import Simultaneous
from dnmf._loop.starts import OVERSAMPLING
from dnmf._loop.state import Problem, Survey
from dnmf._loop.stopping import DEFAULT_TOLERANCES, LEFT_TO_GAIN, MULTIPLICATIVE_TOLERANCE, Stop
from dnmf._losses.base import Loss
from dnmf._losses.beta import Beta
from dnmf._losses.itakura_saito import ItakuraSaito
from dnmf._losses.least_squares import DiagonalSteps, Imputing, OwnGrams
from dnmf._losses.observed_kl import ObservedKL
from dnmf._matrix.observed import MISSING
from dnmf._solvers import HALS, MU, Solver
from dnmf._solvers.base import most_steps
from dnmf._solvers.penalty import Penalty
from dnmf._types import Json

log = logging.getLogger("dnmf")

_OBSERVED_RHO = 18  # as the most that e-hals takes: ten sweeps by default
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
    missing: str | None = None
    weights: str | None = None  # what `entry_weights` are, for a run's identity
    line_weights: tuple[NDArray, NDArray] | None = None  # of V's rows and columns, if they are that
    allow_negative: bool = False
    fixed: NDArray | None = None  # m × k
    ridge: float | None = 0.0  # None while it is to be chosen
    ridge_scales: NDArray | None = None  # in `transform`: those of the fit
    has_own_grams: bool = True  # whether the plan has room for them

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
        if (missing := given.get("missing")) is not None:
            check_choice("missing", missing, MISSING)
        settings = cls(
            *(solver, limits, penalty, balance, seed, given.get("stop") is tol is None, beta),
            missing=missing,
            weights=None if given.get("entry_weights") is None else "each entry",
            allow_negative=bool(given.get("allow_negative")),
            ridge=None if missing and given.get("penalty") is None else 0.0,
        )
        settings._refuse_pairs(given.get("fixed") is not None)
        return settings

    @classmethod
    def for_transform(cls, loss: str | float, penalty: Penalty, **given: Any) -> "Settings":
        return replace(cls.checked(loss=loss, **given), penalty=penalty, ridge=0.0)

    @property
    def is_observed(self) -> bool:
        """Whether entries have weights, or may be missing."""
        return bool(self.missing or self.weights)

    @property
    def has_gram_form(self) -> bool:
        return self.beta == 2 and not self.is_observed

    def needs_ridge(self, V: Survey) -> bool:
        """Whether a ridge is to be chosen: most entries are missing, and there is no penalty."""
        if self.ridge is not None or V.coverage is None:
            return False
        return 2 * V.coverage.count < V.shape[0] * V.shape[1]

    def fixes_all(self, r: int) -> bool:
        return self.fixed is not None and self.fixed.shape[1] == r

    def _refuse_pairs(self, has_fixed: bool) -> None:
        name, loss = _solvers.name_of(self.solver), f"loss={name_of_loss(self.beta)!r}"
        observed = f"missing={self.missing!r}" if self.missing else "entry_weights"
        feature = observed if self.beta == 2 else loss
        if self.beta != 2 and not isinstance(self.solver, MU):
            raise InputError(f"The solver {name} cannot serve {loss}. Use e-mu, a-mu or mu.")
        if self.is_observed and self.beta not in (1, 2):
            raise InputError(f'{observed} cannot serve {loss}. Use "frobenius" or "kl".')
        if self.is_observed and self.beta == 2 and not isinstance(self.solver, HALS):
            raise InputError(f"The solver {name} cannot serve {observed}. Use e-hals or a-hals.")
        if self.allow_negative and self.beta != 2:
            raise InputError(f'allow_negative cannot serve {loss}. Use "frobenius".')
        if not self.has_gram_form and self.stop.rule != "progress":
            raise InputError(f'stop={self.stop.rule!r} cannot serve {feature}. Use "progress".')
        if self.balance is not None and (has_fixed or not self.has_gram_form):
            raise InputError(
                f"balance cannot serve {'fixed' if has_fixed else feature}. Leave it out."
            )
        if self.solver.scheme != "alternating" and (has_fixed or self.balance is not None):
            what = "fixed" if has_fixed else "balance"
            raise InputError(f"{what} needs an alternating solver, and {name} is not one.")

    def after(self, start: str) -> "Settings":
        """With the default stop that goes with this start."""
        if start != "sample" or not self.has_default_stop:
            return self
        return replace(self, stop=replace(self.stop, rule=None, tol=LEFT_TO_GAIN))

    def method(self, dtype: DTypeLike = float) -> Method:
        if self.has_gram_form:
            return _METHODS[self.solver.scheme](self.solver)
        steps = int(1 + min(getattr(self.solver, "alpha", 0), _MOST_INNER_STEPS))
        loss_for = partial(self._loss, np.dtype(dtype))
        steps = 1 if self.beta == 2 else steps
        return Blockwise(loss_for, steps, self.solver.extrapolates, self.absent_sums)

    def _loss(self, dtype: np.dtype, problem: Problem) -> Loss:
        V, solver, penalty = problem.V, self.solver, problem.penalty
        if not isinstance(solver, HALS):
            plain = (Beta if self.beta else ItakuraSaito)(self.beta, V.unit, dtype, V.has_repeats)
            return ObservedKL(plain) if V.coverage else plain
        sweeps = most_steps(solver.alpha, _OBSERVED_RHO), float(solver.eps)
        # Penalties on rows of different weights would give each a Gram matrix of its own.
        differs = problem.ridge or (self.weights and penalty != Penalty())
        if V.coverage and V.coverage.has_few_holes and not differs:
            return Imputing(*sweeps)
        return (OwnGrams if self.has_own_grams else DiagonalSteps)(*sweeps)

    def problem(self, V: Survey, r: int, dtype: np.dtype, index: int = 0) -> Problem:
        return Problem(
            *(V, r, self.solver, self.method(dtype), self.penalty, self.balance),
            *((self.seed, index), self.beta, self.ridge or 0.0, self.fixed, self.ridge_scales),
        )

    def within(self, plan: Plan) -> "Settings":
        if self.is_observed and self.beta == 2 and not plan.demand.gram_width:
            log.info("No room for a Gram matrix for each row of %s.", plan.layout.broadcast)
        return replace(self, has_own_grams=plan.demand.gram_width > 0)

    def demand(
        self, ranks: list[int], dtype: np.dtype, inner_solves: str, has_output: bool
    ) -> Demand:
        """The most that runs of these ranks hold at once, in their start or in an iteration."""
        copies = self.method().copies(bool(self.balance))
        held = sum(max(copies * r, 2 * (r + OVERSAMPLING), 3 * r) for r in ranks)
        width = sum(r + OVERSAMPLING for r in ranks)
        demand = Demand(width, held, dtype, inner_solves, has_output)
        if self.has_gram_form:
            return demand
        demand = replace(demand, sees_entries=True, turns_blocks=False)
        if not self.is_observed:
            return replace(demand, width=max(width, sum(ranks) * (1 if self.beta == 1 else 2)))
        return replace(
            demand,
            width=max(width, sum(2 * r + 1 for r in ranks)),
            block_copies=12 if self.weights == "each entry" else 4,
            gram_width=sum(r * (r + 1) // 2 for r in ranks) * (self.beta == 2),
        )

    def describe(self) -> Json:
        """The settings that decide the iterates, as JSON can hold them."""
        fixed = None if self.fixed is None else f"{self.fixed.shape[1]}:{digest_of(self.fixed)}"
        where_used = {
            "missing": self.missing,
            "ridge": "chosen" if self.ridge is None else None,
            "entry_weights": self.weights,
            "allow_negative": self.allow_negative,
            "fixed": fixed,
        }
        return {
            "solver": _solvers.name_of(self.solver),
            "seed": self.seed,
            "stop": self.stop.rule,
            "tol": self.stop.tol if self.stop.rule else None,
            "penalty": asdict(self.penalty),
            "balance": self.balance,
            **({} if self.beta == 2 else {"loss": name_of_loss(self.beta)}),
            **{name: value for name, value in where_used.items() if value},
        }


def digest_of(*arrays: NDArray) -> str:
    digest = hashlib.sha256()
    for array in arrays:
        digest.update(array.data)
    return digest.hexdigest()[:16]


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
