"""What dnmf raises and warns of."""

import logging
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from types import FrameType
from typing import Any, NamedTuple

_NOT_THE_CALLER = ("dnmf", "contextlib", "functools")


class Notice(NamedTuple):
    """Something to tell the user. Of several notices on one subject, only the first is told."""

    message: str
    kind: type[Warning] | int  # of warning, or the level in the log
    subject: str


_COLLECTED = ContextVar[list[Notice] | None]("notices", default=None)


class InputError(ValueError):
    """The data or the arguments are wrong. Trying again unchanged will not help."""


class UnseenStoreError(InputError):
    """A worker cannot reach a store that the client can."""


class UnclearFileError(InputError):
    """A file needs a setting of `convert` to be read. `value` is the only likely one, if any is."""

    def __init__(self, message: str, setting: str, value: str | None = None) -> None:
        super().__init__(message, setting, value)
        self.message = message
        self.setting = setting
        self.value = value

    def __str__(self) -> str:
        return self.message


class BadEntryError(InputError):
    """V has an entry that is negative or not finite."""


class ZeroEntryError(InputError):
    """V has a zero, where the loss is infinite."""


class AllZeroError(InputError):
    """V has no non-zero entry."""


class NoTermsError(InputError):
    """No term of a corpus passes its limits yet."""


class NoMatrixError(InputError):
    """A result's own matrix cannot be read again. `problem` says so without naming a path."""

    def __init__(self, problem: str, advice: str) -> None:
        super().__init__(problem, advice)
        self.problem = problem
        self.advice = advice

    def __str__(self) -> str:
        return f"{self.problem} {self.advice}"


class DamagedStoreError(InputError):
    """A stored chunk is missing or does not decode."""


class ForbiddenError(InputError):
    """A server refuses a request. Some do so for whatever does not exist."""


class MemoryLimitError(InputError):
    """Something does not fit the memory limit. `limit` is one under which it does, if known."""

    def __init__(self, problem: str, other_remedy: str, limit: int = 0, advice: str = "") -> None:
        super().__init__(problem, other_remedy, limit, advice)
        self.problem = problem
        self.other_remedy = other_remedy
        self.limit = limit
        self.advice = advice or "Raise memory_limit"

    def __str__(self) -> str:
        return f"{self.problem} {self.advice}, {self.other_remedy}."


class OtherRunError(InputError):
    """The output holds a run with other settings, or of another matrix."""


class LastingStorageError(OSError):
    """A fault of storage has outlasted its retries. Trying again later may help."""


class ChangedMatrixError(InputError):
    """Two reads of V disagree."""

    @classmethod
    def during_a_fit(cls, place: object = "V") -> "ChangedMatrixError":
        return cls(
            f"{place} was replaced or changed during the fit. Run it again once the matrix is "
            "final, and write each new matrix to a path of its own."
        )

    @classmethod
    def on_a_worker(cls, place: object = "V's path") -> "ChangedMatrixError":
        return cls(
            f"A worker has a different matrix at {place} than the client, or it was replaced just "
            "now. Give every worker the same mount or URL, and remove stale copies."
        )


class MissingExtraError(ImportError):
    """An optional dependency is not installed."""


class UntestedVersionError(MissingExtraError):
    """An installed library has changed a private part that dnmf uses."""


class ClusterError(ConnectionError):
    """The cluster is out of reach or out of workers. Trying again may help."""


class OutputBusyError(OSError):
    """Another run is writing to the same output. Trying again may help."""


class ConvergenceWarning(UserWarning):
    """A fit stopped at `max_iter` or `max_time`, not at its stopping rule."""


class Interrupted(KeyboardInterrupt):
    """Ctrl-C or SIGTERM ended a fit. `result` is its progress, where no checkpoint holds it."""

    def __init__(self, message: str = "", signal: int = 2, result: Any = None) -> None:
        super().__init__(message)
        self.signal = signal
        self.result = result


class WorkerLostError(ClusterError):
    """An attempt at a pass has failed, and the workers that remain can try again."""

    def __init__(self, message: str = "", address: str | None = None) -> None:
        super().__init__(message)
        self.address = address

    def __reduce__(self) -> tuple[type, tuple[str, str | None]]:
        return type(self), (str(self), self.address)


class WorkerStuckError(WorkerLostError):
    """A worker is alive, but has taken far longer than the others."""


class RowsLostError(ClusterError):
    """A worker has gone with rows of a factor that their lineage cannot rebuild."""


class SlicesLostError(ClusterError):
    """Both workers that held some slice of the broadcast factor have gone."""


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Warn at the line of the user's code that called dnmf, however deep the call is by now."""
    if (collected := _COLLECTED.get()) is not None:
        collected.append(Notice(message, category, message))
        return
    level = 1
    frame: FrameType | None = sys._getframe()
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] in _NOT_THE_CALLER:
        frame = frame.f_back
        level += 1
    warnings.warn(message, category, stacklevel=level)


def tell(message: str, kind: type[Warning] | int, subject: str | None = None) -> None:
    """Warn, or log at this level, in a way that reaches the user from a worker too."""
    if not isinstance(kind, int):
        warn(message, kind)
    elif (collected := _COLLECTED.get()) is not None:
        collected.append(Notice(message, kind, subject or message))
    else:
        logging.getLogger("dnmf").log(kind, "%s", message)


@contextmanager
def collecting_notices() -> Iterator[list[Notice]]:
    """Keep what this thread warns and tells of, so that another process can `tell` it."""
    notices: list[Notice] = []
    token = _COLLECTED.set(notices)
    try:
        yield notices
    finally:
        _COLLECTED.reset(token)
