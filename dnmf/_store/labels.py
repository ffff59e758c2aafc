"""What it takes to turn names, which are text, back into the pandas index that they came from."""

import datetime
import decimal
import json
import re
import uuid
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from dnmf._checks import optional
from dnmf._store.arrays import as_names
from dnmf._store.crew import Crew
from dnmf._store.lazy import for_the_user
from dnmf._store.location import Location
from dnmf._store.names import open_names, write_names
from dnmf._types import Json, Names

if TYPE_CHECKING:
    import pandas as pd

_MOST_CATEGORIES = 10_000  # are listed; beyond that, only the categories in use come back
_INTEGER = re.compile("0|-?[1-9][0-9]{0,17}")
_CHECKED = 1000
_NOT_THERE = ["nan", "NaT", "<NA>", "None"]
_OBJECTS: dict[str, Callable[[str], object]] = {
    "date": datetime.date.fromisoformat,
    "time": datetime.time.fromisoformat,
    "datetime": datetime.datetime.fromisoformat,
    "Decimal": decimal.Decimal,
    "UUID": uuid.UUID,
    "bytes": str.encode,
}


@dataclass(frozen=True)
class Labels:
    """The types of one side's names.

    `about` has the index's `levels`, or the `image_shape` of a cube's rows. Where a name does not
    tell its values, as in a MultiIndex, `values` has them as JSON lists.
    """

    about: Json
    values: Names = None

    @classmethod
    def of(cls, index: "pd.Index | None") -> "Labels | None":
        """The labels of a pandas index. None for plain text, and for what would not come back."""
        if index is None or (index.name is None and _is_plain(index)):
            return None
        levels = [index.get_level_values(k) for k in range(index.nlevels)]
        about = {"levels": list(map(_describe, levels)), "multi": hasattr(index, "levels")}
        if freq := getattr(index, "freqstr", None):
            about["freq"] = freq
        values = None
        if about["multi"] or any(map(_needs_values, levels)):
            rows = zip(*levels, strict=True)
            values = as_names(json.dumps(list(map(_to_json, row))) for row in rows)
        labels = cls(about, values)
        head = index[:_CHECKED]
        with suppress(ValueError, TypeError, KeyError, NotImplementedError, OverflowError):
            if labels.index(as_names(head), len(head)).equals(head):
                return labels
        return None

    @classmethod
    def of_integers(cls, names: Sequence[str]) -> "Labels | None":
        """The labels for a text file's ids, if they are all written as integers are. 007 is not."""
        return INTEGERS if names and all(map(_INTEGER.fullmatch, names)) else None

    def index(self, names: Names, count: int, first: int = 0) -> "pd.Index":
        """The pandas index of `count` lines from `first` on, whose names are given."""
        pd = optional("pandas", "tables")
        levels = self.about.get("levels", [{"name": None}])
        titles = [_hashable(level["name"]) for level in levels]
        if names is None:
            return pd.RangeIndex(first, first + count, name=titles[0])
        if "dtype" not in levels[0]:
            return pd.Index(np.asarray(names))
        if self.values is None:
            columns: Sequence[Any] = [np.asarray(names)]
        else:
            rows = map(json.loads, np.asarray(self.values[first : first + count]))
            columns = [_objects(column) for column in zip(*rows, strict=True)]
        parts = list(map(_restore, columns, levels))
        if self.about["multi"]:
            return pd.MultiIndex.from_arrays(parts, names=titles)
        with suppress(ValueError, TypeError, KeyError):
            parts[0] = type(parts[0])(parts[0], freq=self.about["freq"])
        return parts[0].rename(titles[0])

    def write(self, place: Location, dimension: str, crew: Crew) -> Json:
        if self.values is not None:
            workers = crew.for_reading(self.values, writing=place)
            write_names(place, self.values, dimension, workers=workers)
        return {**self.about, "has_values": self.values is not None}

    @classmethod
    def read(cls, stored: Json | None, place: Location) -> "Labels | None":
        if not stored:
            return None
        about = dict(stored)
        return cls(about, open_names(place) if about.pop("has_values") else None)


BothLabels = tuple[Labels | None, Labels | None]  # of the rows and of the columns
Axis = tuple[Names, Labels | None]
UNNAMED: Axis = None, None
NUMBERED = Labels({"numbered": True})  # of a default index
INTEGERS = Labels({"levels": [{"name": None, "dtype": "int64"}], "multi": False})
# Of chosen lines that had no names, and are called by the positions that they had.
POSITIONS = Labels({**INTEGERS.about, "positions": True})


