"""What the engine needs of the place where V is read: threads, or a cluster."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, Protocol

from numpy.typing import NDArray

from dnmf._engine.broadcast import Broadcast
from dnmf._engine.passes import Export, Job, Partial
from dnmf._matrix.base import Span
from dnmf._requests import Rows, T
from dnmf._store.location import Location


class Executor(Protocol):
    """Runs passes over V: `ThreadExecutor` in this process, or `ClusterExecutor` on workers."""

    passes: int  # over V so far, whether its blocks were cached or not

    @property
    def rebuilds(self) -> int:
        """How often rows were lost with a worker, and solved again."""

    def run_pass(self, jobs: list[Job], broadcast: Broadcast) -> Partial:
        """Run the jobs on every block, which is read only if one of them needs it."""

    def allocate(self, layers: int, width: int) -> Rows:
        """Room in memory for a partitioned factor. It is freed with the returned object."""

    def fetch(self, rows: Rows) -> NDArray:
        """The first layer of rows that `allocate` gave."""

    def map(self, work: Callable[..., T], parts: Sequence[Any], at_once: int) -> Iterator[T]: ...

    def export(self, export: Export, spans: list[Span]) -> None: ...

    def probe(self, location: Location) -> None:
        """Raise unless every process that will write there can see it."""

    def close(self) -> None: ...
