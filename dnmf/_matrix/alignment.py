"""Matching the rows or columns of two things by their labels."""

import hashlib
import logging
import sys
from collections import Counter
from collections.abc import Iterable, Iterator
from contextlib import closing
from dataclasses import dataclass, replace
from itertools import chain
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from dnmf._errors import InputError, warn
from dnmf._store.arrays import as_names
from dnmf._store.crew import Crew
from dnmf._store.lazy import LINES_IN_A_PART, in_memory, part_of
from dnmf._store.names import name_parts
from dnmf._types import Array, Names
from dnmf._workers.maps import Here

log = logging.getLogger("dnmf")

_DIGEST_BYTES = 16  # of a name; no two of a billion billion are likely to have the same


@dataclass(frozen=True)
class LabelledAxis:
    """The rows or the columns of one matrix, as far as matching them needs."""

    owner: str  # as a message calls the matrix, such as "V" or "entry_weights"
    kind: str  # "row" or "column"
    length: int
    names: Names = None
    # Whether the labels are 0, 1, 2, …, as in a frame's default index. Those are not kept as
    # names. None where that is not known.
    is_numbered: bool | None = False


def align(
    wanted: LabelledAxis, given: LabelledAxis, *, needs_all: bool = False, crew: Crew | None = None
) -> NDArray | None:
    """For each line of `wanted`, its position in `given`, or −1 where `given` lacks it.

    None means that the lines correspond one to one as they stand. That is so if they have the
    same labels in the same order, or if one side has no labels.
    """
    wanted_names, given_names = _comparable_names(wanted, given)
    if wanted_names is None or given_names is None:
        _check_lengths(wanted, given)
        return None
    if same_names(wanted_names, given_names, crew):
        return None

    ours, theirs = _numbered_alike(wanted_names, given_names)
    positions = _matched_in_order(ours, theirs)
    is_found = positions >= 0
    if not is_found.any():
        raise InputError(
            f"{wanted.owner} shares no {wanted.kind} name with {given.owner}: it has "
            f"{_name_at(wanted_names, 0)!r}, and {given.owner} has {_name_at(given_names, 0)!r}. "
            "Check that neither is transposed. To match by position, pass an array without names."
        )
    if needs_all and not is_found.all():
        raise InputError(
            f"{given.owner} lacks {np.count_nonzero(~is_found):,} of the {wanted.kind} names of "
            f"{wanted.owner}, such as {_name_at(wanted_names, np.argmin(is_found))!r}. Add them."
        )
    if wanted.kind == "row":
        _check_repeats(replace(wanted, names=wanted_names), given, ours, theirs, positions)
    log.log(
        logging.DEBUG if needs_all else logging.INFO,
        "Matched %d of the %d %ss of %s with those of %s.",
        is_found.sum(),
        wanted.length,
        wanted.kind,
        wanted.owner,
        given.owner,
    )
    return positions


def _name_at(names: Array, position: Any) -> str:
    return in_memory(names[position : position + 1])[0]


def _numbered_alike(ours: Array, theirs: Array) -> list[NDArray]:
    """A number for each name, which equal names share. Only their digests are held."""
    digests = bytearray()
    for part in chain(name_parts(ours), name_parts(theirs)):
        encoded = (name.encode(errors="surrogatepass") for name in part)
        digests += b"".join(hashlib.blake2b(x, digest_size=_DIGEST_BYTES).digest() for x in encoded)
    _, numbers = np.unique(np.frombuffer(digests, f"S{_DIGEST_BYTES}"), return_inverse=True)
    return np.split(numbers, [len(ours)])


def _matched_in_order(ours: NDArray, theirs: NDArray) -> NDArray:
    """Where `theirs` has each of our numbers, or −1. Repeated numbers are paired in their order."""
    our_order, their_order = (np.argsort(each, kind="stable") for each in (ours, theirs))
    wanted, there = ours[our_order], theirs[their_order]
    occurrences = np.arange(len(wanted)) - np.searchsorted(wanted, wanted)
    places = np.searchsorted(there, wanted) + occurrences
    is_found = places < np.searchsorted(there, wanted, side="right")
    positions = np.full(len(ours), -1)
    positions[our_order[is_found]] = their_order[places[is_found]]
    return positions


def _check_repeats(
    wanted: LabelledAxis, given: LabelledAxis, ours: NDArray, theirs: NDArray, positions: NDArray
) -> None:
    """Refuse or warn of repeated ids.

    Rows that share an id can be told apart only by their order.
    """
    assert wanted.names is not None
    size = max(ours.max(), theirs.max()) + 1
    here, there = (np.bincount(each, minlength=size)[ours] for each in (ours, theirs))
    remedy = "Give each row an id of its own, as with vectorize's id_column= (--id-column)."
    if (is_unclear := (there > 0) & (here != there)).any():
        at = np.argmax(is_unclear)
        raise InputError(
            f"The row name {_name_at(wanted.names, at)!r} occurs {here[at]:,} time(s) in "
            f"{wanted.owner} and {there[at]:,} in {given.owner}, so those rows cannot be matched. "
            f"{remedy}"
        )
    if (there > 1).any() and (np.diff(positions[positions >= 0]) < 0).any():
        warn(
            f"Several rows are named {_name_at(wanted.names, np.argmax(there > 1))!r}, and "
            f"{given.owner} has its rows in another order. Rows of one name are matched in the "
            f"order in which they come. {remedy}"
        )


