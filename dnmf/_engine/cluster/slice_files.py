"""The slices that one worker holds, as files in its own folder.

A slice is read about once in a pass and the system caches its file, so this costs little. In return
the workers' memory does not bound the broadcast factor.
"""

import errno
import pickle
import tempfile
import threading
from collections.abc import Container
from pathlib import Path
from typing import Any
from uuid import uuid4

from dnmf._errors import ClusterError, WorkerLostError


class SliceFiles:
    """Values under the number of their array and a name."""

    def __init__(self, parent: str, address: str) -> None:
        self._folder = tempfile.TemporaryDirectory(
            prefix="dnmf-slices-", dir=parent, ignore_cleanup_errors=True
        )
        self._address = address
        self._paths: dict[int, dict[object, Path]] = {}
        self._lock = threading.Lock()

    def close(self) -> None:
        self._folder.cleanup()

    def put(self, number: int, name: object, value: object) -> None:
        path = Path(self._folder.name, uuid4().hex)
        try:
            with path.open("wb") as file:
                pickle.dump(value, file, pickle.HIGHEST_PROTOCOL)
        except OSError as error:
            raise self._failure(error) from None
        with self._lock:
            paths = self._paths.setdefault(number, {})
            if name in paths:
                path.replace(paths[name])
            else:
                paths[name] = path

    def get(self, number: int, name: object) -> Any:
        if (path := self._paths.get(number, {}).get(name)) is None:
            raise WorkerLostError("The client has given this attempt up.")
        return self._load(path)

    def take(self, number: int, name: object) -> Any:
        """Give a value and delete it, or give None if there is none."""
        with self._lock:
            path = self._paths.get(number, {}).pop(name, None)
        if path is None:
            return None
        value = self._load(path)
        path.unlink()
        return value

    def _load(self, path: Path) -> Any:
        try:
            with path.open("rb") as file:
                return pickle.load(file)
        except OSError as error:
            raise self._failure(error) from None

    def _failure(self, error: OSError) -> ClusterError:
        if error.errno == errno.ENOENT:
            return WorkerLostError("A worker's files were deleted.", self._address)
        return ClusterError(
            f"The worker {self._address} cannot keep its slices of a factor in {self._folder.name} "
            f"({error.strerror}). Make room there, or give the workers another --local-directory."
        )

    def drop_all_but(self, alive: Container[int], horizon: int) -> None:
        """Delete the arrays that are not alive. Those from the `horizon` on are being made."""
        with self._lock:
            dead = [number for number in self._paths if number < horizon and number not in alive]
            paths = [path for number in dead for path in self._paths.pop(number).values()]
        for path in paths:
            path.unlink(missing_ok=True)


FILES: dict[str, SliceFiles] = {}  # by the name of their fit's cache on this worker
