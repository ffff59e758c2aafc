"""Log lines on standard error, as text or as JSON."""

import json
import logging
import sys
import warnings
from datetime import UTC, datetime
from typing import Any

from dnmf._checks import check_choice
from dnmf._store.credentials import redact

log = logging.getLogger("dnmf")


class _Text(logging.Formatter):
    """Formats a record as one line of text, without credentials."""

    def format(self, record: logging.LogRecord) -> str:
        level = f"{record.levelname.lower()}: " if record.levelno >= logging.WARNING else ""
        return f"dnmf: {level}{redact(super().format(record))}"


class _Json(logging.Formatter):
    """Formats a record as one JSON object, without credentials."""

    def format(self, record: logging.LogRecord) -> str:
        time = datetime.fromtimestamp(record.created, UTC).isoformat(timespec="milliseconds")
        line = {
            "time": time,
            "level": record.levelname.lower(),
            "message": redact(super().format(record)),
        }
        return json.dumps({**line, **getattr(record, "fields", {})})


def set_up(log_format: str) -> None:
    """Send dnmf's log to standard error in this format.

    Other libraries' warnings take the same form, so that every line parses.
    """
    handler = logging.StreamHandler(sys.stderr)
    is_json = check_choice("log_format", log_format, ("text", "json")) == "json"
    handler.setFormatter(_Json() if is_json else _Text())
    handler.addFilter(lambda record: record.name == "dnmf" or record.levelno >= logging.WARNING)
    logging.basicConfig(handlers=[handler], level=logging.WARNING, force=True)
    log.setLevel(logging.INFO)
    warnings.showwarning = _show_warning


def adopt_dask() -> None:
    """Remove the handler that `distributed` installs when it is imported."""
    import distributed  # noqa: F401

    logging.getLogger("distributed").handlers.clear()
    logging.getLogger("distributed").propagate = True


def _show_warning(message: Any, *where: Any, **more: Any) -> None:
    log.warning("%s", message)
