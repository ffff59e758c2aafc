"""What Zarr does not offer: locks, writes that survive a crash, and files that one writer wins."""

import os
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any
from uuid import uuid4

import portalocker

from dnmf._errors import OutputBusyError
from dnmf._store.location import Location
from dnmf._store.paths import filesystem, is_system_file
from dnmf._store.retries import retried


@contextmanager
def lock(location: Location) -> Iterator[None]:
    """Create a folder and keep other runs out. The system lets go if this process dies."""
    with ExitStack() as stack:
        if folder := location.folder:
            with location.reporting("write"):
                folder.mkdir(parents=True, exist_ok=True)
                handle = stack.enter_context(_lockable(folder))
            try:
                portalocker.lock(handle, portalocker.LOCK_EX | portalocker.LOCK_NB)
                stack.callback(portalocker.unlock, handle)  # a forked child may share it
            except portalocker.AlreadyLocked:
                raise OutputBusyError(
                    f"Another run is writing to {location}. Wait for it, or use another output."
                ) from None
            except portalocker.LockException:
                pass  # a file system without locks; the owner's name in the manifest still fences
        yield


@contextmanager
def _lockable(folder: Path) -> Iterator[Any]:
    """What to lock: the folder itself, or on Windows, which locks only files, a file beside it."""
    if sys.platform == "win32":
        path = folder.parent / f".{folder.name}.lock"
        try:
            with path.open("a") as file:
                yield file
        finally:
            with suppress(OSError):  # as long as another run has it open
                path.unlink()
    else:
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            yield descriptor
        finally:
            os.close(descriptor)


def flush(path: Path | None) -> None:
    """Write a path through to the disk, so that no commit gets there before what it names."""
    if path is not None and path.exists():
        for each in (*path.rglob("*"), path, path.parent):
            flush_one(each)


def flush_one(path: Path) -> None:
    try:
        _sync(path)
    except OSError:
        if path.is_file() and not is_system_file(path.name):  # few can sync a directory
            raise


def _sync(path: Path) -> None:
    descriptor = os.open(path, os.O_RDWR if sys.platform == "win32" else os.O_RDONLY)
    try:
        os.fsync(descriptor)
        if sys.platform == "darwin":  # where fsync stops at the drive's cache
            import fcntl

            with suppress(OSError):  # which network volumes lack
                fcntl.fcntl(descriptor, fcntl.F_FULLFSYNC)
    finally:
        os.close(descriptor)


def create_once(location: Location, content: bytes) -> bool:
    """Create a file whole, and tell whether this writer has won. Writers' contents must differ."""
    with location.reporting("write"):
        if location.folder:
            return _create_on_disk(location.folder, content)
        system, root = filesystem(str(location.root), location.options)
        path = f"{root}/{location.path}"

        def put() -> bool:
            try:
                system.pipe_file(path, content, mode="create")
            except Exception:
                # Servers refuse a second file in different words. And the first may be that of
                # this very request, whose answer was lost.
                system.invalidate_cache()
                with suppress(FileNotFoundError, PermissionError):
                    return system.cat_file(path) == content
                raise
            return True

        return retried(put, f"Writing {location}")


def _create_on_disk(path: Path, content: bytes) -> bool:
    draft = path.with_name(f"{path.name}.{uuid4().hex[:12]}.partial")
    path.parent.mkdir(parents=True, exist_ok=True)
    try:
        draft.write_bytes(content)
        flush(draft)
        try:
            os.link(draft, path)
        except OSError:  # it exists; or the file system has no links, and a lock must do
            if not path.exists():
                os.replace(draft, path)
            elif path.read_bytes() != content:  # NFS may report a link that it has just made
                return False
    finally:
        draft.unlink(missing_ok=True)
    flush(path.parent)
    return True
