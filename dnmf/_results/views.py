"""A result whose components are groups of another's: a level of a tree, or the topics as shown.

A view is an ordinary `Factorization`, so no reader of results knows of edits or of trees. Its W is
made as it is read, and a group's share of a row is the sum of its members' shares.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from numbers import Integral
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from dnmf._errors import InputError
from dnmf._matrix.factors import Transposed, sizes_of, slabs
from dnmf._results.presentation import Level, Presentation
from dnmf._results.record import SMALL_H_BYTES, Factorization
from dnmf._store.lazy import LazyArray, part_of
from dnmf._types import Array, Json

Groups = dict[int, list[int]]  # the places of some components, by the id that they are shown under
_OF_A_LEVEL = "changes", "relative_error", "objective", "settings"


def groups_of(topics: Sequence[int | None]) -> Groups:
    """The components by their topics, in the order of each topic's first. None is no topic."""
    groups: Groups = {}
    for place, topic in enumerate(topics):
        if topic is not None:
            groups.setdefault(topic, []).append(place)
    return groups


def shown(result: Factorization) -> Factorization:
    """The topics as people see them: merged ones as one, and without the hidden ones.

    The weight of a parent or a merged topic is then the sum of its members' weights.
    """
    whole = result.ungrouped or result
    if whole is result and not whole.presentation.edits.regroups:
        return result
    depth = len(result.presentation.levels)
    paths = whole.presentation.paths(whole.ids.tolist())
    groups = groups_of([path[depth] if path else None for path in paths])
    firsts = [paths[places[0]] or [] for places in groups.values()]
    levels = tuple(Level([path[k] for path in firsts]) for k in range(depth))
    return replace(
        _grouped(whole, groups),
        presentation=replace(whole.presentation, levels=levels),
        **{name: getattr(result, name) for name in _OF_A_LEVEL},
    )


def shown_for_each(result: Factorization) -> Factorization:
    """For each of the result's ids, the topic that it is shown as. A hidden one is itself."""
    whole = result.ungrouped or result
    presentation = whole.presentation
    if not presentation.edits.regroups:
        return result
    depth = len(result.presentation.levels)
    ids = whole.ids.tolist()
    as_shown = groups_of([path[depth] if path else None for path in presentation.paths(ids)])
    as_fitted = groups_of(presentation.generations(ids)[depth])
    groups = {
        number: as_shown.get(presentation.edits.group_of(number)[0], places)
        for number, places in as_fitted.items()
    }
    return _grouped(whole, groups)


def told_of_each(result: Factorization, tell: Callable[[Factorization], list[Any]]) -> list[Any]:
    """For each of the result's ids, what `tell` gives for the topic that it is shown as.

    A topic's distinctive terms depend on the other topics, so those must be the shown ones.
    """
    each = shown_for_each(result)
    if each is result:
        return tell(result)
    topics = shown(result)
    by_id = dict(zip(topics.ids.tolist(), tell(topics), strict=True))
    heads = (topics.presentation.edits.group_of(number)[0] for number in result.ids.tolist())
    return [by_id.get(head, own) for head, own in zip(heads, tell(each), strict=True)]


def at_level(result: Factorization, k: Any) -> Factorization:
    """The topics at one level of a tree, from 0 at the top. Negative ones count from the leaves."""
    whole = result.ungrouped or result
    levels = whole.presentation.levels
    count = len(levels) + 1
    if isinstance(k, bool) or not isinstance(k, Integral) or not -count <= int(k) < count:
        if not levels:
            raise InputError(f"This result has only level 0, not {k!r}. hierarchy makes a tree.")
        raise InputError(f"This tree has the levels 0 to {count - 1}, not {k!r}.")
    k = int(k) % count
    if k == len(levels):
        return whole
    level = levels[k]
    groups = groups_of(level.ancestors)
    above = tuple(_of_groups(each, groups) for each in levels[:k])
    presentation = Presentation(above, whole.presentation.seeds)
    edits = whole.presentation.edits.among(presentation.live(list(groups)))
    view = _grouped(whole, groups)
    return replace(
        view,
        H=np.asarray(view.H),
        weights=view.weights if level.weights is None else np.array(level.weights),
        relative_error=math.nan if level.relative_error is None else level.relative_error,
        objective=math.nan if level.objective is None else level.objective,
        settings=whole.settings | {"r": len(groups)},
        presentation=replace(presentation, edits=edits, lost=whole.presentation.lost),
        changes=level.changes,
    )


