"""What a job tells its operator: log lines, and a summary that may be a termination message."""

import json
import logging
import re
import sys
import warnings
from datetime import UTC, datetime
from typing import Any

from dnmf._checks import check_choice
from dnmf._store.credentials import redact

log = logging.getLogger("dnmf")

_TERMINATION_BYTES = 4096  # Kubernetes cuts a longer message, which is then no JSON
_LONGEST_TEXT = 250  # characters, each of which JSON may write as 12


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


def as_written_to(path: str, summary: dict[str, Any]) -> str:
    """The summary as JSON. In a termination message its longest values give way, if need be.

    They are then named under "shortened". Standard output has them whole.
    """
    text = _as_json(summary)
    if "termination" not in path.rpartition("/")[2]:
        return text
    summary = dict(summary)
    for key in sorted(summary, key=lambda key: (key == "changes", -len(_as_json(summary[key])))):
        if len(text) <= _TERMINATION_BYTES:
            break
        if (shorter := _shortened(summary[key])) != summary[key]:
            summary |= {key: shorter, "shortened": [*summary.get("shortened", ()), key]}
            text = _as_json(summary)
    return text


def _as_json(value: Any) -> str:
    return json.dumps(value, separators=(",", ":")) + "\n"


def _shortened(value: Any) -> Any:
    """Text is cut, and a long list gives way to its length."""
    if isinstance(value, dict):
        return {key: _shortened(each) for key, each in value.items()}
    if isinstance(value, str):
        return value[:_LONGEST_TEXT]
    is_long = isinstance(value, list) and len(_as_json(value)) > _LONGEST_TEXT
    return len(value) if is_long else value


def print_as_text(line: str) -> None:
    """Users' text must not reach the terminal as an escape sequence."""
    print(re.sub(r"[\x00-\x1f\x7f-\x9f]", "\ufffd", line))
