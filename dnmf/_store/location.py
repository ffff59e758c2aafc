"""A place in a Zarr store: small enough to send to a worker, and safe to print."""

import os
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, replace
from datetime import datetime
from pathlib import Path
from typing import Any
from zipfile import BadZipFile, ZipFile

import numpy as np
import zarr
from fsspec.implementations.asyn_wrapper import AsyncFileSystemWrapper
from numpy.typing import NDArray
from zarr.abc.store import RangeByteRequest, Store
from zarr.core.buffer import default_buffer_prototype
from zarr.core.sync import sync
from zarr.storage import FsspecStore, LocalStore, ZipStore

from dnmf._errors import DamagedStoreError, ForbiddenError, InputError, LastingStorageError
from dnmf._store.careful import CarefulStore, ReadFailure
from dnmf._store.credentials import redact
from dnmf._store.paths import Options, filesystem, is_system_file, is_url, local_path
from dnmf._store.remote_files import RemoteZipStore
from dnmf._store.retries import kind_of_failure, retried, root_cause
from dnmf._workers.maps import Threads

Node = zarr.Array | zarr.Group

_ZIP_URL = re.compile(r"([^:]+://.+?/.*?\.zip)(?:/([^?]*))?(\?.*)?", re.IGNORECASE)
_DELETIONS_AT_ONCE = 16
_TIMES_OF_WRITING = ("LastModified", "last_modified", "updated", "mtime", "created")


