"""Offsets from UTC, by Python's database of zones. Arrow's own is missing on some systems."""

from datetime import UTC, datetime, timedelta, tzinfo

import numpy as np
from numpy.typing import NDArray

DAY = 86_400  # seconds
_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
FIRST_SECOND = (datetime.min.replace(tzinfo=UTC) - _EPOCH).days * DAY
LAST_SECOND = (datetime.max.replace(tzinfo=UTC) - _EPOCH).days * DAY + DAY - 1


def offsets_at(seconds: NDArray, zone: tzinfo) -> NDArray:
    """The zone's offset at each of these seconds since 1970.

    It is looked up at both ends of each day, and for each second only on days when it changes.
    """

    def look_up(some: NDArray) -> NDArray:
        within = np.clip(some, FIRST_SECOND + DAY, LAST_SECOND - DAY).tolist()
        moments = ((_EPOCH + timedelta(seconds=second)).astimezone(zone) for second in within)
        return np.array([each.utcoffset() for each in moments], "timedelta64[s]").astype(np.int64)

    days, places = np.unique(seconds // DAY, return_inverse=True)
    offsets, at_the_end = (look_up(DAY * days + time)[places] for time in (0, DAY - 1))
    changes = offsets != at_the_end
    offsets[changes] = look_up(seconds[changes])
    return offsets


def shifts_at(moments: NDArray, zone: tzinfo) -> NDArray:
    """The same for an array of datetime64, as time that can be added to it."""
    seconds = np.where(np.isnat(moments), 0, moments.astype("datetime64[s]").astype(np.int64))
    return offsets_at(seconds, zone).astype("timedelta64[s]")
