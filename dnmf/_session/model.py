"""The model: all arguments that decide what is computed, except for the start and the stop.

The checks here turn a call's arguments into a `Model` and a `Stop`, and refuse bad pairs by name.
"""

import hashlib
from collections.abc import Callable
from dataclasses import asdict, dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dnmf._checks import check_choice, check_integer, check_number
from dnmf._engine.memory import Demand
from dnmf._errors import InputError, warn
from dnmf._loop.alternating import Alternating
from dnmf._loop.blockwise import Blockwise
from dnmf._loop.problem import Method, Problem
from dnmf._loop.simultaneous import Simultaneous
from dnmf._loop.stopping import (
    DEFAULT_TOLERANCES,
    LEFT_TO_GAIN,
    LEFT_TO_GAIN_ON_COUNTS,
    MULTIPLICATIVE_TOLERANCE,
    Stop,
)
from dnmf._loop.survey import Survey
from dnmf._losses.loss import Loss, StepConditions
from dnmf._losses.steps import LossSteps
from dnmf._losses.table import LOSSES, loss_named
from dnmf._matrix.observed import MISSING
from dnmf._results.presentation import SeedSet
from dnmf._seeds import Seed
from dnmf._session.seed_terms import Seeding, check_seed_terms
from dnmf._solvers import SOLVERS, name_of, resolve
from dnmf._solvers.base import Solver
from dnmf._solvers.hals import HALS
from dnmf._solvers.mu import MU
from dnmf._solvers.penalty import Penalty
from dnmf._store.lazy import parts_of
from dnmf._types import Array, Json

_MOST_INNER_STEPS = 50
_METHODS_WITH_GRAM_FORM: dict[str, Callable[..., Method]] = {
    "alternating": Alternating,
    "simultaneous": Simultaneous,
}
OVERSAMPLING = 10  # columns that a randomized SVD holds beyond the rank
# How many times its own size a block takes, with its weights and their transposes.
_COPIES_OF_A_LISTED_BLOCK = 12
_COPIES_OF_A_WEIGHTED_BLOCK = 4


@dataclass(frozen=True)
class GivenWeights:
    """What kind of `entry_weights` V has. A weight for each entry is read along with V itself."""

    name: str = "each entry"  # as a result's settings and a run's identity record it
    of_lines: tuple[NDArray, NDArray] | None = None  # of the rows and of the columns, instead


