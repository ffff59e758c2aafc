"""The one record of how a result's components are shown: names, parents, groups, what is hidden.

Readers do not look into it. They take the result that `views.shown` makes from it.
"""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, field, replace
from itertools import pairwise
from typing import NamedTuple, Self

from dnmf._errors import InputError
from dnmf._results.edits import Edits
from dnmf._types import Json


class SeedSet(NamedTuple):
    """A subject that the user has named in advance."""

    name: str
    terms: list[str]


@dataclass(frozen=True)
class Level:
    """A level of a tree above its leaves. The figures are those of `Result`, if they are known."""

    ancestors: list[int]  # for each component, the id of its topic at this level
    weights: list[float] | None = None
    relative_error: float | None = None
    objective: float | None = None
    changes: Json | None = None


@dataclass(frozen=True)
class Presentation:
    """Everything here is by id, so a later fit inherits it for as long as the topics live."""

    levels: tuple[Level, ...] = ()  # from the top
    seeds: dict[int, SeedSet] = field(default_factory=dict)
    edits: Edits = field(default_factory=Edits)
    parts: dict[int, list[int]] = field(default_factory=dict)  # that split topics have become
    lost: dict[int, str] = field(default_factory=dict)  # edited topics that are retired, by name

    @classmethod
    def read(cls, stored: Json) -> Self:
        return cls(
            tuple(Level(**level) for level in stored["levels"]),
            {int(key): SeedSet(*seeds) for key, seeds in stored["seeds"].items()},
            Edits.of(stored["edits"]),
            {int(key): parts for key, parts in stored["parts"].items()},
            {int(key): name for key, name in stored["lost"].items()},
        )

    @property
    def stored(self) -> Json:
        by_id = {
            name: {str(key): value for key, value in getattr(self, name).items()}
            for name in ("seeds", "parts", "lost")
        }
        return {"levels": list(map(vars, self.levels)), "edits": self.edits.stored, **by_id}

    @property
    def is_plain(self) -> bool:
        return self == Presentation()

    def name_of(self, number: int) -> str | None:
        """The name that the user has given a topic, by an edit or by its seeds."""
        names = self.edits.names
        given = [names[each] for each in self.edits.group_of(number) if each in names]
        seeds = self.seeds_of(number)
        return given[0] if given else seeds and seeds.name

    def seeds_of(self, number: int) -> SeedSet | None:
        return next(filter(None, map(self.seeds.get, self.edits.group_of(number))), None)

    def source_of(self, number: int) -> int:
        """The topic that this one was split from, or else itself."""
        return next((source for source, parts in self.parts.items() if number in parts), number)

    def generations(self, ids: Sequence[int]) -> list[list[int]]:
        """For each level, the last too, the id of each of these components' topic there."""
        return [*(level.ancestors for level in self.levels), list(ids)]

    @property
    def parent_ids(self) -> set[int]:
        """The ids of the topics at all levels above the leaves."""
        return {number for level in self.levels for number in level.ancestors}

    def live(self, ids: Sequence[int]) -> set[int]:
        """All ids that an edit may name."""
        return {*self.parent_ids, *ids, *self.parts}

    def paths(self, ids: Sequence[int]) -> list[list[int] | None]:
        """For each component, the topics that it is shown in from the top down; None if hidden.

        A merged topic stands under the parent of its first member, so shares add up at all levels.
        """
        parents = {
            child: parent
            for upper, lower in pairwise(self.generations(ids))
            for parent, child in zip(upper, lower, strict=True)
        }
        heads = {member: group[0] for group in self.edits.merge for member in group}
        hidden = {heads.get(number, number) for number in self.edits.hide}

        def path(number: int) -> list[int]:
            head = heads.get(number, number)
            return [*path(parents[head]), head] if head in parents else [head]

        return [own if hidden.isdisjoint(own) else None for own in map(path, ids)]

    def with_edits(self, edits: Edits, ids: Sequence[int]) -> "Presentation":
        """The record with these edits in place of its own. Raises unless they can be shown."""
        level_of = self._level_of(ids)
        for group in edits.merge:
            if len(set(map(level_of.get, group))) > 1:
                raise InputError(f"Only topics of one level can be merged, and {group} are not.")
        edited = replace(self, edits=edits)
        if not any(edited.paths(ids)):
            raise InputError("That would hide every topic. Leave at least one.")
        return edited

    def within_levels(self, ids: Sequence[int]) -> Self:
        """The record without merges across levels and splits of parents, as a deeper tree gets."""
        level_of = self._level_of(ids)
        groups = (
            tuple(number for number in group if level_of[number] == level)
            for group in self.edits.merge
            for level in range(len(self.levels) + 1)
        )
        parents = self.parent_ids
        edits = replace(
            self.edits,
            merge=tuple(group for group in groups if len(group) > 1),
            split={key: count for key, count in self.edits.split.items() if key not in parents},
        )
        return replace(self, edits=edits)

    def _level_of(self, ids: Sequence[int]) -> dict[int, int]:
        return {number: k for k, own in enumerate(self.generations(ids)) for number in own}

    def inheriting(self, edits: Edits, ids: Sequence[int], called: dict[int, str]) -> Self:
        """The record with those of the edits whose topics live. It notes the others as lost."""
        live: Collection[int] = self.live(ids)
        lost = {number: called.get(number, "") for number in sorted(edits.ids - set(live))}
        return replace(self, edits=edits.among(live), lost=lost | self.lost)
