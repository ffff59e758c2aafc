"""Flushing, copying and deleting all the files of an array or a group, on the crew's workers.

Each of those costs its process time in step with the bytes, or a request for each file.
"""

from collections.abc import Callable
from contextlib import suppress
from functools import partial
from pathlib import Path

from zarr.core.buffer import default_buffer_prototype
from zarr.core.sync import sync

from dnmf._errors import ClusterError, DamagedStoreError
from dnmf._store.crew import Crew
from dnmf._store.location import Location
from dnmf._store.locks import flush, flush_one

_FEW_BYTES = 32 << 20  # are dealt with here sooner than a cluster could be asked


def _shared(
    action: Callable[[str], None], place: Location, crew: Crew, name: str, *also: Location
) -> bool:
    """Have the workers act on each file below a place, and tell whether they have."""
    if not crew.has_cluster:
        return False
    sizes = place.files()
    if sum(sizes.values()) <= _FEW_BYTES:
        return False
    paths = sorted(sizes)
    with suppress(ClusterError):  # then this process does what is left
        workers = crew.for_stores([place, *also])
        if not workers.share_memory:
            # Neighbours are of one array, and so of one size.
            count = min(workers.threads, len(paths))
            parts = [paths[first::count] for first in range(count)]
            list(workers.map(partial(_for_each, action), parts, name=name))
            return True
    return False


def _for_each(action: Callable[[str], None], paths: list[str]) -> None:
    for path in paths:
        action(path)


def flush_all(place: Location, crew: Crew) -> None:
    """Have the disk hold all that is here."""
    if place.folder:
        _shared(partial(_flush_file, place), place, crew, "flush")
        flush(place.folder)  # which then costs little for the files


def _flush_file(place: Location, path: str) -> None:
    flush_one(Path(str(place.folder), path))


def copy_all(source: Location, target: Location, crew: Crew) -> None:
    """Copy an array whose name is never used again, so that a late worker finds nothing to copy."""
    copy = partial(_copy_file, source, target)
    if not _shared(copy, source, crew, "copy", target):
        _for_each(copy, list(source.files()))


def _copy_file(source: Location, target: Location, path: str) -> None:
    if (content := (source / path).read()) is None:
        raise DamagedStoreError(f"{source / path} has gone. Run the call again.")
    with target.reporting("write"):
        buffer = default_buffer_prototype().buffer.from_bytes(content.tobytes())
        sync(target.store(writable=True).set((target / path).path, buffer))


def delete_all(place: Location, crew: Crew) -> None:
    """Delete a place whose files' names are never used again, so that a late worker is harmless."""
    _shared(partial(_delete_file, place), place, crew, "delete")
    place.delete()


def _delete_file(place: Location, path: str) -> None:
    if path.endswith("zarr.json"):  # by which the workers know the place until the end
        return
    (place / path).delete_file()
    if place.folder:
        with suppress(OSError):  # at the first folder that has other files
            for folder in Path(path).parents[:-1]:
                (place.folder / folder).rmdir()