@dataclass(frozen=True, kw_only=True)
class Model:
    """The checked arguments of a model. `check_model` makes it, and `open_inputs` completes it."""

    loss: Loss
    solver: Solver
    penalty: Penalty = field(default_factory=Penalty)
    balance: float | None = None
    seed: int = 0
    missing: str | None = None
    allow_negative: bool = False
    weights: GivenWeights | None = None
    fixed: NDArray | None = None  # the known components, m × k
    # Of a result given as `fixed`, and its next free id.
    fixed_ids: tuple[list[int], int] | None = None
    seed_terms: tuple[SeedSet, ...] = ()
    seeding: Seeding | None = None  # of those in an open V; their centres are then `fixed`
    ridge: float | None = 0.0  # None while it is to be chosen
    dtype: np.dtype = field(default_factory=partial(np.dtype, float))  # of the factors
    has_room_for_grams: bool = True  # for each broadcast row, as the plan decides
    # Only in `transform`:
    ridge_scales: NDArray | None = None  # those of the fit
    absent_sums: tuple[float, ...] = ()  # of H over the fitted columns that V lacks

    @classmethod
    def plain(cls, loss: Loss, dtype: np.dtype) -> "Model":
        """The model with this loss, its default solver, and no other option."""
        return cls(loss=loss, solver=SOLVERS[loss.default_solver], dtype=dtype)

    @property
    def is_weighted(self) -> bool:
        """Whether entries have weights, or may be missing."""
        return bool(self.missing or self.weights)

    @property
    def has_gram_form(self) -> bool:
        """Whether products with V and Gram matrices can stand in for V's entries."""
        return self.loss.is_least_squares and not self.is_weighted

    @property
    def is_of_counts(self) -> bool:
        """Whether the loss is KL, and every entry counts alike."""
        return self.loss.is_linear_at_zero and not self.is_weighted

    def needs_ridge(self, V: Survey) -> bool:
        """Whether a ridge is to be chosen: most entries are missing, and there is no penalty."""
        if self.ridge is not None or V.coverage is None:
            return False
        return 2 * V.coverage.count < V.shape[0] * V.shape[1]

    def fixes_all(self, r: int) -> bool:
        return self.fixed is not None and self.fixed.shape[1] == r

    def problem(self, V: Survey, r: int, start: int = 0) -> Problem:
        """The problem for one run of rank r. `start` numbers the runs of one call."""
        return Problem(
            survey=V,
            r=r,
            solver=self.solver,
            method=self._method(),
            loss=self.loss,
            penalty=self.penalty,
            balance=self.balance,
            seed=Seed(self.seed, start),
            ridge=self.ridge or 0.0,
            fixed=self.fixed,
            known_ridge_scales=self.ridge_scales,
        )

    def _method(self) -> Method:
        if self.has_gram_form:
            return _METHODS_WITH_GRAM_FORM[self.solver.scheme](self.solver)
        inner_steps = 1
        if isinstance(self.solver, MU):
            inner_steps = int(1 + min(self.solver.alpha, _MOST_INNER_STEPS))
        return Blockwise(self._steps_for, inner_steps, self.solver.extrapolates, self.absent_sums)

    def _steps_for(self, problem: Problem) -> LossSteps:
        coverage = problem.survey.coverage
        # Penalties on rows of different weights would give each a Gram matrix of its own.
        rows_differ = problem.ridge or (self.weights and problem.penalty != Penalty())
        conditions = StepConditions(
            solver=self.solver,
            dtype=self.dtype,
            unit=problem.survey.unit,
            has_repeats=problem.survey.has_repeats,
            is_weighted=coverage is not None,
            can_impute=coverage is not None and coverage.has_few_holes and not rows_differ,
            has_room_for_grams=self.has_room_for_grams,
        )
        return self.loss.steps(conditions)

    def demand(
        self, ranks: list[int], inner_solves: str = "auto", has_output: bool = False
    ) -> Demand:
        """The most that runs of these ranks hold at once, in their start or in an iteration."""
        in_an_iteration = max(self._method().copies(bool(self.balance)), 3)
        held = sum(max(in_an_iteration * r, 2 * (r + OVERSAMPLING)) for r in ranks)
        width = sum(r + OVERSAMPLING for r in ranks)
        if self.seeding:
            width, held = max(width, self.seeding.width), max(held, 2 * self.seeding.width)
        skips_zeros = self.has_gram_form or self.is_of_counts
        demand = Demand(width, held, self.dtype, inner_solves, has_output, skips_zeros=skips_zeros)
        if self.has_gram_form:
            return demand

        demand = replace(demand, sees_entries=True, turns_blocks=False)
        if not self.is_weighted:
            statistics = self.loss.statistics_per_component * sum(ranks)
            return replace(demand, width=max(width, statistics))
        is_listed = self.weights is not None and self.weights.of_lines is None
        grams = sum(r * (r + 1) // 2 for r in ranks)
        return replace(
            demand,
            width=max(width, sum(2 * r + 1 for r in ranks)),  # as weighted steps sum at most
            block_copies=_COPIES_OF_A_LISTED_BLOCK if is_listed else _COPIES_OF_A_WEIGHTED_BLOCK,
            gram_width=grams if self.loss.is_least_squares else 0,
        )

    def demand_of_a_fit(
        self, r: int, n_init: int, stop: Stop, inner_solves: str, has_output: bool
    ) -> Demand:
        """The demand of `fit`, which may be lean if an iteration holds nothing more than usual."""
        is_usual = isinstance(self._method(), Alternating) and not (
            self.balance or stop.needs_gradient
        )
        demand = self.demand([r] * n_init, inner_solves, has_output)
        may_be_lean = is_usual and n_init == 1 and self.fixed is None
        return replace(demand, may_be_lean=may_be_lean, may_be_sliced=True)

    def describe(self, stop: Stop) -> Json:
        """The settings that decide the iterates, as JSON can hold them."""
        described: Json = {
            "solver": name_of(self.solver),
            "seed": self.seed,
            "stop": stop.rule,
            "tol": stop.tol if stop.rule else None,
            "penalty": asdict(self.penalty),
            "balance": self.balance,
        }
        # These appear only where they are used, so that older checkpoints keep their identity.
        if not self.loss.is_least_squares:
            described["loss"] = self.loss.name
        if self.missing:
            described["missing"] = self.missing
        if self.ridge is None:
            described["ridge"] = "chosen"
        if self.weights:
            described["entry_weights"] = self.weights.name
        if self.allow_negative:
            described["allow_negative"] = True
        if self.seed_terms:
            described["seed_terms"] = list(map(list, self.seed_terms))
        elif self.fixed is not None:
            described["fixed"] = f"{self.fixed.shape[1]}:{digest_of(self.fixed)}"
        return described


def digest_of(*arrays: Array) -> str:
    """A short hash of the arrays' bytes."""
    digest = hashlib.sha256()
    for array in arrays:
        for rows in parts_of(array):
            digest.update(np.ascontiguousarray(rows).data)
    return digest.hexdigest()[:16]


def check_model(
    *,
    loss: str | float = "frobenius",
    solver: str | Solver | None = None,
    penalty: Penalty | None = None,
    balance: float | None = None,
    seed: int | None = 0,
    missing: str | None = None,
    allow_negative: bool | None = False,
    has_weights: bool = False,
    has_fixed: bool = False,
    seed_terms: Any = None,
) -> Model:
    """Check the arguments of `fit` that make the model."""
    chosen_loss = loss_named(loss)
    chosen_solver = resolve(chosen_loss.default_solver if solver is None else solver)
    if not isinstance(penalty, Penalty | None):
        raise InputError(f"penalty must be a dnmf.Penalty, not {penalty!r}.")
    model = Model(
        loss=chosen_loss,
        solver=chosen_solver,
        penalty=penalty or Penalty(),
        balance=None if balance is None else check_number("balance", balance, positive=True),
        seed=0 if seed is None else check_integer("seed", seed, least=0),
        missing=None if missing is None else check_choice("missing", missing, MISSING),
        allow_negative=bool(allow_negative),
        weights=GivenWeights() if has_weights else None,
        seed_terms=check_seed_terms(seed_terms),
        ridge=None if missing and penalty is None else 0.0,
    )
    _warn_of_scale(model.penalty, model.balance)
    _refuse_pairs(model, has_fixed)
    return model


def check_stop(
    model: Model,
    *,
    stop: str | None = None,
    tol: float | None = None,
    max_iter: int = 500,
    max_time: float | None = None,
) -> Stop:
    """Check the arguments of `fit` that end a run."""
    rule = check_choice("stop", "progress" if stop is None else stop, DEFAULT_TOLERANCES)
    usual = DEFAULT_TOLERANCES[rule] if model.loss.is_least_squares else MULTIPLICATIVE_TOLERANCE
    if not model.has_gram_form and rule != "progress":
        raise InputError(f'stop={rule!r} cannot serve {_without_gram_form(model)}. Use "progress".')
    return Stop(
        rule=rule,
        tol=usual if tol is None else check_number("tol", tol),
        max_iter=check_integer("max_iter", max_iter, least=0),
        max_time=None if max_time is None else check_number("max_time", max_time, infinite=True),
        is_default=stop is None and tol is None,
        left_to_gain=LEFT_TO_GAIN_ON_COUNTS if model.is_of_counts else LEFT_TO_GAIN,
    )


def check_rank(r: Any, shape: tuple[int, int]) -> int:
    r = check_integer("r", r)
    if r > min(shape):
        raise InputError(
            f"r={r} is above min(n, m) = {min(shape)} for a {shape[0]} × {shape[1]} matrix. "
            "Lower r."
        )
    return r


def _weighting_option(model: Model) -> str:
    return f"missing={model.missing!r}" if model.missing else "entry_weights"


def _without_gram_form(model: Model) -> str:
    """The option that leaves this model without a Gram form, as a message names it."""
    return _weighting_option(model) if model.loss.is_least_squares else f"loss={model.loss.name!r}"


def _refuse_pairs(model: Model, has_fixed: bool) -> None:
    solver = name_of(model.solver)
    option = _without_gram_form(model)
    is_least_squares = model.loss.is_least_squares
    if not is_least_squares and not isinstance(model.solver, MU):
        raise InputError(f"The solver {solver} cannot serve {option}. Use e-mu, a-mu or mu.")
    if model.is_weighted and not model.loss.takes_weights:
        others = " or ".join(f'"{name}"' for name, loss in LOSSES.items() if loss.takes_weights)
        raise InputError(f"{_weighting_option(model)} cannot serve {option}. Use {others}.")
    if model.is_weighted and is_least_squares and not isinstance(model.solver, HALS):
        raise InputError(f"The solver {solver} cannot serve {option}. Use e-hals or a-hals.")
    if model.allow_negative and not is_least_squares:
        raise InputError(f'allow_negative cannot serve {option}. Use "frobenius".')
    if model.seed_terms and (has_fixed or model.is_weighted):
        other = "fixed" if has_fixed else _weighting_option(model)
        raise InputError(f"seed_terms cannot serve {other}. Leave one of them out.")
    known = "fixed" if has_fixed else "seed_terms" if model.seed_terms else None
    if model.balance is not None and (known or not model.has_gram_form):
        raise InputError(f"balance cannot serve {known or option}. Leave it out.")
    if model.solver.scheme != "alternating" and (known or model.balance is not None):
        raise InputError(
            f"{known or 'balance'} needs an alternating solver, and {solver} is not one."
        )


def _warn_of_scale(penalty: Penalty, balance: float | None) -> None:
    on_w = bool(penalty.l1_w or penalty.l2_w)
    on_h = bool(penalty.l1_h or penalty.l2_h)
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
    warn(message)
