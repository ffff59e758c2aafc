"""The model: all arguments that decide what is computed, but for the start and the stop."""

import hashlib
from collections.abc import Callable
from dataclasses import asdict, dataclass, field, replace
from functools import partial

import numpy as np
from numpy.typing import NDArray

from dnmf._engine.demand import Demand
from dnmf._loop.alternating import Alternating
from dnmf._loop.blockwise import Blockwise
from dnmf._loop.problem import Method, Problem
from dnmf._loop.simultaneous import Simultaneous
from dnmf._loop.stopping import Stop
from dnmf._loop.survey import Survey
from dnmf._losses.loss import Loss, StepConditions
from dnmf._losses.steps import LossSteps
from dnmf._seeds import Seed
from dnmf._solvers import SOLVERS, name_of
from dnmf._solvers.base import Solver
from dnmf._solvers.mu import MU
from dnmf._solvers.penalty import Penalty
from dnmf._types import Json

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
    """`check_model` makes one, and `open_inputs` completes it from V."""

    loss: Loss
    solver: Solver
    penalty: Penalty = field(default_factory=Penalty)
    balance: float | None = None
    seed: int = 0
    missing: str | None = None
    allow_negative: bool = False
    weights: GivenWeights | None = None
    fixed: NDArray | None = None  # the known components, m × k
    fixed_ids: tuple[list[int], int] | None = None  # if they are a result's, as `ids_of` gives them
    ridge: float | None = 0.0  # None while it is to be chosen
    dtype: np.dtype = field(default_factory=partial(np.dtype, float))  # of the factors
    has_room_for_grams: bool = True  # one for each broadcast row; the plan decides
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
        demand = Demand(width, held, self.dtype, inner_solves, has_output)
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
        return replace(demand, may_be_lean=is_usual and n_init == 1 and self.fixed is None)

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
        if self.fixed is not None:
            described["fixed"] = f"{self.fixed.shape[1]}:{digest_of(self.fixed)}"
        return described


def digest_of(*arrays: NDArray) -> str:
    """A short hash of the arrays' bytes."""
    digest = hashlib.sha256()
    for array in arrays:
        digest.update(array.data)
    return digest.hexdigest()[:16]
