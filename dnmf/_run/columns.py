"""An earlier fit's components, laid over the columns of a new matrix."""

import logging
from collections import Counter
from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from dnmf._errors import InputError
from dnmf._matrix.factors import in_memory
from dnmf._matrix.source import Source
from dnmf._types import Array, Names

log = logging.getLogger("dnmf")


def components_for(
    V: Source, H: Array, names: Names, dtype: np.dtype, whose: str = "the result"
) -> NDArray:
    """Hᵀ with a row for each column of V, matched by name if both have names."""
    components = np.ascontiguousarray(np.asarray(H).T, dtype)
    m = V.shape[1]
    if names is None or V.column_names is None:
        if len(components) != m:
            raise InputError(
                f"V has {m} columns and {whose} has {len(components)}. "
                "Give them the same columns, or names on both sides to match them by."
            )
        return components
    old, new = np.asarray(names), np.asarray(V.column_names)
    if np.array_equal(old, new):
        return components
    position = {name: index for index, name in enumerate(_numbered(old))}
    source = np.array([position.get(name, -1) for name in _numbered(new)])
    known = source >= 0
    if not known.any():
        raise InputError(
            f"V shares no column name with {whose}: it has {new[0]!r}, {whose} {old[0]!r}. "
            "Check that V is not transposed."
        )
    log.info("Matched %d of V's %d columns with the %d of %s.", known.sum(), m, len(old), whose)
    return components[source] * known[:, None]


def absent_gram(H: Array, matched: NDArray) -> NDArray:
    """What the result's columns that V lacks add to HHᵀ. Those entries of V count as zero."""
    whole, part = np.asarray(H, np.float64), matched.astype(np.float64)
    return whole @ whole.T - part.T @ part


def _numbered(names: NDArray) -> Iterator[tuple[str, int]]:
    """A repeated name matches by its order of appearance."""
    seen: Counter[str] = Counter()
    for name in names:
        seen[name] += 1
        yield name, seen[name]


def same_names(ours: Names, theirs: Names, step: int = 1 << 20) -> bool:
    if ours is None or theirs is None:
        return ours is theirs
    if len(ours) != len(theirs):
        return False
    parts = (slice(first, first + step) for first in range(0, len(ours), step))
    return all(np.array_equal(in_memory(ours[part]), in_memory(theirs[part])) for part in parts)