def unsplit(result: Factorization) -> Factorization:
    """The result with the parts of each split topic as one again, under that topic's id."""
    presentation = result.presentation
    if not presentation.parts:
        return result
    groups = groups_of(list(map(presentation.source_of, result.ids.tolist())))
    levels = tuple(_of_groups(level, groups) for level in presentation.levels)
    joined = replace(presentation, levels=levels, parts={})
    return replace(_grouped(result, groups), presentation=joined, ungrouped=None)


def _of_groups(level: Level, groups: Groups) -> Level:
    return replace(level, ancestors=[level.ancestors[places[0]] for places in groups.values()])


def mixing(
    H: Array, weights: NDArray, groups: Groups, settings: Json
) -> tuple[sp.csr_array, Array]:
    """The matrix that takes W to its groups, and the groups' H.

    A group's row of H is the mean of its members' directions. Each counts by its squared weight,
    which is about the number of its documents. A group of one is just its member.
    """
    sizes = sizes_of(H, settings)
    members = np.concatenate(list(groups.values()))
    owners = np.repeat(np.arange(len(groups)), list(map(len, groups.values())))
    counts = np.square(weights[members]) + np.finfo(float).tiny
    counts /= np.bincount(owners, counts)[owners]
    own = sizes[members]

    def matrix(values: NDArray) -> sp.csr_array:
        return sp.csr_array((values.astype(H.dtype), (members, owners)), (len(sizes), len(groups)))

    mean_sizes = np.bincount(owners, counts * own)[owners]
    grouped: Array = Transposed(_Mixed(H.T, matrix(counts * _ratios(mean_sizes, own))))
    if math.prod(grouped.shape) * H.dtype.itemsize < SMALL_H_BYTES:
        grouped = np.asarray(grouped)
    return matrix(_ratios(own, sizes_of(grouped, settings)[owners])), grouped


def _ratios(numerators: NDArray, denominators: NDArray) -> NDArray:
    return numerators / np.where(denominators > 0, denominators, 1)


def rows_at_level(W: Array, level: Factorization) -> Array:
    """A W for the leaves of a tree, as a W for this level of it."""
    tree = level.ungrouped
    assert tree
    groups = groups_of(tree.presentation.levels[len(level.presentation.levels)].ancestors)
    return _Mixed(W, mixing(tree.H, tree.weights, groups, tree.settings)[0])


def _grouped(result: Factorization, groups: Groups) -> Factorization:
    to_groups, H = mixing(result.H, result.weights, groups, result.settings)
    stability = result.stability
    if stability is not None:
        stability = np.array([stability[places].min() for places in groups.values()])
    return replace(
        result,
        W=_Mixed(result.W, to_groups),
        H=H,
        weights=np.array([result.weights[places].sum() for places in groups.values()]),
        own_ids=tuple(groups),
        next_id=result.lowest_free_id,
        stability=stability,
        stationarity=None,
        cosines=None,
        ungrouped=result,
    )


class _Mixed(LazyArray):
    """The rows of an array, times a small matrix."""

    def __init__(self, X: Array, M: sp.csr_array) -> None:
        self._X = X
        self._M = M
        self.shape = len(X), M.shape[1]
        self.dtype = X.dtype

    @property
    def stores(self) -> Any:
        return getattr(self._X, "stores", None)

    @property
    def is_small(self) -> bool:
        return isinstance(self._X, np.ndarray) or math.prod(self.shape) < SMALL_H_BYTES // 4

    def part(self, first: int, stop: int) -> LazyArray:
        return _Mixed(part_of(self._X, first, stop), self._M)

    def parts(self, first: int, stop: int) -> Iterator[NDArray]:
        return (np.ascontiguousarray(rows @ self._M) for _, rows in slabs(self._X, first, stop))
