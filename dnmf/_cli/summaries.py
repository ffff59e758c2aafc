"""A job's summary as a file, which may be a pod's termination message."""

import json
from typing import Any

_TERMINATION_BYTES = 4096  # Kubernetes cuts a longer message, which is then no JSON
_LONGEST_TEXT = 250  # characters, each of which JSON may write as 12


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