def same_names(ours: Names, theirs: Names, crew: Crew | None = None) -> bool:
    """Whether both have the same names in the same order, or neither has any."""
    if ours is None or theirs is None:
        return ours is theirs
    if len(ours) != len(theirs):
        return False
    workers = crew.for_reading(ours, theirs) if crew else Here()
    spans = workers.spans(len(ours), LINES_IN_A_PART)
    shares = [(part_of(ours, *span), part_of(theirs, *span), *span) for span in spans]
    with closing(workers.map(_are_same, shares, name="compare names")) as answers:
        return all(answers)


def _are_same(share: tuple[Array, Array, int, int]) -> bool:
    ours, theirs, first, stop = share
    unread = name_parts(theirs, first, stop)
    waiting = np.empty(0, object)
    for part in name_parts(ours, first, stop):
        while len(part):
            waiting = waiting if len(waiting) else next(unread)
            count = min(len(part), len(waiting))
            if not np.array_equal(part[:count], waiting[:count]):
                return False
            part, waiting = part[count:], waiting[count:]
    return True


def positions_of(wanted: ArrayLike, axis: LabelledAxis, by: str | None) -> NDArray:
    """The positions that these keys stand for. `by` is as in `Result.predict`."""
    keys = as_keys(wanted)
    if not keys.size:
        return keys.astype(np.int64)
    are_integers = keys.dtype.kind in "iu"
    if axis.names is not None and (by == "label" or (by is None and not are_integers)):
        return _positions_of_labels(keys, axis)
    if not are_integers:
        raise InputError(f"A {axis.kind} must be an integer position or a name, not {keys.dtype}.")

    lowest = 0 if by == "label" else -axis.length
    outside = (keys < lowest) | (keys >= axis.length)
    if outside.any():
        hint = "" if axis.names is None else ' If this is a label, pass by="label".'
        raise InputError(
            f"There is no {axis.kind} {keys[outside][0]}: {axis.owner} has {axis.length}.{hint}"
        )
    positions = keys.astype(np.int64) % axis.length
    if by is None:
        _warn_of_integer_labels(np.unique(positions), axis)
    return positions


def as_keys(wanted: ArrayLike) -> NDArray:
    """An array in which dates and tuples print as they did when they became names."""
    keys = np.asarray(wanted)
    if keys.dtype.kind in "mM" and "pandas" in sys.modules:
        index = sys.modules["pandas"].Index(keys.ravel())
        return np.asarray(index.astype(object)).reshape(keys.shape)
    return keys


def _positions_of_labels(keys: NDArray, axis: LabelledAxis) -> NDArray:
    assert axis.names is not None
    names = as_names(keys.ravel().tolist())
    found: dict[str, list[int]] = {name: [] for name in names}
    for position, name in enumerate(chain.from_iterable(name_parts(axis.names))):
        if name in found:
            found[name].append(position)
    for name, positions in found.items():
        if not positions:
            raise InputError(f"The result has no {axis.kind} named {name!r}.")
    if repeated := [name for name, positions in found.items() if len(positions) > 1]:
        warn(
            f"Several {axis.kind}s are named {repeated[0]!r}, and the last of them is taken. "
            "Give positions to reach the others."
        )
    return np.reshape([found[name][-1] for name in names], keys.shape)


def _warn_of_integer_labels(positions: NDArray, axis: LabelledAxis) -> None:
    if axis.names is None:
        return
    names = in_memory(axis.names[positions])
    if not all(name.removeprefix("-").isdecimal() for name in names):
        return
    for position, name in zip(positions, names, strict=True):
        if name != str(position):
            warn(
                f"Integers are taken as positions, and the {axis.kind} at position {position} has "
                f'the label {name}. Pass by="label" to mean labels, or by="position".'
            )
            return


def _comparable_names(one: LabelledAxis, other: LabelledAxis) -> tuple[Names, Names]:
    if one.names is None and other.names is not None:
        return _numbers_as_names(one, other), other.names
    if other.names is None and one.names is not None:
        return one.names, _numbers_as_names(other, one)
    return one.names, other.names


def _numbers_as_names(unnamed: LabelledAxis, named: LabelledAxis) -> Names:
    """The labels 0, 1, 2, … of `unnamed`, if `named` is labelled with those numbers too."""
    assert named.names is not None
    if unnamed.is_numbered is False or not in_memory(named.names[:1])[0].isdecimal():
        return None
    numbers = as_names(range(unnamed.length))
    shared = len(set(numbers).intersection(chain.from_iterable(name_parts(named.names))))
    if not shared or same_names(numbers, named.names):
        return None
    is_reordered = shared == unnamed.length == named.length
    if unnamed.is_numbered and (is_reordered or unnamed.length != named.length):
        return numbers
    # A default index is often only what wrapping an array in a frame left behind.
    if unnamed.is_numbered or is_reordered:
        warn(
            f"The {named.kind}s of {named.owner} are labelled with numbers that are not their "
            f"positions, and those of {unnamed.owner} have no names. They are matched by position. "
            "To match them by label, name them on both sides."
        )
    return None


def _check_lengths(wanted: LabelledAxis, given: LabelledAxis) -> None:
    if wanted.length != given.length:
        raise InputError(
            f"{wanted.owner} has {wanted.length} {wanted.kind}s and {given.owner} has "
            f"{given.length}. Give them the same {wanted.kind}s, or names on both sides to match "
            "them by."
        )


def with_occurrences(names: Iterable[str]) -> Iterator[tuple[str, int]]:
    """Each name with how often it has occurred, so that a repeated name matches in order."""
    seen: Counter[str] = Counter()
    for name in names:
        seen[name] += 1
        yield name, seen[name]
