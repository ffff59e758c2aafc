"""Who works on stored rows: the workers of a cluster if they see the stores, and else threads."""

import logging
import sys
from collections.abc import Callable, Iterable, Sequence
from contextlib import ExitStack
from dataclasses import replace
from typing import TYPE_CHECKING, Any, Self

from dnmf._errors import InputError, Notice, collecting_notices, tell
from dnmf._store.location import Location
from dnmf._store.paths import REQUESTS_AT_ONCE
from dnmf._types import MemoryLimit
from dnmf._workers.connection import Connection, connect
from dnmf._workers.maps import Check, Here, T, Threads, Workers, never_stop
from dnmf._workers.resources import Resources, memory_budget, thread_count

if TYPE_CHECKING:
    from dnmf._workers.cluster import Cluster

if TYPE_CHECKING or sys.version_info >= (3, 12):
    from functools import cached_property as cached_property
else:

    class cached_property:
        """Python 3.11's own has one lock for all instances, so threads would open them in turn."""

        def __init__(self, compute: Callable[[Any], Any]) -> None:
            self._compute = compute

        def __get__(self, instance: Any, owner: type) -> Any:
            if instance is None:
                return self
            return vars(instance).setdefault(self._compute.__name__, self._compute(instance))


log = logging.getLogger("dnmf")

_BYTES_FOR_A_THREAD = 150_000_000  # with the parts that it has under way
_FEW_ROWS = 1 << 16  # are done here sooner than a cluster could be asked


def stores_of(*readers: Any) -> list[Location] | None:
    """All that these lazy arrays and tables read. None if any has its values in memory."""
    stores: list[Location] = []
    for reader in readers:
        if (own := getattr(reader, "stores", None)) is None:
            return None
        stores += own
    return stores


class Crew:
    """The threads and the cluster of one call. Each step asks it who should do that step.

    A client that the user has named is always used. Dask's current one is used only for many rows,
    and only if it has workers, since nobody expects such a step to wait for them.
    """

    def __init__(self, resources: Resources, check: Check = never_stop) -> None:
        self._resources = resources
        self._check = check
        self._stack = ExitStack()
        self.is_open = False
        self._is_seen: dict[str, bool] = {}  # by the root of each store

    def __enter__(self) -> Self:
        self.is_open = True
        return self

    def __exit__(self, *error: object) -> None:
        self.is_open = False
        self._stack.close()

    @classmethod
    def alone(cls) -> "Crew":
        """A crew of only the calling thread, which need not be closed."""
        crew = cls(Resources(is_local=True))
        crew.threads = Here()
        return crew

    @cached_property
    def connection(self) -> Connection | None:
        return self._stack.enter_context(connect(self._resources, self._check))

    @property
    def has_cluster(self) -> bool:
        return self.connection is not None

    @property
    def resources(self) -> Resources:
        """For a pass over V, which then need not connect to an address again."""
        is_named = self._resources.client is not None
        client = self.connection.client if is_named and self.connection else None
        return replace(self._resources, client=client) if client else self._resources

    @property
    def memory_limit(self) -> MemoryLimit:
        return self._resources.memory_limit

    @cached_property
    def threads(self) -> Workers:
        """As many threads of this process as the memory limit has room for."""
        room = memory_budget(self.memory_limit) // _BYTES_FOR_A_THREAD
        count = max(min(self._resources.threads or thread_count(), room), 1)
        return self._stack.enter_context(Threads(count, self._check))

    @cached_property
    def cluster(self) -> "Cluster":
        from dnmf._workers.cluster import Cluster  # and with it distributed

        assert self.connection
        return Cluster(self.connection)

    def for_reading(self, *readers: Any, writing: Location | None = None) -> Workers:
        """Who should go through these arrays and tables, and write there. None is no reader."""
        given = [reader for reader in readers if reader is not None]
        stores = stores_of(*given)
        is_named = self._resources.client is not None
        if stores is None or not (is_named or max(map(len, given), default=0) > _FEW_ROWS):
            return self.threads
        if not is_named and not (self.connection and self.connection.workers()):
            return self.threads
        return self.for_stores(stores + [writing] * (writing is not None))  # type: ignore[list-item]

    def note_seen(self, store: Location) -> None:
        """Take it as known that all workers see this store."""
        self._is_seen[str(store.root)] = True

    def for_stores(self, stores: Sequence[Location]) -> Workers:
        """The cluster, if there is one and it sees these stores. Else the threads."""
        if not all(store.full_path for store in stores) or not self.connection:
            return self.threads
        by_root = {str(store.root): store for store in stores}
        for root, store in by_root.items():
            if root not in self._is_seen:
                self._is_seen[root] = self.cluster.all_say(_sees, (store, _description(store)))
                if not self._is_seen[root]:
                    log.warning(
                        "The workers do not see %s, so the client does their work on it, and more "
                        "workers do not make that faster.",
                        replace(store, path=""),
                    )
        return self.cluster if all(map(self._is_seen.get, by_root)) else self.threads


def _description(place: Location) -> str | None:
    """What tells a node from that of another store at the same path."""
    node = place.find()
    return None if node is None else repr([getattr(node, "shape", None), dict(node.attrs)])


def _sees(expected: tuple[Location, str | None]) -> bool:
    place, description = expected
    try:
        return description is not None and _description(place) == description
    except (InputError, OSError):
        return False


def side_by_side(request: Callable[[Any], T], subjects: Iterable[Any]) -> list[T]:
    """Make a small request about each subject. Their time is mostly the wait for a server."""
    subjects = list(subjects)
    if len(subjects) < 2:
        return list(map(request, subjects))

    def with_notices(subject: Any) -> tuple[T, list[Notice]]:
        with collecting_notices() as notices:
            return request(subject), notices

    with Threads(min(REQUESTS_AT_ONCE, len(subjects))) as threads:
        answers = list(threads.map(with_notices, subjects))
    for notice in (each for _, notices in answers for each in notices):
        tell(*notice)  # from the caller's thread, where a warning finds the user's line
    return [answer for answer, _ in answers]
