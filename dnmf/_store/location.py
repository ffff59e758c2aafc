"""A place in a Zarr store: small enough to send to a worker, and safe to print."""

import os
import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any
from urllib.parse import unquote
from zipfile import BadZipFile, ZipFile

import zarr
from zarr.abc.store import Store
from zarr.core.sync import sync
from zarr.storage import FsspecStore, LocalStore, WrapperStore, ZipStore

from dnmf._errors import DamagedStoreError, InputError
from dnmf._store.careful import CarefulStore, is_permanent

Node = zarr.Array | zarr.Group
Options = Mapping[str, Any] | None

_URL_SECRETS = re.compile(r"(?<=://)[^/\s]*@|\?[^\s'\"]*=[^\s'\"]*")
_SECRET_NAME = re.compile(r"key|secret|token|password|credential|auth", re.IGNORECASE)


def is_url(path: str) -> bool:
    return "://" in path and not path.startswith("file://")


def local_path(path: str) -> Path:
    """Absolute, since a worker has another working directory."""
    path = unquote(path.removeprefix("file://")) if path.startswith("file://") else path
    return Path(os.path.abspath(os.path.expanduser(path)))


def redact(text: str, options: Options = None) -> str:
    """`text` without the credentials of any URL in it, of `options` or of the environment."""
    ambient = {name: value for name, value in os.environ.items() if name.startswith("AWS_")}
    for secret in _secrets({**ambient, **(options or {})}):
        text = text.replace(secret, "***")
    return _URL_SECRETS.sub("", text)


def _secrets(options: Mapping[str, Any]) -> Iterator[str]:
    for name, value in options.items():
        if isinstance(value, Mapping):
            yield from _secrets(value)
        elif isinstance(value, str) and len(value) >= 4 and _SECRET_NAME.search(name):
            yield value


@dataclass(frozen=True, repr=False)
class Location:
    root: str | Store
    path: str = ""
    options: Options = field(default=None, compare=False)

    @classmethod
    def of(cls, target: str | os.PathLike[str], options: Options = None) -> "Location":
        if not isinstance(target, str | os.PathLike) or not os.fspath(target):
            raise InputError(f"Expected a path or URL, not {target!r}.")
        text = os.fspath(target)
        if is_url(text):
            return cls(text.rstrip("/"), "", options or None)
        path = local_path(text)
        for archive in (path, *path.parents):
            if archive.suffix.lower() == ".zip" and archive.is_file():
                return cls(str(archive), "/".join(path.relative_to(archive).parts))
        return cls(str(path))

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
        root = self.root if isinstance(self.root, str) else f"<{type(self.root).__name__}>"
        return redact(f"{root}/{self.path}".rstrip("/"), self.options)

    @property
    def folder(self) -> Path | None:
        """The directory, if this is one."""
        if not isinstance(self.root, str) or is_url(self.root) or self._is_zip:
            return None
        return Path(self.root) / self.path

    @property
    def parent(self) -> "Location | None":
        if self.path:
            return replace(self, path=self.path.rpartition("/")[0])
        if isinstance(self.root, str) and not self._is_zip:
            above = self.root.rpartition("/")[0]
            if above and not above.endswith(":/"):
                return replace(self, root=above)
        return None

    @property
    def _is_zip(self) -> bool:
        return str(self.root).lower().endswith(".zip") and Path(str(self.root)).is_file()

    def store(self, writable: bool = False) -> Store:
        if not isinstance(self.root, str):
            return self.root if writable or self.root.read_only else _ReadOnly(self.root)
        if self._is_zip:
            if writable:
                raise InputError(f"{self} is a zip file, which is only read. Write to a folder.")
            return ZipStore(self.root, mode="r")
        if not is_url(self.root):
            return LocalStore(self.root, read_only=not writable)
        try:
            return FsspecStore.from_url(self.root, dict(self.options or {}), read_only=not writable)
        except (ImportError, ValueError, TypeError) as error:
            advice = " Install dnmf[s3]." if isinstance(error, ImportError) else ""
            raise InputError(f"Cannot use {self}: {self.explain(error)}.{advice}") from None

    def find(self, *, writable: bool = False) -> Node | None:
        """The array or group here, if there is one. Nothing is created."""
        if self.folder and not self.folder.is_dir():
            return None
        with self.reporting("open"):
            store = CarefulStore(self.store(writable))
            try:
                mode: Any = "r+" if writable else "r"
                # Consolidated metadata goes stale, and fails whole for one unknown data type.
                options: Any = {"path": self.path, "mode": mode, "use_consolidated": False}
                with suppress(FileNotFoundError):  # fewer requests than probing for both formats
                    return zarr.open(store, zarr_format=3, **options)
                return zarr.open(store, zarr_format=2, **options)
            except FileNotFoundError:
                return None
            except (ValueError, KeyError, TypeError, BadZipFile) as error:
                if isinstance(error, InputError):
                    raise
                raise DamagedStoreError(
                    f"{self} is not a valid Zarr store: {self.explain(error)}"
                ) from None

    def is_empty(self) -> bool:
        if self.folder:
            folder = self.folder
            return not folder.exists() or (folder.is_dir() and not any(folder.iterdir()))
        return not self.children()

    def children(self) -> list[str]:
        async def listing() -> list[str]:
            return [name async for name in self.store().list_dir(self.path) if name]

        if self._is_zip:
            with ZipFile(str(self.root)) as archive:
                above = f"{self.path}/".lstrip("/")
                below = (n.removeprefix(above) for n in archive.namelist() if n.startswith(above))
                return sorted({name.partition("/")[0] for name in below} - {""})
        if self.folder:
            return sorted(os.listdir(self.folder)) if self.folder.is_dir() else []
        with self.reporting("list"):
            return sorted(sync(listing()))

    def delete(self) -> None:
        with self.reporting("delete"):
            sync(self.store(writable=True).delete_dir(self.path))

    def explain(self, error: BaseException) -> str:
        return redact(str(error) or type(error).__name__, self.options)

    @contextmanager
    def reporting(self, action: str) -> Iterator[None]:
        """Name this place in a storage error, and drop the chain, which may hold credentials."""
        try:
            yield
        except InputError:
            raise
        except Exception as error:
            kind = InputError if is_permanent(error) else OSError
            raise kind(f"Cannot {action} {self}: {self.explain(error)}") from None


class _ReadOnly(WrapperStore):
    @property
    def read_only(self) -> bool:
        return True
