"""Keeps credentials out of messages and logs."""

import logging
import os
import re
from collections.abc import Collection, Iterator, Mapping
from typing import Any

# In these schemes a container or a bucket stands before the @, and no user.
_CONTAINER = r"\b(?:abfss?|wasbs?|az|oci)://[\w$.-]+@"
_URL_SECRETS = re.compile(rf"({_CONTAINER})|(?<=://)[^/\s]*@|\?[^\s'\"]*=[^\s'\"]*")
_SECRET_NAME = re.compile(r"key|secret|token|password|credential|auth", re.IGNORECASE)
# The parameters of a query that sign it or say who asks: of S3, Google and most APIs.
_CREDENTIAL_PARAMETER = re.compile(
    r"x-(amz|goog)-.*|sig(nature)?|jwt|auth(orization)?|password|(client[_-]?)?secret"
    r"|((access|auth|api|private|session|security)[_-]?)?token|(api|access)[_-]?key",
    re.IGNORECASE,
)
# These parameters are credentials only beside a signature of Azure, CloudFront or S3's older
# scheme.
_SIGNED_PARAMETER = re.compile(
    r"s(v|s|rt?|pr?|e|t|ip?|dd|es|k[a-z]+|[acu]oid|cid)|expires|policy"
    r"|(awsaccesskey|googleaccess|key-pair-)id",
    re.IGNORECASE,
)


def redact(text: str, options: Mapping[str, Any] | None = None) -> str:
    """`text` without the credentials of any URL in it, of `options` or of the environment."""
    ambient = {name: value for name, value in os.environ.items() if name.startswith("AWS_")}
    for secret in _secrets({**ambient, **(options or {})}):
        text = text.replace(secret, "***")
    return bare_url(text)


def bare_url(text: str) -> str:
    """`text` without the user, the password and the query of any URL in it."""
    return _URL_SECRETS.sub(lambda found: found[1] or "", text)


def is_credential(name: str, all_names: Collection[str]) -> bool:
    """Whether this parameter of a query grants access, and does not say what is asked for."""
    is_signed = any(each.lower() in ("sig", "signature") for each in all_names)
    return bool(
        _CREDENTIAL_PARAMETER.fullmatch(name) or (is_signed and _SIGNED_PARAMETER.fullmatch(name))
    )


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
