"""Which storage faults pass, and how long to wait for one to do so."""

import asyncio
import errno
import logging
import time
from collections.abc import Awaitable, Callable
from typing import TypeVar

from dnmf._errors import InputError

log = logging.getLogger("dnmf")
T = TypeVar("T")

_PAUSES = (0.1, 0.4, 1.5, 4.0)  # seconds before each retry
_PASSING_STATUSES = (408, 425, 429)  # beside the 5xx


def root_cause(error: BaseException) -> BaseException:
    """fsspec's HTTP client calls a file missing whatever kept it from an answer."""
    cause = error.__cause__ if isinstance(error, FileNotFoundError) else None
    return cause if cause and type(cause).__module__.startswith("aiohttp") else error


def is_permanent(error: BaseException) -> bool:
    """Whether the same request would fail again, unless somebody changed something."""
    error = root_cause(error)
    status = getattr(error, "status", None) or getattr(error, "code", None)
    if isinstance(status, int) and 400 <= status < 500:
        return status not in _PASSING_STATUSES
    refusals = PermissionError, FileNotFoundError, FileExistsError
    return (
        isinstance(error, (InputError, NotADirectoryError, IsADirectoryError, *refusals))
        or getattr(error, "errno", None) == errno.EROFS
        or type(error).__name__ in ("NoCredentialsError", "BadZipFile")
    )


def _announce(error: Exception, subject: str) -> None:
    if is_permanent(error):
        raise error
    log.warning("%s failed (%s); retrying.", subject, type(root_cause(error)).__name__)


def retried(request: Callable[[], T], subject: str) -> T:
    for pause in _PAUSES:
        try:
            return request()
        except Exception as error:
            _announce(error, subject)
        time.sleep(pause)
    return request()


async def retried_async(request: Callable[[], Awaitable[T]], subject: str) -> T:
    for pause in _PAUSES:
        try:
            return await request()
        except Exception as error:
            _announce(error, subject)
        await asyncio.sleep(pause)
    return await request()
