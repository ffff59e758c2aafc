"""Names of columns, which people write with any case, spacing and Unicode form."""

import re
import unicodedata
from collections.abc import Collection

EXCERPT = "excerpt"  # the column with the beginning of each document
_NOT_IN_A_KEY = re.compile(r"[/\\\x00-\x1f\ud800-\udfff]|^\.")
_LONGEST_KEY = 60  # characters, so that any file system takes it


def composed(text: str) -> str:
    """The text in NFC, where an accent that was stored apart has joined its letter."""
    return unicodedata.normalize("NFC", text)


def normal(name: object) -> str:
    """A column's name, as it is compared."""
    return re.sub(r"[\s_-]+", "_", composed(str(name)).strip().lstrip("\ufeff")).casefold()


def as_key(name: str) -> str:
    """The name as a path can hold it."""
    return _NOT_IN_A_KEY.sub("_", name)[:_LONGEST_KEY] or "unnamed"


def find_name(wanted: str, names: Collection[str]) -> str | None:
    """The one of these names that `wanted` stands for. An exact match comes first."""
    if wanted in names:
        return wanted
    alike = [name for name in names if normal(name) in (normal(wanted), normal(as_key(wanted)))]
    return alike[0] if len(alike) == 1 else None


def common_names(names: Collection[str], known: Collection[str]) -> dict[str, str]:
    """The name that each column of a further part gets in a table with the `known` names.

    So the column DESK of one shard continues the column desk of another, unless a part has both.
    """
    free = [name for name in known if name not in names]
    common = {}
    for name in names:
        found = None if name in known else find_name(name, free)
        common[name] = name if found is None else free.pop(free.index(found))
    return common
