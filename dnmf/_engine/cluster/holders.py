"""Keeps every slice of the broadcast factor on two workers, whatever happens to the workers."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from itertools import count
from weakref import WeakValueDictionary

from dnmf._engine.cluster import dealing
from dnmf._engine.cluster.exchange import Directory, Holder
from dnmf._engine.cluster.rows import Sliced
from dnmf._errors import SlicesLostError

Sources = dict[Holder, list[tuple[int, Holder]]]  # the slices that each worker lacks, and from whom


class Holders:
    """The client's record of the sliced arrays, and of who holds each slice of them all."""

    def __init__(self, edges: list[int], side: str) -> None:
        self.edges = edges
        self._side = side
        self._holders: list[tuple[Holder, ...]] = [()] * (len(edges) - 1)
        self._alive = WeakValueDictionary[int, Sliced]()
        self._numbers = count()
        self._horizon = 0
        self._dealt_among: Mapping[Holder, float] = {}

    @property
    def directory(self) -> Directory:
        return Directory(self.edges, self._holders, frozenset(self._alive), self._horizon)

    @property
    def owners(self) -> list[Holder]:
        """Of each slice."""
        return [each[0] for each in self._holders]

    @property
    def addresses(self) -> set[str]:
        return {holder.address for each in self._holders for holder in each}

    def can_do_without(self, addresses: set[str]) -> bool:
        return not self._alive or all(
            any(holder.address not in addresses for holder in each) for each in self._holders
        )

    def check(self, arrays: Iterable[object]) -> None:
        if any(isinstance(X, Sliced) and X.number not in self._alive for X in arrays):
            raise self._loss()

    def _loss(self) -> SlicesLostError:
        return SlicesLostError(f"Both workers that held a slice of {self._side} have gone.")

    @contextmanager
    def making(self, arrays: Iterable[object]) -> Iterator[None]:
        """Number those arrays that are sliced, and count them as held once the attempt is over."""
        made = [array for array in arrays if isinstance(array, Sliced)]
        for array in made:
            array.number = next(self._numbers)
        yield
        self._alive.update({array.number: array for array in made})
        self._horizon = next(self._numbers)

    def settle(
        self, speeds: Mapping[Holder, float], copy: Callable[[list[Sliced], Sources], object]
    ) -> None:
        """Deal the slices among these workers, unless that is done, and have them copied there."""
        if speeds == self._dealt_among:
            return
        left = [[holder for holder in each if holder in speeds] for each in self._holders]
        if self._alive and not all(left):
            self._alive.clear()
            raise self._loss()
        at = {holder.address: holder for holder in speeds}
        dealt = dealing.deal_slices(
            [[holder.address for holder in each] for each in left],
            {holder.address: speed for holder, speed in speeds.items()},
        )
        holders = [tuple(at[address] for address in each) for each in dealt]
        if arrays := list(self._alive.values()):
            sources: Sources = defaultdict(list)
            for index, (old, new) in enumerate(zip(left, holders, strict=True)):
                for taker in set(new) - set(old):
                    sources[taker].append((index, old[0]))
            if sources:
                copy(arrays, sources)
        self._holders = holders
        self._dealt_among = speeds