def loaded_axis(names: Names, labels: Labels | None) -> Axis:
    """The same names and labels in memory, unless they are too large for that."""
    if labels and labels.values is not None:
        labels = Labels(labels.about, for_the_user(labels.values))
    return for_the_user(names), labels


def is_count(index: "pd.Index") -> bool:
    return type(index).__name__ == "RangeIndex" and (index.start, index.step) == (0, 1)


def axis_of(index: "pd.Index | None") -> Axis:
    """The names and labels of a pandas index. A default index is only marked as one."""
    if index is None:
        return UNNAMED
    if is_count(index):
        return None, Labels.of(index) or NUMBERED
    return as_names(index), Labels.of(index)


def is_numbered(labels: Labels | None) -> bool:
    """Whether lines without names came from an index 0, 1, 2, …, and not from a bare array."""
    return labels is not None and "image_shape" not in labels.about


def _is_plain(index: "pd.Index") -> bool:
    return is_count(index) or (index.inferred_type == "string" and not index.hasnans)


def _needs_values(level: "pd.Index") -> bool:
    if str(level.dtype) == "category":
        level = level.dtype.categories if not level.hasnans else level.astype(object)
    is_text = level.inferred_type == "string"
    return level.hasnans if is_text else level.dtype == object


def _describe(level: "pd.Index") -> Json:
    about = {"name": _to_json(level.name), "dtype": str(level.dtype)}
    if about["dtype"] == "category":
        known = level.dtype.categories
        about |= {"of": _describe(known), "ordered": bool(level.dtype.ordered)}
        about |= (
            {"categories": list(map(_to_json, known))} if len(known) <= _MOST_CATEGORIES else {}
        )
    elif about["dtype"].startswith("interval"):
        about |= {"of": _describe(level.left), "closed": level.closed}
    elif about["dtype"].startswith("datetime64"):
        zone = getattr(level.tz, "key", level.tz)
        about |= {"unit": level.unit, "zone": zone and str(zone)}
    return about


def _to_json(value: Any) -> Any:
    value = value.item() if isinstance(value, np.number | np.bool_) else value
    if isinstance(value, tuple):
        return list(map(_to_json, value))
    if isinstance(value, str | int) or (isinstance(value, float) and np.isfinite(value)):
        return value
    (text,) = as_names([value])
    kind = type(value).__name__
    return None if text in _NOT_THERE else {kind: text} if kind in _OBJECTS else text


def _hashable(value: Any) -> Any:
    if isinstance(value, dict):
        ((kind, text),) = value.items()
        return _OBJECTS[kind](text)
    return tuple(map(_hashable, value)) if isinstance(value, list) else value


def _objects(values: Sequence[Any]) -> np.ndarray:
    return np.fromiter(map(_hashable, values), object, len(values))


def _restore(values: np.ndarray, about: Json) -> "pd.Index":
    """One level of an index, from names or from what JSON kept."""
    pd = optional("pandas", "tables")
    dtype = about["dtype"]
    index = pd.Index(values, object, tupleize_cols=False)
    if dtype == "category":
        known = about.get("categories") and _restore(_objects(about["categories"]), about["of"])
        is_there = np.asarray(index.notna())
        present = pd.Categorical(_restore(values[is_there], about["of"]), known, about["ordered"])
        codes = np.full(len(values), -1)
        codes[is_there] = present.codes
        return pd.CategoricalIndex(pd.Categorical.from_codes(codes, dtype=present.dtype))
    if dtype == "object" or "str" in dtype:
        if dtype == "str":  # a type of pandas 3, which earlier versions read as objects
            return pd.Index(list(values))
        return index if dtype == "object" else index.astype(dtype)
    index = index.where(~index.isin(_NOT_THERE), None)
    if dtype.startswith("interval"):
        ends = np.array([each[1:-1].split(", ") for each in index], object)
        sides = (_restore(each, about["of"]) for each in ends.T)
        return pd.IntervalIndex.from_arrays(*sides, about["closed"])
    if dtype.startswith("datetime64"):
        times = pd.to_datetime(index, utc=True, format="ISO8601")
        return times.tz_convert(about["zone"]).as_unit(about["unit"])
    if dtype.startswith("bool"):
        index = index.map(lambda each: each in (True, "True"), na_action="ignore")
    return index.astype(dtype)


def pandas_index(names: Names, labels: Labels | None, count: int) -> Any:
    """The index of `count` lines with these names and labels. None stands for a plain count."""
    if labels and labels != NUMBERED:
        return labels.index(names, count)
    return None if names is None else optional("pandas", "tables").Index(np.asarray(names))
