"""A worker's side of the slices: how it reads and writes them, whoever holds them.

This is the exchange of MPI-FAUN (Kannan, Ballard and Park 2016). A worker gathers the broadcast
factor from the owners, and each owner adds the workers' parts of its own slices. Here both move
only the rows for the columns of V that a worker's blocks use, and none of their zeros.
"""

from bisect import bisect_right
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from dnmf._engine.cluster.rows import Sliced
from dnmf._engine.cluster.slice_files import FILES, SliceFiles
from dnmf._engine.partitions import split_evenly
from dnmf._engine.passes import column_ranges
from dnmf._errors import WorkerLostError
from dnmf._factors import Layers
from dnmf._kernels.entrywise import column_sums
from dnmf._kernels.packing import Packed
from dnmf._matrix.base import Span
from dnmf._workers.maps import Threads
from dnmf._workers.peers import Call, Peers


class Holder(NamedTuple):
    """A worker, with the name of its cache. A worker that restarts has another."""

    address: str
    cache: str

    def call(self, function: Callable[..., Any], *arguments: Any) -> Call[Any]:
        """The call that gives this worker's files and the arguments to the function."""
        return self.address, partial(_with_files, self, function, arguments)


def _with_files(holder: Holder, function: Callable[..., Any], arguments: tuple, _: Peers) -> Any:
    if (files := FILES.get(holder.cache)) is None:
        raise WorkerLostError("A worker was restarted.", holder.address)
    return function(files, *arguments)


@dataclass(frozen=True)
class Directory:
    """Who holds each slice, and of which arrays."""

    edges: list[int]
    holders: list[tuple[Holder, ...]]  # of each slice: its owner, and the twin that has a copy
    alive: frozenset[int]
    horizon: int  # the arrays from this number on are being made

    def index(self, row: int) -> int:
        """The slice that a row is in."""
        return bisect_right(self.edges, row) - 1

    def owner(self, index: int) -> Holder:
        return self.holders[index][0]


@dataclass(frozen=True)
class _Part:
    """What one worker adds to some rows of a slice."""

    rows: NDArray
    values: Packed

    def __add__(self, other: "_Part") -> "_Part":
        rows = np.union1d(self.rows, other.rows)
        total = np.zeros((len(rows), self.values.width), self.values.values.dtype)
        for part in (self, other):
            part.values.add_to(total, rows.searchsorted(part.rows))
        return _Part(rows, Packed.of(total))


def _rows_of_slice(files: SliceFiles, number: int, index: int, rows: NDArray) -> Packed:
    whole: Packed = files.get(number, (index, 0))
    return whole if len(rows) == len(whole.mask) else whole.take(rows)


def _layers_of_slice(files: SliceFiles, number: int, index: int, count: int) -> list[Packed]:
    return [files.get(number, (index, layer)) for layer in range(count)]


def _put_layers(files: SliceFiles, number: int, index: int, layers: list[Packed]) -> None:
    for layer, values in enumerate(layers):
        files.put(number, (index, layer), values)


def _keep_slice(
    files: SliceFiles, number: int, index: int, layers: list[Packed], alive: frozenset, horizon: int
) -> None:
    files.drop_all_but(alive, horizon)
    _put_layers(files, number, index, layers)


