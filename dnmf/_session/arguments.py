"""Checks that turn a call's arguments into a `Model` and a `Stop`, and refuse bad pairs by name."""

from typing import Any

from dnmf._checks import check_choice, check_integer, check_number
from dnmf._errors import InputError, warn
from dnmf._loop.stopping import (
    DEFAULT_TOLERANCES,
    LEFT_TO_GAIN,
    LEFT_TO_GAIN_ON_COUNTS,
    MULTIPLICATIVE_TOLERANCE,
    Stop,
)
from dnmf._losses.table import LOSSES, loss_named
from dnmf._matrix.observed import MISSING
from dnmf._session.model import GivenWeights, Model
from dnmf._solvers import name_of, resolve
from dnmf._solvers.base import Solver
from dnmf._solvers.hals import HALS
from dnmf._solvers.mu import MU
from dnmf._solvers.penalty import Penalty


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
    if model.balance is not None and (has_fixed or not model.has_gram_form):
        raise InputError(f"balance cannot serve {'fixed' if has_fixed else option}. Leave it out.")
    if model.solver.scheme != "alternating" and (has_fixed or model.balance is not None):
        what = "fixed" if has_fixed else "balance"
        raise InputError(f"{what} needs an alternating solver, and {solver} is not one.")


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
