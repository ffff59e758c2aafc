"""Arrow's dates and times, and the periods of pandas, as ISO 8601 text."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dnmf._metadata.column_types import STRING
from dnmf._metadata.numbers import only_where
from dnmf._metadata.zones import DAY, FIRST_SECOND, LAST_SECOND, offsets_at

_IN_A_SECOND = {"s": 1, "ms": 10**3, "us": 10**6, "ns": 10**9}
_MONTHS = ["JAN", "FEB", "MAR", "APR", "MAY", "JUN", "JUL", "AUG", "SEP", "OCT", "NOV", "DEC"]
_WEEKDAYS = ["SUN", "MON", "TUE", "WED", "THU", "FRI", "SAT"]
_OLDER_UNITS = {"A": "Y", "H": "h", "T": "min", "S": "s", "L": "ms", "U": "us", "N": "ns"}


def of_dates(dates: pa.Array) -> pa.Array:
    days = dates.cast(pa.date32(), safe=False).cast(pa.int32())
    return _within(days, FIRST_SECOND // DAY, LAST_SECOND // DAY).cast(pa.date32()).cast(STRING)


def of_timestamps(times: pa.Array) -> pa.Array:
    """The text that Python's `isoformat` gives, with the offset if the times have a zone."""
    zone = times.type.tz
    in_a_second = _IN_A_SECOND[times.type.unit]
    seconds, rest = np.divmod(times.cast(pa.int64()).fill_null(0).to_numpy(), in_a_second)
    nanoseconds = rest * (10**9 // in_a_second)
    margin = DAY if zone else 0  # for the offset
    seconds = np.clip(seconds, FIRST_SECOND + margin, LAST_SECOND - margin)
    is_missing = times.is_null().to_numpy(zero_copy_only=False)
    offsets = offsets_at(seconds, pa.lib.string_to_tzinfo(zone)) if zone else 0
    local = pa.array(seconds + offsets, pa.timestamp("s"), mask=is_missing)

    parts = [pc.binary_replace_slice(local.cast(STRING), 10, 11, "T")]
    if nanoseconds.any():
        digits = pc.binary_replace_slice(pa.array(10**9 + nanoseconds).cast(STRING), 0, 1, ".")
        parts.append(pc.replace_substring_regex(digits, r"^\.0{9}$|(\.[0-9]{6})000$", r"\1"))
    if zone:
        distinct, places = np.unique(offsets, return_inverse=True)
        parts.append(pa.array(map(_offset, distinct.tolist()), STRING).take(places))
    return pc.binary_join_element_wise(*parts, pa.scalar("", STRING))


def _offset(seconds: int) -> str:
    minutes, rest = divmod(abs(seconds), 60)
    text = f"{'-' if seconds < 0 else '+'}{minutes // 60:02d}:{minutes % 60:02d}"
    return f"{text}:{rest:02d}" if rest else text


def _within(values: pa.Array, least: int, most: int) -> pa.Array:
    """The dates, limited to the year 9999. Databases write `infinity` as their largest date."""
    least, most = (pa.scalar(each, values.type) for each in (least, most))
    raised = pc.max_element_wise(values, least, skip_nulls=False)
    return pc.min_element_wise(raised, most, skip_nulls=False)


def of_periods(ordinals: pa.Array, frequency: str) -> pa.Array:
    """Periods, which pandas counts from 1970, as 2020, 2020Q1 or 2020-01, or as their beginning."""
    counts = ordinals.fill_null(0).to_numpy()
    unit, _, end = frequency.lstrip("0123456789").partition("-")
    unit = _OLDER_UNITS.get(unit, unit)
    if unit == "Q" and end in ("", "DEC"):
        texts = np.array([f"{1970 + count // 4}Q{1 + count % 4}" for count in counts.tolist()], str)
    else:
        texts = np.datetime_as_string(_beginnings(counts, unit, end))
    return only_where(ordinals.is_valid(), pa.array(texts.tolist(), STRING))


def _beginnings(counts: np.ndarray, unit: str, end: str) -> np.ndarray:
    """The periods' first days. `end` is a fiscal year's last month, or a week's last day."""
    if unit in ("Y", "Q") and end not in ("", "DEC"):
        months = counts * (12 if unit == "Y" else 3) + _MONTHS.index(end) - 11
        return months.astype("datetime64[M]")
    if unit == "W":
        return (7 * counts - 10 + _WEEKDAYS.index(end or "SUN")).astype("datetime64[D]")
    if unit == "B":  # working days, of which the first was a Thursday
        weeks, days = np.divmod(counts + 3, 5)
        return (7 * weeks + days - 3).astype("datetime64[D]")
    beginnings = counts.astype(f"datetime64[{'m' if unit == 'min' else unit}]")
    return beginnings.astype("datetime64[s]") if unit in ("h", "min") else beginnings