class Exchange:
    """The sliced arrays, as one piece of work on a worker sees them."""

    def __init__(self, directory: Directory, peers: Peers, cache: str, threads: Threads) -> None:
        self._directory = directory
        self._edges = directory.edges
        self._peers = peers
        self._here = Holder(peers.address, cache)
        self._threads = threads
        self._files = FILES[cache]
        self._files.drop_all_but(directory.alive, directory.horizon)

    @property
    def own_spans(self) -> list[Span]:
        pairs = zip(pairwise(self._edges), self._directory.holders, strict=True)
        return [span for span, holders in pairs if holders[0] == self._here]

    def _on_threads(self, work: Callable[[Any], object], parts: Sequence[Any]) -> None:
        for _ in self._threads.map(work, parts):
            pass

    def read(self, array: Sliced, first: int, stop: int, layers: int) -> Layers:
        """Any rows of an array's first layers."""
        indexes = range(self._directory.index(first), self._directory.index(stop - 1) + 1)
        calls = (
            self._directory.owner(k).call(_layers_of_slice, array.number, k, layers)
            for k in indexes
        )
        out = np.zeros((layers, stop - first, array.shape[1]), array.dtype)
        for index, found in zip(indexes, self._peers.in_order(calls), strict=True):
            top, bottom = self._edges[index : index + 2]
            rows = np.arange(max(top, first), min(bottom, stop))
            for X, values in zip(out, found, strict=True):
                values = values if len(rows) == bottom - top else values.take(rows - top)
                values.add_to(X, rows - first)
        return tuple(out)

    def write(self, array: Sliced, first: int, layers: list[Packed]) -> None:
        """Give a whole slice to its owner and its twin."""
        index = self._directory.index(first)
        directory = self._directory
        arguments = array.number, index, layers, directory.alive, directory.horizon
        calls = [each.call(_keep_slice, *arguments) for each in directory.holders[index][::-1]]
        for _ in self._peers.in_order(calls):
            pass

    def copy(self, arrays: list[Sliced], sources: list[tuple[int, Holder]]) -> None:
        """Take on these slices of the arrays, each from a worker that has it."""
        wanted = [(array, index, source) for array in arrays for index, source in sources]
        calls = (at.call(_layers_of_slice, X.number, k, X.layers) for X, k, at in wanted)
        for (array, index, _), layers in zip(wanted, self._peers.in_order(calls), strict=True):
            _put_layers(self._files, array.number, index, layers)

    def _by_slice(self, columns: NDArray) -> Iterator[tuple[int, slice, NDArray]]:
        """For each slice that has some of these ascending columns: their places, and their rows."""
        cuts = columns.searchsorted(self._edges)
        indexes = np.flatnonzero(np.diff(cuts))
        own = self.own_spans
        # Each worker begins at its own slices, or all would ask the same owner at once.
        begin = int(indexes.searchsorted(self._directory.index(own[0][0]))) if own else 0
        for index in np.roll(indexes, -begin).tolist():
            places = slice(cuts[index], cuts[index + 1])
            yield index, places, (columns[places] - self._edges[index]).astype(np.int32)

    def gather(self, arrays: list[Sliced], columns: NDArray) -> NDArray:
        """These arrays side by side, with a row for each of these columns of V."""
        ranges = column_ranges(array.shape[1] for array in arrays)
        out = np.zeros((len(columns), ranges[-1].stop), arrays[0].dtype)

        def fetch(wanted: list[tuple[int, slice, NDArray]]) -> None:
            for array, own in zip(arrays, ranges, strict=True):
                calls = (
                    self._directory.owner(index).call(_rows_of_slice, array.number, index, rows)
                    for index, _, rows in wanted
                )
                for (_, places, _), found in zip(wanted, self._peers.in_order(calls), strict=True):
                    found.add_to(out[places], left=own.start)

        with self._peers.waiting():
            self._on_threads(fetch, split_evenly([*self._by_slice(columns)], self._threads.threads))
        return out

    def keep_parts(self, array: Sliced, columns: NDArray, sums: NDArray) -> None:
        """Put by what this worker adds to an array at these columns, until the owners ask."""

        def keep(found: tuple[int, slice, NDArray]) -> None:
            index, places, rows = found
            part = _Part(rows, Packed.of(sums[places]))
            earlier = self._files.take(array.number, (index, "part"))
            self._files.put(array.number, (index, "part"), earlier + part if earlier else part)

        self._on_threads(keep, list(self._by_slice(columns)))

    def add_parts(self, arrays: list[Sliced], workers: list[Holder]) -> None:
        """Make this worker's slices of the arrays from the parts that these workers have put by."""
        begin = workers.index(self._here) if self._here in workers else 0
        workers = workers[begin:] + workers[:begin]

        def add(wanted: tuple[Sliced, Span]) -> None:
            array, (first, stop) = wanted
            total = np.zeros((stop - first, array.shape[1]), array.dtype)
            name = self._directory.index(first), "part"
            calls = (each.call(SliceFiles.take, array.number, name) for each in workers)
            for part in filter(None, self._peers.in_order(calls)):
                part.values.add_to(total, part.rows)
            self.write(array, first, [Packed.of(total)])

        self._on_threads(add, [(array, span) for array in arrays for span in self.own_spans])


class SliceRows:
    """A sliced array as one thread's `Rows`. Jobs that read the same slice share its unpacking."""

    def __init__(self, exchange: Exchange, array: Sliced) -> None:
        self._exchange = exchange
        self._array = array
        self._last: tuple[Span, Layers] | None = None
        self.column_sums = np.zeros(array.shape[1])  # of all that was written

    def read(self, first: int, stop: int) -> Layers:
        if self._last is None or self._last[0] != (first, stop):
            self._last = None
            self._last = (
                (first, stop),
                self._exchange.read(self._array, first, stop, self._array.layers),
            )
        return self._last[1]

    def write(self, first: int, layers: Layers) -> None:
        self.column_sums += column_sums(layers[0])
        self._exchange.write(self._array, first, list(map(Packed.of, layers)))
