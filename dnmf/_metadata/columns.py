"""Some rows of a column, from Python's values, a file's cells, Arrow or pandas."""

import json
import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from datetime import date
from decimal import Decimal
from numbers import Integral, Real
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dnmf._metadata import iso_text, numbers
from dnmf._metadata.column_types import DATE, STRING, TEXT, WIDE, ColumnType, of_spellings

_DIGITS_OF_A_FLOAT = 15
_EXACT_IN_A_FLOAT = 2**53
_PERIOD = "pandas.period"
_PLAIN_TYPES = {str: STRING, bool: pa.bool_(), int: pa.int64(), float: pa.float64()}


class SpelledFloat(float):
    """A number of JSON that knows how it was written."""

    def __init__(self, text: str) -> None:
        self.text = text


@dataclass(frozen=True)
class Column:
    """Booleans, numbers or text. The text may spell values of another kind, as `type` tells."""

    values: pa.Array
    type: ColumnType

    def __len__(self) -> int:
        return len(self.values)

    @property
    def typed(self) -> pa.Array:
        """The values, if these rows are the whole column."""
        return self.type.cast(self.values)


Columns = dict[str, Column]  # of the same rows


def of_values(values: Sequence[Any]) -> Column:
    """A column of any Python objects. None, NaN and their likes in pandas are missing."""
    classes = set(map(type, values)) - {type(None)}
    if len(classes) == 1 and (plain := _PLAIN_TYPES.get(classes.pop())):
        with suppress(OverflowError, UnicodeEncodeError):
            return of_arrow(pa.array(values, plain, from_pandas=True))
    described = list(map(_described, values))
    kinds = {kind for own, _ in described for kind in own}
    texts = pa.array([text for _, text in described], STRING)
    return Column(texts, of_spellings(texts, *kinds))


def _described(value: Any) -> tuple[tuple[str, ...], str | None]:
    """A value's kinds, and its spelling."""
    if _is_missing(value):
        return (), None
    if isinstance(value, SpelledFloat):
        return ("float64",), value.text
    if isinstance(value, bool | np.bool_):
        return ("bool",), str(value)
    if isinstance(value, Integral) and not isinstance(value, np.timedelta64):
        return _kinds_of_integer(int(value)), format(Decimal(int(value)), "f")
    if isinstance(value, Decimal) and value.is_finite():
        return _kinds_of_decimal(value), format(value, "f")
    if isinstance(value, Real | Decimal) and not isinstance(value, np.timedelta64):
        return ("float64",), str(value if isinstance(value, np.floating) else float(value))
    if type(value).__name__ == "Period":
        return (DATE,), iso_text.of_periods(pa.array([value.ordinal]), value.freqstr)[0].as_py()
    return (DATE if isinstance(value, date | np.datetime64) else TEXT,), as_text(value)


def _is_missing(value: Any) -> bool:
    if isinstance(value, float | np.floating | Decimal):
        return math.isnan(value)
    if isinstance(value, np.datetime64 | np.timedelta64):
        return bool(np.isnat(value))
    return value is None or type(value).__name__ in ("NaTType", "NAType")


def _kinds_of_integer(value: int) -> tuple[str, ...]:
    if not -(2**63) <= value < 2**63:
        return (TEXT,)
    return ("int64", WIDE) if abs(value) > _EXACT_IN_A_FLOAT else ("int64",)


def _kinds_of_decimal(value: Decimal) -> tuple[str, ...]:
    """A decimal stays text if neither an integer nor a float would keep its digits."""
    _, digits, exponent = value.as_tuple()
    if int(exponent) >= 0:
        return _kinds_of_integer(int(value))
    significant = "".join(map(str, digits)).rstrip("0")
    return ("float64" if len(significant) <= _DIGITS_OF_A_FLOAT else TEXT,)


def as_text(value: Any) -> str:
    if isinstance(value, bytes):
        return value.decode(errors="backslashreplace")
    if hasattr(value, "isoformat"):
        return value.isoformat()
    if isinstance(value, np.ndarray):
        value = value.tolist()
    if isinstance(value, list | tuple | dict):
        value = json.dumps(value, ensure_ascii=False, default=as_text)
    return str(value).encode(errors="backslashreplace").decode()


def of_json_numbers(spellings: pa.Array) -> Column | None:
    """Integers, or floats that keep their spelling. None if some integer is too wide for that."""
    with suppress(pa.ArrowInvalid):
        return of_arrow(spellings.cast(pa.int64()))
    if pc.any(numbers.matches(spellings, f"-?[0-9]{{{_DIGITS_OF_A_FLOAT + 1},}}")).as_py():
        return None
    return Column(spellings, of_spellings(spellings, "float64"))


def of_cells(cells: Sequence[str], likely_mark: str = ".", is_certain: bool = False) -> Column:
    """A column from the cells of an untyped file, which suggests the decimal `likely_mark`."""
    texts = pa.array([cell or None for cell in cells], STRING)
    distinct = pc.unique(texts).drop_null()
    if len(distinct) and pc.all(numbers.matches(distinct, numbers.PLAIN_INTEGER)).as_py():
        return of_arrow(texts.cast(pa.int64()))
    distinct = distinct.filter(pc.invert(numbers.is_blank(distinct)))
    if pc.all(numbers.matches(distinct, numbers.CODE)).as_py() and likely_mark == ".":
        return Column(texts, ColumnType.of(TEXT))
    has_marks = pc.any(pc.match_substring_regex(distinct, "[.,]")).as_py()
    with_point, with_comma = (
        frozenset([TEXT])
        if has_marks and is_certain and mark != likely_mark
        else _kinds_of_cells(distinct, mark)
        for mark in numbers.MARKS
    )
    likely_marks = frozenset(likely_mark if has_marks else "")
    return Column(texts, ColumnType(with_point, with_comma, likely_marks))


