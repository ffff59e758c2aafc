"""The one place that decides a column's type.

Each part of a column tells what kinds of value it holds, and those records are joined with `|`, in
any grouping. Until then a number that came as text keeps its spelling, so that 1.10 is still 1.10
if a later part makes the column text.
"""

from collections.abc import Collection
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dnmf._metadata import numbers
from dnmf._metadata.numbers import POINT_OR_THOUSANDS
from dnmf._types import Json

# The kinds of value are these, and the names of NumPy's types.
TEXT = "text"
DATE = "date"  # a day or a moment, held as ISO 8601 text, since AnnData has no such type
WIDE = "wide"  # marks an integer that has more digits than a float holds
CLASH = "clash"  # marks a float spelled 1.234, which would mean 1234 under a decimal comma
CATEGORY = "category"  # not a kind of value: a manifest's name for a column with categories
STRING = pa.large_string()


@dataclass(frozen=True)
class ColumnType:
    """What is known of some rows of a column."""

    kinds: frozenset[str] = frozenset()
    kinds_with_comma: frozenset[str] = frozenset()  # if cells are read with a decimal comma
    likely_marks: frozenset[str] = frozenset()  # the decimal marks that the cells' files suggest
    categories: tuple[Any, ...] | None = None
    is_ordered: bool = False

    @classmethod
    def of(cls, *kinds: str) -> Self:
        return cls(frozenset(kinds), frozenset(kinds))

    def __or__(self, later: "ColumnType") -> "ColumnType":
        is_ordered = self.is_ordered or later.is_ordered
        return ColumnType(
            self.kinds | later.kinds,
            self.kinds_with_comma | later.kinds_with_comma,
            self.likely_marks | later.likely_marks,
            _joined_categories(self.categories, later.categories, is_ordered),
            is_ordered,
        )

    def _holding(self, mark: str) -> str:
        return _common_kind(self.kinds if mark == "." else self.kinds_with_comma)

    @cached_property
    def decimal_mark(self) -> str:
        """The decimal mark under which all cells are numbers.

        If both marks do, the files decide.
        """
        likely, other = ",." if self.likely_marks == {","} else ".,"
        is_other = self._holding(likely) == TEXT and self._holding(other) != TEXT
        return other if is_other else likely

    @property
    def has_doubtful_mark(self) -> bool:
        """Whether the decimal mark rests only on unclear cells, such as 1,234, or 1,2 as a list.

        The cell 1.234 raises no doubt in a file that otherwise has decimal points.
        """
        if self.is_text or not self.likely_marks:
            return False
        with_point, with_comma = map(self._holding, numbers.MARKS)
        if self.decimal_mark == ",":
            return with_point != TEXT or "," not in self.likely_marks
        return with_comma.startswith("float")

    @cached_property
    def kind(self) -> str:
        """The kind that holds all the values."""
        is_clash = self.decimal_mark == "," and CLASH in self.kinds
        return TEXT if is_clash else self._holding(self.decimal_mark)

    @property
    def is_text(self) -> bool:
        return self.kind in (TEXT, DATE)

    @property
    def arrow_type(self) -> pa.DataType:
        return STRING if self.is_text else pa.from_numpy_dtype(np.dtype(self.kind))

    def cast(self, part: pa.Array) -> pa.Array:
        """Any part of the column, in the type of the whole."""
        if self.is_text:
            return spelled(part)
        if part.type != STRING:
            return part.cast(self.arrow_type, safe=False)
        part = numbers.only_where(pc.invert(numbers.is_blank(part)), part)
        if self.kind == "bool":
            return part.cast(self.arrow_type)
        plain = numbers.in_plain_spelling(part, self.decimal_mark)
        if self.decimal_mark == ",":  # floats from typed sources are still spelled with a point
            plain = pc.if_else(numbers.matches(part, numbers.number_pattern(",")), plain, part)
        return plain.cast(self.arrow_type)

    def to_json(self) -> Json:
        """This type as JSON.

        Its categories are left out, since a store holds them as AnnData does.
        """
        names = "kinds", "kinds_with_comma", "likely_marks"
        return {name: sorted(getattr(self, name)) for name in names}

    @classmethod
    def from_json(cls, about: Json) -> Self:
        sets: Json = {name: frozenset(values) for name, values in about.items()}
        return cls(**sets)


def of_spellings(texts: pa.Array, *kinds: str) -> ColumnType:
    """The type of a column that holds typed values of these kinds as their spellings."""
    has_clash = "float64" in kinds and pc.any(numbers.matches(texts, POINT_OR_THOUSANDS)).as_py()
    return ColumnType.of(*kinds, *[CLASH] * bool(has_clash))


def spelled(part: pa.Array) -> pa.Array:
    """Values as text, as Python writes them."""
    if pa.types.is_boolean(part.type):
        return pc.if_else(part, "True", "False").cast(STRING)
    if not pa.types.is_floating(part.type):
        return part.cast(STRING)
    floats = part.to_numpy(zero_copy_only=False)
    return pa.array([None if value != value else str(value) for value in floats], STRING)


def _common_kind(kinds: Collection[str]) -> str:
    plain = {kind for kind in kinds if kind not in (WIDE, CLASH)}
    if not plain or (len(plain) > 1 and plain & {TEXT, DATE, "bool"}):
        return TEXT
    common = plain.pop() if len(plain) == 1 else np.result_type(*plain).name
    return TEXT if WIDE in kinds and common.startswith("float") else common


def _joined_categories(
    earlier: tuple | None, later: tuple | None, is_ordered: bool
) -> tuple | None:
    """The categories of both types.

    If they are ordered, a new category goes before the known category that follows it.
    """
    if earlier is None or later is None or earlier == later:
        return later if earlier is None else earlier
    if not is_ordered:
        return tuple(dict.fromkeys(earlier + later))
    new_before: dict[Any, list[Any]] = {category: [] for category in earlier}
    waiting: list[Any] = []
    for category in later:
        if category in new_before:
            new_before[category] += waiting
            waiting = []
        else:
            waiting.append(category)
    return (*(each for known, new in new_before.items() for each in (*new, known)), *waiting)
