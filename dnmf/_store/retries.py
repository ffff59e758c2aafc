"""Which storage faults pass, and how long to wait for one to do so."""

import asyncio
import errno
import logging
import time
from collections.abc import Awaitable, Callable
from typing import TypeVar

from dnmf._errors import ForbiddenError, InputError, LastingStorageError

log = logging.getLogger("dnmf")
T = TypeVar("T")

_PAUSES = (0.1, 0.4, 1.5, 4.0)  # seconds before each retry
_PASSING_STATUSES = (408, 425, 429)  # beside the 5xx
# S3 answers these with 400 or 409, though only the connection or the moment was at fault.
_PASSING_S3_CODES = (
    "RequestTimeout",
    "IncompleteBody",
    "BadDigest",
    "XAmzContentSHA256Mismatch",
    "OperationAborted",
    "ConditionalRequestConflict",
)
_GOOGLE_STATUSES = {"Bad Request:": 400, "Forbidden:": 403}  # gcsfs keeps only these words


def root_cause(error: BaseException) -> BaseException:
    """The true error, where fsspec's HTTP client has called a file missing for any failure."""
    cause = error.__cause__ if isinstance(error, FileNotFoundError) else None
    return cause if cause and type(cause).__module__.startswith("aiohttp") else error


def _http_status(error: BaseException | None) -> int | None:
    """The status of the answer behind an error, wherever its library keeps it."""
    while error is not None:
        response = getattr(error, "response", None)
        if isinstance(response, dict):  # of botocore
            if response.get("Error", {}).get("Code") in _PASSING_S3_CODES:
                return _PASSING_STATUSES[0]
            return response.get("ResponseMetadata", {}).get("HTTPStatusCode")
        if type(error).__module__.startswith("aiohttp"):
            # It also says 400 of an answer that was cut off or garbled on the way.
            is_answer = hasattr(error, "request_info") and error.__cause__ is None
            return getattr(error, "status", None) if is_answer else None
        for name in ("status", "status_code", "code"):
            status = getattr(error, name, None)
            if isinstance(status, int):
                return status
        for words, status in _GOOGLE_STATUSES.items():
            if str(error).startswith(words):
                return status
        error = error.__cause__
    return None


def is_forbidden(error: BaseException) -> bool:
    return _http_status(error) == 403


def kind_of_failure(error: BaseException) -> type[Exception]:
    """What to raise in place of a storage library's error that no retry has mended."""
    if is_forbidden(error):
        return ForbiddenError
    return InputError if is_permanent(error) else LastingStorageError


def is_permanent(error: BaseException) -> bool:
    """Whether the same request would fail again, unless somebody changed something."""
    error = root_cause(error)
    status = _http_status(error)
    if status is not None and 400 <= status < 500:
        return status not in _PASSING_STATUSES
    refusals = PermissionError, FileNotFoundError, FileExistsError
    return (
        isinstance(error, (InputError, NotADirectoryError, IsADirectoryError, *refusals))
        or getattr(error, "errno", None) == errno.EROFS
        or type(error).__name__ in ("NoCredentialsError", "BadZipFile")
    )


def _announce(error: Exception, subject: str) -> None:
    if is_permanent(error) or isinstance(error, LastingStorageError):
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
