"""`--prepare`: from its text to the arguments of `dnmf.prepare`."""

import json
import re
from typing import Any

from dnmf._checks import unknown_setting
from dnmf._errors import InputError

KEYS = (
    *("weighting", "sublinear_tf", "min_df", "max_df", "max_features", "select"),
    *("rows", "columns", "filters", "day_first", "time_zone"),
)
_COMMA_BEFORE_A_KEY = re.compile(r",\s*(?=[\w-]+\s*=)")
_CONDITION = re.compile(r"(.+?)\s*(==|!=|<=|>=|<|>|=|\snot in\s|\sin\s)\s*(.+)")


def settings(text: str) -> dict[str, Any]:
    """Read `key=value,…` or a JSON object. `filters` may be repeated, and all must then hold."""
    if text.lstrip().startswith("{"):
        return checked(json.loads(text))
    given: dict[str, Any] = {}
    for pair in _COMMA_BEFORE_A_KEY.split(text):
        key, value = (part.strip() for part in pair.split("=", 1))
        if key == "filters":
            given.setdefault(key, []).append(_condition(value))
        else:
            given[key] = value if key in ("rows", "columns") else _value(value)
    return checked(given)


def checked(given: dict[str, Any]) -> dict[str, Any]:
    given = {key.replace("-", "_"): value for key, value in given.items()}
    for key in given.keys() - KEYS:
        raise unknown_setting(key, KEYS, f"{key!r} in prepare", f"It takes: {', '.join(KEYS)}.")
    return given


def _value(text: str) -> Any:
    """A number, a truth value, or quoted text or a list as in JSON. Anything else is text."""
    try:
        return json.loads(text.lower() if text.lower() in ("true", "false") else text)
    except ValueError:
        return float(text) if re.fullmatch(r"\.\d+", text) else text


def _condition(text: str) -> tuple[str, str, Any]:
    if not (match := _CONDITION.fullmatch(text)):
        raise InputError(f"A filter is written as filters=year>=2000, not as {text!r}.")
    column, operator, value = map(str.strip, match.groups())
    if operator.endswith("in") and not value.startswith("["):
        return column, operator, [_value(each.strip()) for each in value.split("|")]
    return column, operator, _value(value)
