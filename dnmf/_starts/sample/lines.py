"""Where a sample's rows are: in this process, or in parts on the workers that drew them."""

from bisect import bisect_right
from collections.abc import Callable, Iterable, Iterator
from copy import copy
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import accumulate, groupby, pairwise
from typing import TYPE_CHECKING, Any, NamedTuple, Protocol

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from dnmf._engine.engine import Engine
from dnmf._engine.partitions import split_evenly
from dnmf._errors import WorkerLostError
from dnmf._matrix.base import WHOLE, BlockLimits, Layout, Matrix, Span
from dnmf._matrix.blocks import Block
from dnmf._matrix.in_memory import by_rows_in_memory
from dnmf._matrix.sparse_block import SparseBlock
from dnmf._private_apis import fetch_on_worker
from dnmf._requests import T
from dnmf._starts.sample.drawing import Lines, stack_lines
from dnmf._workers.resources import current_worker

if TYPE_CHECKING:
    from dnmf._workers.cluster import Cluster


class Totals(NamedTuple):
    """Sums over some rows' stored entries."""

    total: float
    squares: float
    nonzeros: int
    entries: int

    @classmethod
    def of(cls, lines: Lines) -> "Totals":
        values = lines.data if sp.issparse(lines) else lines
        return cls(
            np.abs(values).sum(dtype=float),
            np.square(values, dtype=float).sum(),
            int(np.count_nonzero(values)),
            values.size,
        )


class SampledLines(Protocol):
    """The scaled rows of a sample."""

    @property
    def shape(self) -> tuple[int, int]: ...

    @property
    def totals(self) -> Totals: ...

    @property
    def whole(self) -> Lines:
        """The rows in this process's memory."""

    def matrix(self) -> Matrix: ...

    def narrowed(self, columns: NDArray) -> "SampledLines": ...

    def apply(self, function: Callable[[Lines], T], name: str) -> T:
        """Call a function that needs all rows at once."""


@dataclass(frozen=True)
class HeldLines:
    """Rows in this process."""

    whole: Lines

    @property
    def shape(self) -> tuple[int, int]:
        return self.whole.shape

    @property
    def totals(self) -> Totals:
        return Totals.of(self.whole)

    def matrix(self) -> Matrix:
        return by_rows_in_memory(self.whole)

    def narrowed(self, columns: NDArray) -> "HeldLines":
        return HeldLines(self.whole[:, columns])

    def apply(self, function: Callable[[Lines], T], name: str) -> T:
        return function(self.whole)


@dataclass(frozen=True)
class KeptLines:
    """Sparse rows in parts on the workers. Dask draws a part again if its worker is lost."""

    cluster: "Cluster"
    parts: list[Any]  # as a map has kept them
    edges: list[int]
    width: int
    dtype: np.dtype

    @classmethod
    def drawn(cls, engine: Engine, numbers: NDArray, scales: NDArray) -> "KeptLines":
        """Have the workers read the rows of V that have these ascending numbers."""
        from dnmf._workers.cluster import Cluster

        assert engine.connection
        cluster = Cluster(engine.connection)
        V = engine.matrix
        cuts = numbers.searchsorted(engine.edges)
        spans = [
            span for span, count in zip(pairwise(engine.edges), np.diff(cuts), strict=True) if count
        ]
        draws = []
        for own in filter(None, split_evenly(spans, cluster.threads)):
            first, stop = own[0][0], own[-1][1]
            rows = slice(*numbers.searchsorted([first, stop]))
            draws.append(_Draw(V.part(first, stop), own, numbers[rows], scales[rows], engine.dtype))
        parts = list(cluster.map(_Draw.read, draws, name="draw the sample", keep=True))
        edges = list(accumulate((len(draw.numbers) for draw in draws), initial=0))
        return cls(cluster, parts, edges, V.layout.shape[1], engine.dtype)

    @property
    def shape(self) -> tuple[int, int]:
        return self.edges[-1], self.width

    @cached_property
    def totals(self) -> Totals:
        return Totals(*map(sum, zip(*self.cluster.map(Totals.of, self.parts), strict=True)))

    @cached_property
    def whole(self) -> Lines:
        return stack_lines(list(self.cluster.map(sp.csr_array, self.parts)))

    def matrix(self) -> Matrix:
        return _KeptMatrix(self)

    def narrowed(self, columns: NDArray) -> "KeptLines":
        parts = list(self.cluster.map(partial(_columns_of, columns), self.parts, keep=True))
        return KeptLines(self.cluster, parts, self.edges, len(columns), self.dtype)

    def apply(self, function: Callable[[Lines], T], name: str) -> T:
        (result,) = self.cluster.map(partial(_on_all, function), [tuple(self.parts)], name=name)
        return result


