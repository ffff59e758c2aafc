"""Creating a small file only if it does not exist, so that of several writers just one succeeds."""

import os
from contextlib import suppress
from pathlib import Path
from uuid import uuid4

from dnmf._store.folders import flush
from dnmf._store.location import Location
from dnmf._store.paths import filesystem
from dnmf._store.retries import retried


def create_once(location: Location, content: bytes) -> bool:
    """Write the file whole, and tell whether it is ours. No two writers' contents are equal."""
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
