"""A job's settings: flags over `DNMF_*` variables over a TOML file."""

import os
import pkgutil
import re
import tomllib
from pathlib import Path
from typing import Any

from dnmf._checks import unknown_setting
from dnmf._cli import preparing
from dnmf._cli.arguments import (
    DISCOVER,
    FIT,
    VECTORIZE,
    Flag,
    count_or_share,
    json_object,
    loss,
    rank_or_ranks,
    ranks,
    weights,
)
from dnmf._errors import InputError

_FLAGS = {
    "fit": {flag.name: flag for flag in (*FIT, Flag("input", str, "the matrix"))},
    "discover": {flag.name: flag for flag in (*DISCOVER, Flag("text", str, "the text"))},
}
_TOML_TYPES: dict[Any, Any] = {
    float: int | float,
    count_or_share: int | float,
    ranks: list,
    rank_or_ranks: int | list,
    loss: str | int | float,
    weights: dict,
    json_object: dict,
    preparing.settings: dict,
}
_TOML_TYPES_BY_NAME: dict[str, Any] = {
    "memory_limit": int | str,
    "input": str | list,
    **dict.fromkeys(("text", "text_column", "metadata", "stop_words"), str | list),
}
_TRUTH = {"true": True, "1": True, "yes": True, "false": False, "0": False, "no": False}
# Kubernetes makes such variables of every Service whose name starts with dnmf.
_SERVICE_LINK = re.compile(r"DNMF(_\w+)?_(SERVICE_HOST|SERVICE_PORT\w*|PORT|PORT_\d+_\w+)")


def complete(command: str, flags: dict[str, Any]) -> dict[str, Any]:
    path = flags.pop("config", None) or os.environ.get("DNMF_CONFIG")
    return {**(_from_file(command, path) if path else {}), **_from_environment(command), **flags}


def vectorize_settings(table: dict[str, Any]) -> dict[str, Any]:
    """The table `vectorize` as the flags of that command would give it."""
    known = [flag.name for flag in VECTORIZE]
    settings = {key.replace("-", "_"): value for key, value in table.items()}
    for name in settings.keys() - known:
        raise unknown_setting(name, known, f"{name!r} in vectorize", "See `dnmf vectorize --help`.")
    return settings


def tokenizer_named(name: str) -> Any:
    try:
        return pkgutil.resolve_name(name)
    except (ImportError, AttributeError, ValueError) as error:
        raise InputError(f"--tokenizer must be an installed module:function: {error}.") from None


def _flag(command: str, name: str, where: str) -> Flag:
    flags = _FLAGS[command]
    if name not in flags:
        raise unknown_setting(name, flags, where, f"See `dnmf {command} --help`.")
    return flags[name]


def _from_environment(command: str) -> dict[str, Any]:
    settings = {}
    for variable, text in os.environ.items():
        is_ours = variable.startswith("DNMF_") and not _SERVICE_LINK.fullmatch(variable)
        if is_ours and variable != "DNMF_CONFIG":
            flag = _flag(command, variable.removeprefix("DNMF_").lower(), variable)
            try:
                if text:
                    settings[flag.name] = (
                        _TRUTH[text.lower()] if flag.kind is bool else flag.kind(text)
                    )
            except (ValueError, KeyError):
                kind = "true or false" if flag.kind is bool else flag.help
                raise InputError(
                    f"{variable} has a value that cannot be used. It takes: {kind}."
                ) from None
    return settings


def _from_file(command: str, path: str) -> dict[str, Any]:
    try:
        table = tomllib.loads(Path(path).read_text(encoding="utf-8-sig"))
    except (OSError, ValueError) as error:
        raise InputError(f"Cannot read the settings in {path}: {error}.") from None
    settings = {}
    for key, value in table.items():
        flag = _flag(command, key.replace("-", "_"), f"{key!r} in {path}")
        kind = _TOML_TYPES_BY_NAME.get(flag.name) or _TOML_TYPES.get(flag.kind, flag.kind)
        if not isinstance(value, kind) or (isinstance(value, bool) and flag.kind is not bool):
            raise InputError(
                f"{key} in {path} cannot be {type(value).__name__}. It takes: {flag.help}."
            )
        settings[flag.name] = preparing.checked(value) if flag.name == "prepare" else value
    return settings
