"""V as a Dask array. A task computes its own blocks, from just their part of the graph."""

import logging
import platform
import sys
from bisect import bisect_left, bisect_right
from collections.abc import Iterable, Iterator
from contextlib import suppress
from copy import copy
from dataclasses import replace
from functools import partial
from itertools import accumulate, pairwise
from typing import Any

import numpy as np
import scipy.sparse as sp
from dask.base import get_scheduler
from dask.core import flatten
from dask.local import get_sync
from dask.task_spec import DataNode

from dnmf._errors import InputError, WorkerLostError
from dnmf._matrix.base import BlockLimits, Layout, Matrix, Span
from dnmf._matrix.blocks import Block
from dnmf._matrix.dense_block import DenseBlock, PanelledBlock
from dnmf._matrix.in_memory import is_sparse, to_csr, to_scipy, unmasked
from dnmf._matrix.sparse_block import SparseBlock
from dnmf._matrix.stored import reads_by_columns
from dnmf._private_apis import fetch_on_worker, has_peer_to_peer_step, task_graph

log = logging.getLogger("dnmf")


class GraphMatrix(Matrix):
    """A Dask array, whose blocks are computed from their own part of the graph when read."""

    _worker: Any = None

    def __init__(self, V: Any, transposed: bool | None = None) -> None:
        if transposed is None:
            transposed = reads_by_columns(V.shape, V.chunksize)
        V = persisted_if_peer_to_peer(V)
        self._array = V
        V = V.T if transposed else V
        self._keys = V.__dask_keys__()
        self.dtype = V.dtype
        self._tops, self._lefts = ([0, *accumulate(sizes)] for sizes in V.chunks)
        self._graph, self._futures = _split_futures(V)
        self._compute_shared(V)

        # Dask records neither the non-zeros nor, reliably, the blocks' type: sample a strip.
        middle = len(self._keys) // 2
        (sample,) = self._compute(self._keys[middle][:1])
        n, m = V.shape
        sparse = is_sparse(sample)
        entries = n * m
        chunk_bytes = int(np.prod(V.chunksize)) * V.dtype.itemsize
        if sparse:
            density = sample.nnz / max(sample.shape[0] * sample.shape[1], 1)
            entries = int(density * n * m)
            chunk_bytes = int(density * V.chunksize[0] * m) * (V.dtype.itemsize + 16)
        self.layout = Layout(
            (n, m), transposed, entries, sparse, V.chunksize, chunk_bytes, is_estimate=sparse
        )

    def _compute_shared(self, V: Any) -> None:
        """Compute once what every strip needs, such as the maximum in V / V.max()."""
        if len(self._keys) < 3:
            return
        first, middle, last = (
            cull(self._graph, self._keys[strip]) for strip in (0, len(self._keys) // 2, -1)
        )
        shared = first.keys() & middle.keys() & last.keys()
        users = (first[key].dependencies for key in first.keys() - shared)
        used = {key for keys in users for key in keys if key in shared}
        # Only reductions: anything else that all strips share may be as large as V.
        keys = [key for key in used if len(cull(self._graph, [key])) > len(self._keys)]
        if keys:
            get = (
                get_scheduler(collections=[V])
                if not (self._futures or _is_in_a_task())
                else get_sync
            )
            values = get(self._runnable(keys), keys)
            self._graph.update({k: DataNode(k, v) for k, v in zip(keys, values, strict=True)})

    def _runnable(self, keys: list[Any]) -> dict[Any, Any]:
        graph = cull(self._graph, keys)
        for key in graph.keys() & self._futures.keys():
            graph[key] = DataNode(key, _fetch(key, self._futures[key], self._worker))
        return graph

    def _compute(self, keys: list[Any]) -> Any:
        return get_sync(self._runnable(keys), keys)

    def cut(self, limits: BlockLimits, itemsize: int) -> list[int]:
        n = self.layout.shape[0]
        # An estimate of the non-zeros can be far too low, so sparse strips merge cautiously.
        row_bytes = self.layout.nbytes(itemsize) / n * (4 if self.layout.sparse else 1)
        most = min(limits.rows, limits.nbytes / row_bytes, -(-n // limits.tasks))
        edges = [0]
        for top, bottom in pairwise(self._tops):
            if bottom - edges[-1] > most and edges[-1] < top < n:
                edges.append(top)
        return [*edges, n]

    def _strips(self, first: int, stop: int) -> list[list[Any]]:
        spans = zip(self._keys, pairwise(self._tops), strict=True)
        return [keys for keys, (top, bottom) in spans if first <= top < bottom <= stop]

    def blocks(self, spans: Iterable[Span], dtype: np.dtype, most_bytes: int) -> Iterator[Block]:
        for first, stop in spans:
            strips = self._strips(first, stop)
            place = self.place(first)
            if self.layout.sparse:
                csr = _join_sparse(self._grid(strips, slice(None)))
                if csr.shape != (stop - first, self.layout.shape[1]):
                    raise _wrong_chunks()
                yield SparseBlock.checked(csr.indptr, csr.indices, csr.data, dtype, place)
                continue
            count = max(most_bytes // ((stop - first) * dtype.itemsize * self.layout.chunk[1]), 1)
            panels = partial(self._panels, strips, first, stop, count, dtype)
            yield next(panels()) if count >= len(strips[0]) else PanelledBlock(panels, place)

    def _grid(self, strips: list[list[Any]], columns: slice) -> list[list[Any]]:
        wanted = [keys[columns] for keys in strips]
        values = iter(self._compute(list(flatten(wanted))))
        return [[next(values) for _ in keys] for keys in wanted]

    def _panels(
        self, strips: list[list[Any]], first: int, stop: int, count: int, dtype: np.dtype
    ) -> Iterator[DenseBlock]:
        for j in range(0, len(strips[0]), count):
            grid = [list(map(_dense, row)) for row in self._grid(strips, slice(j, j + count))]
            values = grid[0][0] if len(grid) == len(grid[0]) == 1 else np.block(grid)
            left = self._lefts[j]
            right = self._lefts[j + len(grid[0])]
            if values.shape != (stop - first, right - left):
                raise _wrong_chunks()
            yield DenseBlock.of(values, dtype, replace(self.place(first), column=left))

    def part(self, first: int, stop: int) -> Matrix:
        part = copy(self)
        part._array = None
        part._graph = cull(self._graph, list(flatten(self._strips(first, stop))))
        # Only the names travel: the client's own futures keep the data alive.
        part._futures = dict.fromkeys(self._futures.keys() & part._graph.keys())
        return part

    def covering(self, first: int, stop: int) -> Span:
        tops = self._tops
        return tops[bisect_right(tops, first) - 1], tops[bisect_left(tops, stop)]

    def turned(self) -> Matrix:
        matrix = GraphMatrix(self._array, not self.layout.transposed)
        matrix.fill = self.fill
        return matrix

    def futures(self) -> list:
        return [future for future in self._futures.values() if future is not None]

    def reader(self) -> str:
        return platform.node()  # another processor may round a graph's arithmetic otherwise

    def probe(self) -> None:
        from distributed import get_worker

        self._worker = get_worker()  # the thread that reads ahead cannot ask


def persisted_if_peer_to_peer(V: Any, client: Any = None) -> Any:
    """The Dask collection, persisted if it has a step that passes data between workers.

    Such a step cannot be computed a block at a time.
    """
    if not has_peer_to_peer_step(V):
        return V
    from distributed import default_client

    try:
        client = client or default_client()
    except ValueError:
        raise InputError(
            "V has a peer-to-peer step, which needs a cluster. Pass client=, or rechunk with "
            'method="tasks" and shuffle with shuffle_method="tasks".'
        ) from None
    log.info("V has a peer-to-peer step, so it is persisted on the cluster.")
    return V.persist(scheduler=client)


def futures_in(V: Any) -> list[Any]:
    """The futures for those blocks of a Dask collection that are persisted on a cluster."""
    nodes = (V.__dask_graph__() or {}).values()
    return [node for node in nodes if type(node).__name__ == "Future"]


def cull(graph: dict[Any, Any], keys: list[Any]) -> dict[Any, Any]:
    """The part of a graph that these keys need."""
    needed = {}
    waiting = list(keys)
    while waiting:
        key = waiting.pop()
        if key not in needed and key in graph:
            needed[key] = graph[key]
            waiting.extend(graph[key].dependencies)
    return needed


def _is_in_a_task() -> bool:
    with suppress(KeyError, ValueError):
        return bool(sys.modules["distributed"].get_worker())
    return False


def _split_futures(V: Any) -> tuple[dict[Any, Any], dict[Any, Any]]:
    """The graph with a stand-in for each persisted block, and those blocks' futures."""
    graph = dict(V.__dask_graph__())
    futures = {key: node for key, node in graph.items() if type(node).__name__ == "Future"}
    for future in futures.values():
        if error := future.exception():  # which waits for it
            raise error
    graph.update({key: DataNode(key, None) for key in futures})
    return task_graph(graph), futures


def _fetch(key: Any, future: Any, worker: Any) -> Any:
    if future is not None:
        return future.result()
    found = fetch_on_worker(worker, key)
    if key not in found:
        raise WorkerLostError("A persisted block of V was lost with its worker.")
    return found[key]


def _join_sparse(grid: list[list[Any]]) -> Any:
    rows = [[to_csr(x) if is_sparse(x) else sp.csr_array(x) for x in row] for row in grid]
    return rows[0][0] if len(rows) == len(rows[0]) == 1 else sp.block_array(rows, format="csr")


def _dense(chunk: Any) -> Any:
    return to_scipy(chunk).toarray() if is_sparse(chunk) else unmasked(chunk)


def _wrong_chunks() -> InputError:
    return InputError("V's blocks do not have the shapes that V.chunks declares. Correct `chunks`.")
