"""What all matrices share that are made from another one as it is read."""

from copy import copy
from dataclasses import replace

from dnmf._matrix.base import BlockLimits, Layout, Matrix, Span
from dnmf._matrix.block_base import Place

WHOLE = 1 << 62  # bytes: a block is never read in panels


class Derived(Matrix):
    """A matrix whose blocks are made from those of `V`. Nothing is copied before that."""

    def __init__(self, V: Matrix) -> None:
        self._V = V
        self._place = V.place(0)
        self.dtype = V.dtype
        self.fill = V.fill
        self.added_repeats = V.added_repeats
        self.layout = replace(V.layout, in_memory=False)

    def place(self, first: int) -> Place:
        return replace(self._place, first=first, shape=self.layout.shape)

    def cut(self, limits: BlockLimits, itemsize: int) -> list[int]:
        return self._V.cut(limits, itemsize)

    def covering(self, first: int, stop: int) -> Span:
        return self._V.covering(first, stop)

    def _span_in_v(self, first: int, stop: int) -> Span:
        """The rows of V that these rows are made from."""
        return first, stop

    def part(self, first: int, stop: int) -> Matrix:
        part = copy(self)
        part._V = self._V.part(*self._span_in_v(first, stop))
        return part

    def probe(self) -> None:
        self._V.probe()

    def probes_values(self) -> bool:
        return self._V.probes_values()

    def check_unchanged(self) -> None:
        self._V.check_unchanged()

    def reader(self) -> str | None:
        return self._V.reader()

    def futures(self) -> list:
        return self._V.futures()


def in_whole_strips(layout: Layout) -> Layout:
    """The layout of a matrix that is never read in panels, so that a plan makes room for that."""
    if layout.sparse:
        return layout
    return replace(layout, chunk=(layout.chunk[0], layout.shape[1]))
