"""The finished starts of a consensus, and what they agree on."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from numpy.typing import NDArray

from dnmf._api.consensus.batches import Batch
from dnmf._api.consensus.groups import Groups
from dnmf._engine.machine import parallel_blas
from dnmf._factors import Side
from dnmf._types import Json

_SLAB_BYTES = 32 << 20
_LEAST_SLAB_COLUMNS = 64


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

    def __init__(self, free: int, batches: list[Batch]) -> None:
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