@dataclass(frozen=True)
class _Draw:
    """The sampled rows within some blocks of V."""

    V: Matrix
    spans: list[Span]
    numbers: NDArray
    scales: NDArray
    dtype: np.dtype

    def read(self) -> Lines:
        self.V.probe()
        blocks = self.V.blocks(self.spans, self.dtype, WHOLE)
        parts = []
        for (first, stop), block in zip(self.spans, blocks, strict=True):
            is_drawn = np.zeros(stop - first, bool)
            is_drawn[self.numbers[slice(*self.numbers.searchsorted([first, stop]))] - first] = True
            parts.append(block.by_rows().take(is_drawn))
        return scaled(stack_lines(parts), self.scales)


def scaled(lines: Lines, scales: NDArray) -> Lines:
    """A copy with each row multiplied by its scale."""
    scales = scales.astype(lines.dtype)
    if not sp.issparse(lines):
        return lines * scales[:, None]
    values = lines.data * np.repeat(scales, np.diff(lines.indptr))
    matrix = sp.csr_array((values, lines.indices.copy(), lines.indptr.copy()), lines.shape)
    matrix.sum_duplicates()
    return matrix


def _columns_of(columns: NDArray, lines: Lines) -> Lines:
    return lines[:, columns]


def _on_all(function: Callable[[Lines], T], parts: tuple[Lines, ...]) -> T:
    return function(stack_lines(list(parts)))


class _KeptMatrix(Matrix):
    """Kept rows as a matrix. No block reaches across two parts."""

    _worker: Any = None

    def __init__(self, lines: KeptLines) -> None:
        self._futures = lines.parts
        self._keys = [part.key for part in lines.parts]
        self._edges = lines.edges
        self.dtype = lines.dtype
        entries = lines.totals.entries
        part_bytes = entries * (self.dtype.itemsize + 4) // len(self._keys)
        self.layout = Layout(lines.shape, False, entries, sparse=True, chunk_bytes=part_bytes)

    def cut(self, limits: BlockLimits, itemsize: int) -> list[int]:
        n = self.layout.shape[0]
        count = max(limits.tasks, n / limits.rows, self.layout.nbytes(itemsize) / limits.nbytes)
        edges = {n}
        for first, stop in pairwise(self._edges):
            own = int(np.ceil(count * (stop - first) / n))
            edges.update(first + (stop - first) * k // own for k in range(own))
        return sorted(edges)

    def blocks(self, spans: Iterable[Span], dtype: np.dtype, most_bytes: int) -> Iterator[Block]:
        for index, run in groupby(spans, lambda span: bisect_right(self._edges, span[0]) - 1):
            key, top = self._keys[index], self._edges[index]
            if key not in (found := fetch_on_worker(self._worker, key)):
                raise WorkerLostError("A part of the sample was lost with its worker.")
            for first, stop in run:
                rows = found[key].value[first - top : stop - top]
                yield SparseBlock.checked(
                    rows.indptr, rows.indices, rows.data, dtype, self.place(first)
                )

    def part(self, first: int, stop: int) -> Matrix:
        part = copy(self)
        part._futures = []
        return part

    def probe(self) -> None:
        self._worker = current_worker()

    def futures(self) -> list:
        return self._futures