@dataclass(frozen=True, repr=False)
class Location:
    """A root, which is a path, a URL or an open store, and a path below it."""

    root: str | Store
    path: str = ""
    options: Options = field(default=None, compare=False)
    # Whether 403 means that a key is missing, as on S3 for those who may not list the bucket.
    forbids_missing: bool = field(default=False, compare=False)

    @classmethod
    def of(cls, target: str | os.PathLike[str], options: Options = None) -> "Location":
        if not isinstance(target, str | os.PathLike) or not os.fspath(target):
            raise InputError(f"Expected a path or URL, not {target!r}.")
        text = os.fspath(target)
        if is_url(text):
            plain = cls(text.rstrip("/"), "", options or None)
            return plain._in_remote_zip() or plain
        path = local_path(text)
        for archive in (path, *path.parents):
            if archive.suffix.lower() == ".zip" and archive.is_file():
                return cls(str(archive), "/".join(path.relative_to(archive).parts))
        return cls(str(path))

    def _in_remote_zip(self) -> "Location | None":
        if not (found := _ZIP_URL.fullmatch(str(self.root))) or "::" in found[0]:
            return None
        store = RemoteZipStore(found[1] + (found[3] or ""), self.options)
        self.store()  # which refuses a URL that cannot be used
        with self.reporting("open"):
            try:
                store.archive()
            except (FileNotFoundError, IsADirectoryError, BadZipFile) as error:
                if isinstance(error, BadZipFile) and self.find() is None:
                    raise
                return None  # a folder may have such a name too
        return replace(self, root=store, path=found[2] or "")

    @classmethod
    def of_node(cls, node: Node) -> "Location":
        store = node.store
        if type(store) is LocalStore:
            return cls(str(local_path(str(store.root))), node.path)
        if type(store) is ZipStore and store.read_only:
            return cls(str(local_path(str(store.path))), node.path)
        return cls(store, node.path)

    def __truediv__(self, child: str) -> "Location":
        return replace(self, path=f"{self.path}/{child}".strip("/"))

    def __repr__(self) -> str:
        root = self.root.url if isinstance(self.root, RemoteZipStore) else self.root
        root = root if isinstance(root, str) else f"<{type(root).__name__}>"
        return redact(f"{redact(root)}/{self.path}".rstrip("/"), self.options)

    @property
    def folder(self) -> Path | None:
        """The directory, if this is one."""
        if not isinstance(self.root, str) or is_url(self.root) or self._is_zip:
            return None
        return Path(self.root) / self.path

    @property
    def full_path(self) -> str | None:
        """The path or URL that opens this place again. An open store may have none."""
        root = self.root.url if isinstance(self.root, RemoteZipStore) else self.root
        return f"{root}/{self.path}".rstrip("/") if isinstance(root, str) else None

    def split(self) -> tuple["Location | None", str]:
        """The place above, if there is one, and this one's name in it."""
        if self.path:
            above, _, name = self.path.rpartition("/")
            return replace(self, path=above), name
        if (folder := self.folder) and folder.name:
            return replace(self, root=str(folder.parent)), folder.name
        if isinstance(self.root, str) and is_url(self.root):
            above, _, name = self.root.rpartition("/")
            if not above.endswith(":/"):
                return replace(self, root=above), name
        return None, ""

    @property
    def _is_zip(self) -> bool:
        if isinstance(self.root, str):
            return self.root.lower().endswith(".zip") and Path(self.root).is_file()
        return isinstance(self.root, RemoteZipStore)

    def store(self, writable: bool = False) -> CarefulStore:
        if writable and self._is_zip:
            raise InputError(f"{self} is a zip file, which is only read. Write to a folder.")
        store = CarefulStore(self._plain_store(writable), forbids_missing=self.forbids_missing)
        return store.with_read_only(not writable)

    def _plain_store(self, writable: bool) -> Store:
        if not isinstance(self.root, str):
            return self.root
        if self._is_zip:
            return ZipStore(self.root, mode="r")
        if not is_url(self.root):
            return LocalStore(self.root, read_only=not writable)
        try:
            system, path = sync(_on_zarrs_loop(self.root, self.options))
        except (ImportError, ValueError, TypeError) as error:
            advice = " Install dnmf[s3]." if isinstance(error, ImportError) else ""
            raise InputError(f"Cannot use {self}: {self.explain(error)}.{advice}") from None
        if not system.async_impl:
            system = AsyncFileSystemWrapper(system)
            system.asynchronous = True
        return FsspecStore(system, read_only=not writable, path=path)

    def find(self) -> Node | None:
        """The array or group here, if there is one. Nothing is created."""
        try:
            return self._find()
        except ForbiddenError:
            # Zarr 2 is found only after Zarr 3's metadata has turned out to be missing.
            if (node := replace(self, forbids_missing=True)._find()) is None:
                raise
            return node

    def _find(self) -> Node | None:
        if self.folder and not self.folder.is_dir():
            return None
        with self.reporting("open"):
            store = self.store()
            try:
                # Consolidated metadata goes stale, and fails whole for one unknown data type.
                options: Any = {"path": self.path, "mode": "r", "use_consolidated": False}
                with suppress(FileNotFoundError):  # fewer requests than probing for both formats
                    return zarr.open(store, zarr_format=3, **options)
                return zarr.open(store, zarr_format=2, **options)
            except FileNotFoundError:
                return None
            except (ValueError, KeyError, TypeError) as error:
                raise DamagedStoreError(
                    f"{self} is not a valid Zarr store: {self.explain(error)}"
                ) from None

    def children(self) -> list[str]:
        """What is here, but for the system's own files."""
        with self.reporting("list"):
            names = self._listing() if self.folder else retried(self._listing, f"Listing {self}")
        return sorted({name for name in names if name and not is_system_file(name)})

    def _listing(self) -> list[str]:
        async def listing(store: Store) -> list[str]:
            return [name async for name in store.list_dir(self.path)]

        if self.folder:
            return os.listdir(self.folder) if self.folder.is_dir() else []
        if not self._is_zip:
            return sync(listing(self.store()))
        if isinstance(self.root, RemoteZipStore):
            keys = self.root.archive().namelist()
        else:
            with ZipFile(str(self.root)) as archive:
                keys = archive.namelist()
        above = f"{self.path}/".lstrip("/")
        return [key.removeprefix(above).split("/")[0] for key in keys if key.startswith(above)]

    def files(self) -> dict[str, int]:
        """The size of each file at any depth below here, by its path from here."""
        with self.reporting("list"):
            system, root = filesystem(str(self.root), self.options)
            path = f"{root}/{self.path}".rstrip("/")
            found = retried(lambda: system.find(f"{path}/", detail=True), f"Listing {self}")
        sizes = {key[len(path) + 1 :]: about["size"] for key, about in found.items()}
        return {key: size for key, size in sizes.items() if not _has_system_file(key)}

    def read(self, span: tuple[int, int] | None = None) -> NDArray | None:
        """The bytes of this file, or a range of them. None if there is no such file."""
        with self.reporting("read"):
            if self.folder:
                first, stop = span or (0, -1)
                with suppress(FileNotFoundError):
                    return np.fromfile(self.folder, np.uint8, stop - first, offset=first)
                return None
            wanted = span and RangeByteRequest(*span)
            found = sync(self.store().get(self.path, default_buffer_prototype(), wanted))
            return None if found is None else found.as_numpy_array().view(np.uint8)

    def write(self, pieces: Sequence[Any]) -> None:
        """Write these buffers as one file. A folder that has been deleted is not made again."""
        with self.reporting("write"):
            if self.folder:
                with self.folder.open("wb") as file:
                    file.writelines(pieces)
            else:
                content = default_buffer_prototype().buffer.from_bytes(b"".join(pieces))
                sync(self.store(writable=True).set(self.path, content))

    def stamp(self) -> Any:
        """What the file system says of this file, which changes when it is written again."""
        if self.folder:
            with suppress(OSError):
                status = self.folder.stat()
                return status.st_size, status.st_mtime_ns
        elif about := self._remote_info():
            return [about.get(name) for name in ("size", "ETag", "etag", "mtime", "created")]
        return None

    def written_at(self) -> float | None:
        """When this file was written, by the clock of its store."""
        if self.folder:
            with suppress(OSError):
                return self.folder.stat().st_mtime
        about = self._remote_info()
        for written in filter(None, map(about.get, _TIMES_OF_WRITING)):
            with suppress(ValueError):
                written = datetime.fromisoformat(written) if isinstance(written, str) else written
                return written.timestamp() if isinstance(written, datetime) else float(written)
        return None

    def _remote_info(self) -> dict[str, Any]:
        if self.folder is None and isinstance(self.root, str) and not self._is_zip:
            system, root = filesystem(self.root, self.options)
            with suppress(ForbiddenError), self.reporting("read"), suppress(FileNotFoundError):
                return retried(lambda: system.info(f"{root}/{self.path}"), f"Reading {self}")
        return {}

    def delete(self) -> None:
        """Delete all that is here, file by file, since fsspec would take a path for a pattern."""
        with self.reporting("delete"):
            if self.folder:
                _delete_local(self.folder)
            else:
                retried(self._delete_remote, f"Deleting {self}")

    def delete_file(self) -> None:
        """Delete this one file, if it is there."""
        with self.reporting("delete"), suppress(FileNotFoundError):
            system, root = filesystem(str(self.root), self.options)
            retried(lambda: system.rm_file(f"{root}/{self.path}"), f"Deleting {self}")

    def _delete_remote(self) -> None:
        def delete(key: str) -> None:
            with suppress(FileNotFoundError):
                system.rm_file(key)

        system, root = filesystem(str(self.root), self.options)
        path = f"{root}/{self.path}".rstrip("/")
        found = system.find(path, withdirs=not system.async_impl, detail=True)
        ours = [key for key in found if not _has_system_file(key[len(path) :])]
        folders = {key for key in ours if found[key]["type"] == "directory"}
        with Threads(_DELETIONS_AT_ONCE) as threads:
            list(threads.map(delete, set(ours) - folders))
        for key in sorted(folders, reverse=True):
            with suppress(OSError):
                system.rmdir(key)

    def explain(self, error: BaseException) -> str:
        return redact(str(error) or type(error).__name__, self.options)

    @contextmanager
    def reporting(self, action: str) -> Iterator[None]:
        """Name this place in a storage error, and drop the chain, which may hold credentials."""
        try:
            yield
        except (InputError, LastingStorageError):
            raise
        except Exception as error:
            cause = root_cause(error.error if isinstance(error, ReadFailure) else error)
            raise kind_of_failure(cause)(f"Cannot {action} {self}: {self.explain(cause)}") from None


async def _on_zarrs_loop(url: str, options: Options) -> tuple[Any, str]:
    """fsspec keeps a file system for each thread that asks, and each would open its own session."""
    return filesystem(url, options, asynchronous=True)


def _has_system_file(path: str) -> bool:
    return any(map(is_system_file, path.split("/")))


def _delete_local(path: Path) -> None:
    if path.is_symlink() or not path.is_dir():
        path.unlink(missing_ok=True)
        return
    for child in path.iterdir():
        if not is_system_file(child.name):
            _delete_local(child)
    if not any(path.iterdir()):
        path.rmdir()
