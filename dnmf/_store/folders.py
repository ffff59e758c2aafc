"""What a local folder offers that Zarr does not use: locks, and writes that survive a power cut."""

import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from dnmf._errors import OutputBusyError
from dnmf._store.location import Location


@contextmanager
def lock(location: Location) -> Iterator[None]:
    """Create a folder and keep other runs out. The system lets go if this process dies."""
    folder = location.folder
    if folder is None or os.name != "posix":
        yield
        return
    import fcntl

    with location.reporting("write"):
        folder.mkdir(parents=True, exist_ok=True)
        descriptor = os.open(folder, os.O_RDONLY)
    try:
        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise OutputBusyError(
                f"Another run is writing to {location}. Wait for it, or use another output."
            ) from None
        except OSError:
            pass  # a file system without locks; the owner's name in the manifest still fences
        yield
    finally:
        with suppress(OSError):  # a forked child may share the descriptor
            fcntl.flock(descriptor, fcntl.LOCK_UN)
        os.close(descriptor)


def flush(path: Path | None) -> None:
    """A commit must not reach the disk before what it names."""
    if path is not None and os.name == "posix" and path.exists():
        for each in (*path.rglob("*"), path, path.parent):
            descriptor = os.open(each, os.O_RDONLY)
            try:
                os.fsync(descriptor)
            except OSError:
                if each.is_file():  # some file systems cannot sync a directory
                    raise
            finally:
                os.close(descriptor)
