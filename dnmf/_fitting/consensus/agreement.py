"""What the finished starts of a consensus agree on: groups of components, and their medians.

Components are numbered start by start, and all but the medians need only their cosines. Unlike
k-means, a matching gives each group exactly one component of each start. So no group is empty,
and when more than r components recur, the rarest are left out instead of joining another group.
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from numpy.typing import NDArray

from dnmf._factors import Side
from dnmf._fitting.consensus.batches import BatchOfStarts
from dnmf._results.components import match
from dnmf._types import Json
from dnmf._workers.resources import parallel_blas

Slabs = Callable[[], Iterable[NDArray]]  # all components as rows, some columns at a time

_SAME = 0.875  # the cosine at a Euclidean distance of 0.5, which is cNMF's threshold
_LEAST_KEPT = 0.3  # of a group, as cNMF's number of neighbours
_SHARPNESS = 4  # a power of the cosines, so that no good match is given up for two poor ones
_MOST_ROUNDS = 20
_MOST_SHOWN = 600

_SLAB_BYTES = 32 << 20
_LEAST_SLAB_COLUMNS = 64


@dataclass(frozen=True)
class Groups:
    """The components of all starts, matched into groups that have one member from each start."""

    cosines: NDArray
    norms: NDArray
    members: NDArray  # groups × starts, the most typical first
    recurs: NDArray  # the same shape: which members are not left out

    @classmethod
    def of(cls, slabs: Slabs, r: int) -> "Groups":
        """Match each start's components to the groups' centres, until no member moves."""
        cosines, norms = _cosines(slabs)
        by_start = np.arange(len(cosines)).reshape(-1, r)
        to_centres = cosines[:, _modes(cosines, r)]
        members = by_start.T
        for done in range(_MOST_ROUNDS):
            before = members
            members = np.stack([k[match(to_centres[k].T ** _SHARPNESS)] for k in by_start], axis=1)
            nearness = to_centres[members, np.arange(r)[:, None]]
            order = np.argsort(-nearness, axis=1, kind="stable")
            members, nearness = (np.take_along_axis(X, order, 1) for X in (members, nearness))
            recurs = nearness >= _SAME
            recurs[:, : max(int(_LEAST_KEPT * len(by_start)), 1)] = True
            if done and np.array_equal(members, before):
                break
            sums = _sums(cosines, members, recurs)
            squares = np.sum(sums[members, np.arange(r)[:, None]], axis=1, where=recurs)
            to_centres = sums / np.sqrt(np.maximum(squares, 1e-30))
        return cls(cosines, norms, members, recurs)

    def medians(self, slabs: Slabs) -> NDArray:
        """Each group's median, as a column.

        It is the median of unit vectors, brought back to their median length.
        """
        kept = [members[recurs] for members, recurs in zip(self.members, self.recurs, strict=True)]
        scales = [np.median(self.norms[k]) * _inverse(self.norms[k])[:, None] for k in kept]
        return np.concatenate(
            [
                np.stack(
                    [
                        _median(slab[k] * scale.astype(slab.dtype))
                        for k, scale in zip(kept, scales, strict=True)
                    ],
                    axis=1,
                )
                for slab in slabs()
            ]
        )

    def stability(self) -> NDArray:
        """Each group's silhouette by cosine distance, as the mean over all starts.

        A start adds about 1 if it found the component, and 0 if what it found is no nearer to the
        group than to another one. Plain cosines would not do: in dense data all are high.
        """
        own = (self.members, np.arange(len(self.members))[:, None])
        counts = self.recurs.sum(axis=1)
        sums = _sums(self.cosines, self.members, self.recurs)
        others = np.maximum(counts[:, None] - self.recurs, 1)
        within = 1 - (sums[own] - self.recurs * self.cosines.diagonal()[self.members]) / others
        # A group's only kept member can be compared with nothing but the next best member.
        within[counts == 1, 0] = within[counts == 1, 1]
        sums[own] = 0
        between = 1 - (sums / counts).max(axis=1)[self.members]
        return np.clip(1 - within / np.maximum(between, 1e-4), 0, 1).mean(axis=1)

    def shown(self) -> NDArray:
        """The cosines, group by group, of as many starts as a plot can show."""
        groups, starts = self.members.shape
        count = min(max(_MOST_SHOWN // groups, 2), starts)
        chosen = self.members[:, np.linspace(0, starts - 1, count).round().astype(int)]
        return self.cosines[np.ix_(chosen.ravel(), chosen.ravel())]


def _median(rows: NDArray) -> NDArray:
    """The median of each column. Sorting is vectorized, and so faster than NumPy's median."""
    rows = np.sort(np.ascontiguousarray(rows.T))
    return (rows[:, rows.shape[1] // 2] + rows[:, (rows.shape[1] - 1) // 2]) / 2


def _inverse(values: NDArray) -> NDArray:
    return np.divide(1, values, out=np.zeros_like(values), where=values > 0)


def _cosines(slabs: Slabs) -> tuple[NDArray, NDArray]:
    """The cosines between all components, and their norms."""
    norms = np.sqrt(sum(np.einsum("ij,ij->i", X, X, dtype=float) for X in slabs()))
    cosines = np.zeros((len(norms),) * 2, np.float32)
    for slab in slabs():
        units = (slab * _inverse(norms).astype(slab.dtype)[:, None]).astype(np.float32, copy=False)
        units[units < 1e-9] = 0  # products of such would be subnormal, and very slow
        cosines += units @ units.T
    return np.minimum(cosines, 1, out=cosines), norms


def _modes(cosines: NDArray, r: int) -> list[int]:
    """Choose r components as the groups' first centres.

    Each centre is the component that the starts match best, once the matches of the earlier centres
    are taken out.
    """
    is_free = np.ones(len(cosines), bool)
    modes = []
    firsts = np.arange(0, len(cosines), r)
    best = np.maximum.reduceat(cosines, firsts, axis=0)  # starts × components
    for _ in range(r):
        modes.append(int(np.argmax(np.where(is_free, np.sum(best**_SHARPNESS, axis=0), -1))))
        nearness = np.where(is_free, cosines[modes[-1]], -1).reshape(-1, r)
        nearness.flat[modes[-1]] = 2
        for start in np.flatnonzero(nearness.max(axis=1) > _SAME**2):
            taken = firsts[start] + nearness[start].argmax()
            own = slice(start * r, start * r + r)
            is_free[taken] = False
            best[start] = cosines[own][is_free[own]].max(axis=0, initial=0)
    return modes


def _sums(cosines: NDArray, members: NDArray, recurs: NDArray) -> NDArray:
    """For each component and each group, the sum of its cosines with the group's kept members."""
    rows = zip(members, recurs, strict=True)
    return np.stack([cosines[each[kept]].sum(axis=0) for each, kept in rows], axis=1)


@dataclass(frozen=True)
class Agreement:
    """What is kept of the starts once they are compared, so that V's blocks get their memory."""

    figures: list[Json]  # of each start
    side: Side  # the factor that the starts decided
    columns: NDArray | None  # the numbers of V's, if the starts saw only some
    medians: NDArray  # a column for each free component
    medians_with_spares: NDArray  # the same, unless the starts had spare components
    stability: NDArray
    cosines: NDArray  # for the plot


class FinishedStarts:
    """The batches that have been fitted so far. Their components are in memory or in a store."""

    def __init__(self, free: int, batches: list[BatchOfStarts]) -> None:
        self.batches = batches
        self._free = free  # components of the result that are not fixed

    @property
    def figures(self) -> list[Json]:
        return [start for batch in self.batches for start in batch.starts]

    @property
    def rank_with_spares(self) -> int:
        """The starts' rank if they have spare components, and else 0."""
        batch = self.batches[0]
        return batch.components.shape[0] // len(batch.starts) - self._free

    def compare(
        self, side: Side, dtype: np.dtype, room: int, check: Callable[[], None]
    ) -> Agreement:
        """Group the components, reading at most a quarter of `room` bytes of them at a time."""
        self.batches.sort(key=lambda batch: batch.starts[0]["start"])
        column_bytes = len(self.figures) * self._free * dtype.itemsize
        step = max(min(_SLAB_BYTES, room // 4) // column_bytes, _LEAST_SLAB_COLUMNS)

        def grouped(rows: slice, rank: int) -> tuple[Groups, NDArray]:
            slabs = partial(self._slabs, rows, step, check)
            with parallel_blas():
                groups = Groups.of(slabs, rank)
            return groups, groups.medians(slabs)

        rank = self.rank_with_spares
        with_spares = grouped(slice(rank), rank)[1] if rank else None
        groups, medians = grouped(slice(rank, None), self._free)
        return Agreement(
            figures=self.figures,
            side=side,
            columns=self.batches[0].columns,
            medians=medians,
            medians_with_spares=medians if with_spares is None else with_spares,
            stability=groups.stability(),
            cosines=groups.shown(),
        )

    def drop_components(self) -> None:
        """Free the components' memory. The figures stay."""
        self.batches = [replace(batch, components=np.empty((0, 0))) for batch in self.batches]

    def _slabs(self, rows: slice, step: int, check: Callable[[], None]) -> Iterator[NDArray]:
        """These rows of every batch's components, `step` columns at a time."""
        for first in range(0, self.batches[0].components.shape[1], step):
            check()
            yield np.vstack([each.components[rows, first : first + step] for each in self.batches])
