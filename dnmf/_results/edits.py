"""What people change about a result's topics, by id, and the small file that holds it."""

import json
import tomllib
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, field, fields
from itertools import chain
from typing import Any, Self

from dnmf._checks import check_integer, unknown_setting
from dnmf._errors import InputError
from dnmf._files.files import File
from dnmf._types import Json


@dataclass(frozen=True)
class Edits:
    """As in `Result.edit`. A merged group is shown under the id of its first member."""

    names: dict[int, str] = field(default_factory=dict)  # "" takes an earlier name away
    merge: tuple[tuple[int, ...], ...] = ()
    hide: tuple[int, ...] = ()
    split: dict[int, int] = field(default_factory=dict)  # 1 undoes an earlier split

    @classmethod
    def checked(
        cls, names: Any = None, merge: Any = None, hide: Any = None, split: Any = None
    ) -> Self:
        named = _by_id("names", names, '{3: "Privacy"}')
        for number, name in named.items():
            if not isinstance(name, str | None):
                raise InputError(f"The name of topic {number} must be text, not {name!r}.")
        groups = [
            _ids("Each group in merge", group, "[3, 8]")
            for group in _listed("merge", merge, "[[3, 8], [5, 6]]")
        ]
        if any(len(group) < 2 for group in groups):
            raise InputError("Each group in merge needs at least two ids, as in [[3, 8]].")
        counts = _by_id("split", split, "{7: 2}")
        edits = cls(
            {number: str(name or "") for number, name in named.items()},
            _joined(groups),
            _ids("hide", hide, "[5, 6]"),
            {key: check_integer(f"The count of split {key}", x) for key, x in counts.items()},
        )
        return edits._without_conflicts()

    @classmethod
    def of(cls, table: Mapping[str, Any]) -> Self:
        """The edits in a table that has some of the four as its keys."""
        known = [each.name for each in fields(cls)]
        for key in map(str, table.keys() - known):
            raise unknown_setting(key, known, f"{key!r} in edits", f"Use {', '.join(known)}.")
        return cls.checked(**table)

    @classmethod
    def read(cls, file: File) -> Self:
        try:
            return cls.of(tomllib.loads("".join(file.lines())))
        except (InputError, tomllib.TOMLDecodeError) as error:
            raise InputError(f"Cannot use the edits in {file}: {error}") from None

    @property
    def stored(self) -> Json:
        return json.loads(json.dumps(vars(self)))

    @property
    def as_toml(self) -> str:
        """The file's text. The report's `edits.js` writes the same."""
        stored = self.stored
        lines = [f"{key} = {stored[key]}" for key in ("merge", "hide")]
        for key in ("names", "split"):
            lines += ["", f"[{key}]"]
            lines += [f"{k} = {json.dumps(x, ensure_ascii=False)}" for k, x in stored[key].items()]
        return "\n".join(lines).replace("\x7f", "\\u007f")

    @property
    def ids(self) -> set[int]:
        return {*self.names, *chain(*self.merge), *self.hide, *self.split}

    @property
    def regroups(self) -> bool:
        return bool(self.merge or self.hide)

    def group_of(self, number: int) -> tuple[int, ...]:
        return next((group for group in self.merge if number in group), (number,))

    def then(self, later: "Edits") -> "Edits":
        """These edits, followed by later ones."""
        names = dict(self.names)
        merge = _joined([*self.merge, *later.merge])
        both = Edits(merge=merge)
        for number in later.names:  # a merged topic is renamed by any of its ids
            names = {key: x for key, x in names.items() if key not in both.group_of(number)}
        return Edits(
            {number: name for number, name in (names | later.names).items() if name},
            merge,
            tuple(dict.fromkeys(self.hide + later.hide)),
            {number: count for number, count in (self.split | later.split).items() if count > 1},
        )._without_conflicts()

    def among(self, live: Collection[int]) -> "Edits":
        """The edits of these topics. A merged topic is named and hidden while any member lives."""

        def heirs(numbers: Iterable[int]) -> dict[int, int]:
            return {
                number: number if number in live else left[0]
                for number in numbers
                if (left := [each for each in self.group_of(number) if each in live])
            }

        groups = (tuple(each for each in group if each in live) for group in self.merge)
        return Edits(
            {heir: self.names[number] for number, heir in heirs(self.names).items()},
            tuple(group for group in groups if len(group) > 1),
            tuple(dict.fromkeys(heirs(self.hide).values())),
            {number: count for number, count in self.split.items() if number in live},
        )

    def _without_conflicts(self) -> Self:
        for number in {*chain(*self.merge), *self.hide}:
            if self.split.get(number, 1) > 1:
                raise InputError(
                    f"Topic {number} cannot be split and also be merged or hidden. Merge or hide "
                    "its parts instead, by their own ids."
                )
        return self


def _listed(name: str, given: Any, example: str) -> list[Any]:
    if isinstance(given, str | Mapping) or not isinstance(given, Iterable | None):
        raise InputError(f"{name} must be a list such as {example}, not {given!r}.")
    return list(() if given is None else given)


def _ids(name: str, given: Any, example: str) -> tuple[int, ...]:
    return tuple(dict.fromkeys(map(_id, _listed(name, given, example))))


def _by_id(name: str, given: Any, example: str) -> dict[int, Any]:
    if given is not None and not hasattr(given, "items"):
        raise InputError(f"{name} must be a dict by id, such as {example}, not {given!r}.")
    return {} if given is None else {_id(key): value for key, value in given.items()}


def _id(given: Any) -> int:
    """The keys of JSON and TOML are text."""
    is_spelled = isinstance(given, str) and given.isdecimal()
    return check_integer("A topic's id", int(given) if is_spelled else given, least=0)


def _joined(groups: list[tuple[int, ...]]) -> tuple[tuple[int, ...], ...]:
    """The groups, with those that share a member as one."""
    joined: list[tuple[int, ...]] = []
    for group in groups:
        touched = [earlier for earlier in joined if set(earlier) & set(group)]
        joined = [earlier for earlier in joined if earlier not in touched]
        joined.append(tuple(dict.fromkeys(chain(*touched, group))))
    return tuple(joined)
