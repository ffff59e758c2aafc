"""Warnings about how a call ended."""

from dnmf._api.result import Result
from dnmf._errors import ConvergenceWarning, warn


def warn_if_all_zero(result: Result) -> None:
    if result.n_iter and not result.weights.any():
        warn("Every component is zero. Lower the penalty, or change init.")


def warn_of_limit(result: Result, when: str, advice: str) -> None:
    warn(
        f"The fit stopped at {result.stop_reason} {when}, before its stopping rule was met. "
        + advice,
        ConvergenceWarning,
    )