def _kinds_of_cells(cells: pa.Array, mark: str) -> frozenset[str]:
    patterns = {
        "int64": numbers.integer_pattern(mark),
        "float64": numbers.fraction_pattern(mark),
        "bool": "(?i)true|false",
    }
    kinds = set()
    for kind, pattern in patterns.items():
        is_of_kind = numbers.matches(cells, pattern)
        if len(found := cells.filter(is_of_kind)):
            kinds.add(kind)
            cells = cells.filter(pc.invert(is_of_kind))
            if kind == "int64" and _is_wide(numbers.in_plain_spelling(found, mark).cast("int64")):
                kinds.add(WIDE)
    return frozenset([TEXT] if len(cells) else kinds)


def _is_wide(integers: pa.Array) -> bool:
    ends = pc.min_max(integers).as_py().values()
    return any(abs(end or 0) > _EXACT_IN_A_FLOAT for end in ends)


def of_arrow(array: pa.Array, field: pa.Field | None = None) -> Column:
    """A column of any Arrow type. Its `field` may name an extension type that is not installed."""
    if frequency := _frequency_of_periods(array, field):
        ordinals = getattr(array, "storage", array)
        return _of_text(iso_text.of_periods(ordinals, frequency), DATE)
    kind = array.type
    if pa.types.is_dictionary(kind):
        return _of_codes(of_arrow(array.dictionary), array.indices, kind.ordered)
    if pa.types.is_integer(kind):
        name = np.dtype(kind.to_pandas_dtype()).name
        return Column(array, ColumnType.of(name, *[WIDE] * _is_wide(array)))
    if pa.types.is_floating(kind):
        floats = pa.array(array.to_numpy(zero_copy_only=False), from_pandas=True)  # NaN is missing
        floats = floats.cast(pa.float32()) if pa.types.is_float16(kind) else floats
        return Column(floats, ColumnType.of(np.dtype(floats.type.to_pandas_dtype()).name))
    if pa.types.is_boolean(kind):
        return Column(array, ColumnType.of("bool"))
    if pa.types.is_timestamp(kind):
        return _of_text(iso_text.of_timestamps(array), DATE)
    if pa.types.is_date(kind):
        return _of_text(iso_text.of_dates(array), DATE)
    if kind in (pa.string(), STRING, pa.string_view()):
        with suppress(pa.ArrowInvalid):
            array.validate(full=True)
            return _of_text(array.cast(STRING), TEXT)
        array = array.cast(pa.large_binary())
    return of_values(python_values(array))


def python_values(array: pa.Array) -> list[Any]:
    """Arrow's values as Python's. Times that Python cannot hold become text."""
    with suppress(ValueError, OverflowError):
        return array.to_pylist()
    if pa.types.is_timestamp(array.type) or pa.types.is_date(array.type):
        return of_arrow(array).values.to_pylist()
    return array.cast(with_leaves(array.type, _temporal_as_text)).to_pylist()


def _temporal_as_text(kind: pa.DataType) -> pa.DataType:
    return STRING if pa.types.is_temporal(kind) else kind


def with_leaves(kind: pa.DataType, change: Any) -> pa.DataType:
    """A nested type, with each of its innermost types changed."""
    if pa.types.is_struct(kind):
        return pa.struct([each.with_type(with_leaves(each.type, change)) for each in kind])
    if pa.types.is_list(kind) or pa.types.is_large_list(kind):
        listed = pa.list_ if pa.types.is_list(kind) else pa.large_list
        return listed(kind.value_field.with_type(with_leaves(kind.value_type, change)))
    if pa.types.is_fixed_size_list(kind):
        inner = kind.value_field.with_type(with_leaves(kind.value_type, change))
        return pa.list_(inner, kind.list_size)
    if pa.types.is_dictionary(kind):
        return pa.dictionary(kind.index_type, change(kind.value_type), kind.ordered)
    return change(kind)


def _frequency_of_periods(array: pa.Array, field: pa.Field | None) -> str | None:
    if getattr(array.type, "extension_name", None) == _PERIOD:
        return array.type.freq
    about = (field is not None and field.metadata) or {}
    if about.get(b"ARROW:extension:name") == _PERIOD.encode():
        return json.loads(about[b"ARROW:extension:metadata"])["freq"]
    return None


def _of_text(texts: pa.Array, kind: str) -> Column:
    """A column of text.

    If all values are missing it has no type, since other parts may be numbers.
    """
    return Column(texts, ColumnType.of(kind) if texts.null_count < len(texts) else ColumnType())


def _of_codes(categories: Column, codes: pa.Array, is_ordered: bool) -> Column:
    known = categories.typed
    column_type = replace(
        categories.type, categories=tuple(known.drop_null().to_pylist()), is_ordered=is_ordered
    )
    return Column(categories.values.take(codes), column_type)


def of_array(values: Any) -> Column:
    """A column of a NumPy array, or of a pandas series or index."""
    if str(values.dtype) == "category":
        own = values.array
        codes = pa.array(own.codes, mask=own.codes < 0)
        return _of_codes(of_array(own.categories), codes, bool(own.ordered))
    if values.dtype != object and not str(values.dtype).startswith("interval"):
        with suppress(pa.ArrowException, TypeError, ValueError):
            array = pa.array(getattr(values, "array", values))
            return of_arrow(array.combine_chunks() if hasattr(array, "chunks") else array)
    return of_values(list(values) if values.dtype.kind in "mM" else values.tolist())
