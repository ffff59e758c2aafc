"""From masks, names and positions to the positions of those lines."""

from collections.abc import Set
from dataclasses import replace
from itertools import chain
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dnmf._errors import InputError, warn
from dnmf._inputs.objects import is_instance
from dnmf._matrix.alignment import LabelledAxis, align, as_keys, positions_of
from dnmf._store.arrays import as_names
from dnmf._store.labels import axis_of, is_numbered
from dnmf._store.lazy import in_memory
from dnmf._store.names import name_parts


def positions(given: Any, axis: LabelledAxis, argument: str) -> NDArray:
    """The positions of the lines that the `argument` picks, in its order."""
    if isinstance(given, slice):
        given = _range_of(given, axis, argument)
    keys = as_keys(sorted(given) if isinstance(given, Set) else _values_of(given))
    if keys.ndim != 1:
        raise InputError(
            f"{argument} must be a mask, or a list of names or positions, but has the shape "
            f"{keys.shape}."
        )
    if keys.dtype == object and keys.size and _is_mask(keys, argument):
        keys = keys.astype(bool)
    if keys.dtype == bool:
        numbers = np.flatnonzero(_in_order_of(axis, keys, given, argument))
    elif keys.dtype.kind in "iu" or not keys.size:
        numbers = positions_of(keys, axis, "position")
        _warn_if_they_may_be_labels(keys, numbers, axis, argument)
    else:
        numbers = _positions_of_names(as_names(keys), axis, argument)
    if not len(numbers):
        raise InputError(f"{argument} selects no {axis.kind}, so the matrix would be empty.")
    if len(unique := np.unique(numbers)) < len(numbers):
        twice = unique[np.argmax(np.bincount(np.searchsorted(unique, numbers)))]
        raise InputError(
            f"{argument} has {axis.kind} {twice} more than once. Give each one once, or a mask of "
            "booleans."
        )
    return numbers


def _range_of(given: slice, axis: LabelledAxis, argument: str) -> NDArray:
    try:
        return np.arange(axis.length)[given]
    except TypeError:
        raise InputError(f"A slice of {argument} must be of positions, not {given}.") from None


def _values_of(given: Any) -> Any:
    if isinstance(given, str):
        return [given]
    is_array = hasattr(given, "__array__") or not hasattr(given, "__iter__")
    values = given if is_array else list(given)
    if isinstance(values, list) and values and isinstance(values[0], tuple):  # of a MultiIndex
        return as_names(values)
    return values


def _is_mask(keys: NDArray, argument: str) -> bool:
    are_booleans = [isinstance(key, bool | np.bool_) for key in keys]
    if any(are_booleans) and not all(are_booleans):
        raise InputError(f"The mask given as {argument} has missing values. Fill them in.")
    return are_booleans[0]


def _in_order_of(axis: LabelledAxis, mask: NDArray, given: Any, argument: str) -> NDArray:
    """A mask with an entry for each line. A labelled one is matched by its labels."""
    index = None
    if is_instance(given, "pandas", "Series"):
        index = given.index
    elif is_instance(given, "xarray", "DataArray"):
        index = given.indexes.get(given.dims[0])
    names, labels = axis_of(index)
    if len(mask) != axis.length and (names is None or axis.names is None):
        raise InputError(
            f"The mask given as {argument} has {len(mask):,} entries, and V has {axis.length:,} "
            f"{axis.kind}s. Give it one for each."
        )
    own = LabelledAxis(f"the mask given as {argument}", axis.kind, len(mask), names)
    order = align(axis, replace(own, is_numbered=is_numbered(labels)), needs_all=True)
    return mask if order is None else mask[order]


def _positions_of_names(names: NDArray, axis: LabelledAxis, argument: str) -> NDArray:
    """The positions of the lines with these names.

    A name that several lines have picks them all.
    """
    if axis.names is None:
        raise InputError(
            f"{argument} has names, such as {names[0]!r}, and V has no {axis.kind} names. "
            "Give integer positions or a mask."
        )
    rank_of = {name: rank for rank, name in enumerate(dict.fromkeys(names))}
    known = chain.from_iterable(name_parts(axis.names))
    ranks = np.fromiter((rank_of.get(name, -1) for name in known), np.int64, axis.length)
    numbers = np.flatnonzero(ranks >= 0)
    found = set(ranks[numbers].tolist())
    if unknown := [name for name, rank in rank_of.items() if rank not in found]:
        (example,) = in_memory(axis.names[:1])
        more = f", nor {len(unknown) - 1:,} more of {argument}" * (len(unknown) > 1)
        raise InputError(
            f"V has no {axis.kind} named {unknown[0]!r}{more}. Its names are like {example!r}. "
            f"Leave unknown names out of {argument}."
        )
    return numbers[np.argsort(ranks[numbers], kind="stable")]


def _warn_if_they_may_be_labels(
    keys: NDArray, numbers: NDArray, axis: LabelledAxis, argument: str
) -> None:
    if axis.names is None or not keys.size:
        return
    there = in_memory(axis.names[numbers[:100]])
    are_numbers = all(name.removeprefix("-").isdecimal() for name in there)
    if are_numbers and (there != as_names(numbers[:100])).any():
        warn(
            f"The integers in {argument} are taken as positions, though V's {axis.kind}s are "
            "labelled with other numbers. Give labels as text, or give a mask."
        )
