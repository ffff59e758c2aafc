"""Checks of single arguments, with messages that say what would be right."""

import difflib
import importlib
import math
from collections.abc import Collection, Iterable
from numbers import Integral, Real
from typing import Any

from dnmf._errors import InputError, MissingExtraError


def check_integer(name: str, value: object, least: int = 1) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        kind = "a positive integer" if least == 1 else f"an integer of at least {least}"
        raise InputError(f"{name} must be {kind}, not {value!r}.")
    return int(value)


def check_number(
    name: str,
    value: object,
    *,
    positive: bool = False,
    below: float = math.inf,
    infinite: bool = False,
) -> float:
    if isinstance(value, Real) and not isinstance(value, bool):
        number = float(value)
        if (number > 0 if positive else number >= 0) and (number < below or infinite):
            return number
    kind = "above 0" if positive else "of at least 0"
    bound = "" if math.isinf(below) else f" and below {below}"
    raise InputError(f"{name} must be a finite number {kind}{bound}, not {value!r}.")


def check_frequencies(min_df: float, max_df: float, max_features: int | None) -> None:
    for name, value in (("min_df", min_df), ("max_df", max_df)):
        if check_number(name, value) > 1 and not isinstance(value, Integral):
            raise InputError(f"{name} is a count (an integer) or a share up to 1.0, not {value}.")
    if max_features is not None:
        check_integer("max_features", max_features)


def check_choice(name: str, value: object, choices: Collection[str]) -> str:
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"Unknown {name} {value!r}. Choose one of: {', '.join(choices)}.")
    return value


def optional(module: str, extra: str) -> Any:
    """Import a module that only one of the extras installs, or say which extra that is."""
    try:
        return importlib.import_module(module)
    except ModuleNotFoundError as error:
        raise MissingExtraError(
            f'This needs {error.name}. Install it with: pip install "dnmf[{extra}]"'
        ) from None


def unknown_setting(name: str, known: Iterable[str], where: str, otherwise: str) -> InputError:
    """The error for a setting that does not exist. It suggests a similar one, or `otherwise`."""
    near = difflib.get_close_matches(name, known, 1)
    remedy = f"Did you mean {near[0]}?" if near else otherwise
    return InputError(f"Unknown setting {where}. {remedy}")
