"""Where arrays wait between two steps of a job, so that only their names pass the client.

Each bundle of arrays gets a new name. So a task that runs twice harms nothing, and only the bundle
whose name the client has received counts. Nothing on a shelf is pickled.
"""

import json
import tempfile
import threading
import weakref
from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from contextlib import closing, contextmanager, suppress
from dataclasses import dataclass
from typing import Any
from uuid import uuid4

import numpy as np
from numpy.typing import NDArray

from dnmf._errors import DamagedStoreError, InputError
from dnmf._store.arrays import create_group
from dnmf._store.bulk import delete_all, flush_all
from dnmf._store.crew import Crew, cached_property
from dnmf._store.location import Location
from dnmf._types import Json
from dnmf._workers.maps import Workers

SHELF = "_shelf"  # the group for it, within the matrix that is being written


class Shelf(ABC):
    """Keeps bundles of arrays for as long as a job needs them."""

    stores: list[Location] | None = None  # what a worker must see of it; None if it cannot
    is_remote = False

    @abstractmethod
    def _write(self, pieces: Sequence[Any]) -> Any:
        """Keep these buffers as one file, and give its name."""

    @abstractmethod
    def read(self, name: Any, first: int, stop: int) -> NDArray:
        """Some bytes of a file."""

    def put(self, arrays: Mapping[str, NDArray], about: Json | None = None) -> "Bundle":
        """Keep some arrays, with what JSON can say about them."""
        pieces = [np.ascontiguousarray(x).reshape(-1).view(np.uint8) for x in arrays.values()]
        places = np.cumsum([0, *map(len, pieces)]).tolist()
        index = {
            key: [array.dtype.str, array.shape, place]
            for (key, array), place in zip(arrays.items(), places, strict=False)
        }
        footer = json.dumps({"arrays": index, "about": about or {}}).encode()
        name = self._write([*(piece.data for piece in pieces), footer])
        return Bundle(self, name, (places[-1], places[-1] + len(footer)))


@dataclass(frozen=True, eq=False)
class Bundle:
    """Some arrays on a shelf."""

    shelf: Shelf
    name: Any
    footer_span: tuple[int, int]

    def __getstate__(self) -> Json:
        return {name: getattr(self, name) for name in ("shelf", "name", "footer_span")}

    @property
    def nbytes(self) -> int:
        return self.footer_span[1]

    @cached_property
    def _footer(self) -> Json:
        return json.loads(self.shelf.read(self.name, *self.footer_span).tobytes())

    @property
    def about(self) -> Json:
        return self._footer["about"]

    def read(self, key: str, first: int = 0, stop: int | None = None) -> NDArray:
        """An array, or some of its rows."""
        dtype, (length, *others), place = self._footer["arrays"][key]
        stop = length if stop is None else stop
        row_bytes = np.dtype(dtype).itemsize * int(np.prod(others))
        if stop == first:
            return np.empty((0, *others), dtype)
        content = self.shelf.read(self.name, place + first * row_bytes, place + stop * row_bytes)
        return np.require(content, requirements="W").view(dtype).reshape(-1, *others)


class TemporaryShelf(Shelf):
    """A shelf for the threads of this process. Its file goes however the process ends."""

    def __init__(self) -> None:
        self._file = tempfile.TemporaryFile(prefix="dnmf-")  # noqa: SIM115
        weakref.finalize(self, self._file.close)  # for an owner that fails before it closes this
        self._lock = threading.Lock()

    def close(self) -> None:
        self._file.close()

    def _write(self, pieces: Sequence[Any]) -> int:
        with self._lock:
            place = self._file.seek(0, 2)
            self._file.writelines(pieces)
        return place

    def read(self, name: int, first: int, stop: int) -> NDArray:
        content = np.empty(stop - first, np.uint8)
        with self._lock:
            self._file.seek(name + first)
            self._file.readinto(content.data)
        return content


class StoredShelf(Shelf):
    """A shelf in a store that all workers see. It outlasts any of them."""

    def __init__(self, location: Location) -> None:
        self.location = location
        self.stores = [location]
        self.is_remote = location.folder is None

    def _write(self, pieces: Sequence[Any]) -> str:
        name = uuid4().hex
        (self.location / name).write(pieces)
        return name

    def read(self, name: str, first: int, stop: int) -> NDArray:
        content = (self.location / name).read((int(first), int(stop)))
        if content is None or len(content) != stop - first:
            raise DamagedStoreError(
                f"A working file in {self.location} is missing or truncated. Run the call again, "
                "and let no other call write there meanwhile."
            )
        return content


@dataclass(frozen=True)
class Bench:
    """Some workers, with a shelf that all of them can use."""

    workers: Workers
    shelf: Shelf
    budget: int  # the bytes that each of their tasks may hold


@contextmanager
def open_bench(workers: Workers, matrix: Location | None, crew: Crew) -> Iterator[Bench]:
    """Give these workers a shelf. That of a cluster lies in the matrix that it is to write."""
    budget = workers.task_budget(crew.memory_limit)
    if workers.share_memory or matrix is None:
        with closing(TemporaryShelf()) as shelf:
            yield Bench(workers, shelf, budget)
        return
    create_group(matrix / SHELF)
    try:
        yield Bench(workers, StoredShelf(matrix / SHELF), budget)
    except BaseException:
        with suppress(OSError, InputError):  # the next attempt deletes it too
            (matrix / SHELF).delete()
        raise
    delete_all(matrix / SHELF, crew)
    flush_all(matrix, crew)
