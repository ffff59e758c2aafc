"""Keeps credentials out of messages and logs."""

import logging
import os
import re
from collections.abc import Iterator, Mapping
from typing import Any

_URL_SECRETS = re.compile(r"(?<=://)[^/\s]*@|\?[^\s'\"]*=[^\s'\"]*")
_SECRET_NAME = re.compile(r"key|secret|token|password|credential|auth", re.IGNORECASE)


def redact(text: str, options: Mapping[str, Any] | None = None) -> str:
    """`text` without the credentials of any URL in it, of `options` or of the environment."""
    ambient = {name: value for name, value in os.environ.items() if name.startswith("AWS_")}
    for secret in _secrets({**ambient, **(options or {})}):
        text = text.replace(secret, "***")
    return _URL_SECRETS.sub("", text)


def _secrets(options: Mapping[str, Any]) -> Iterator[str]:
    for name, value in options.items():
        if isinstance(value, Mapping):
            yield from _secrets(value)
        elif isinstance(value, str) and len(value) >= 4 and _SECRET_NAME.search(name):
            yield value


def _redact_record(record: logging.LogRecord) -> bool:
    record.msg = redact(record.getMessage())
    record.args = None
    return True


# These print whole URLs at the level DEBUG.
for _name in ("fsspec", "fsspec.http", "fsspec.asyn", "fsspec.caching"):
    logging.getLogger(_name).addFilter(_redact_record)
