"""A zipped store behind a URL, which Zarr's own ZipStore cannot open."""

import asyncio
import threading
from collections.abc import AsyncIterator
from typing import Any
from zipfile import ZipFile

from zarr.abc.store import ByteRequest, Store
from zarr.core.buffer import Buffer, BufferPrototype

from dnmf._store.paths import Options
from dnmf._store.remote_files import RemoteFile


class RemoteZipStore(Store):
    """Serves `get` for a CarefulStore, which cuts out the range that was asked for."""

    supports_writes = supports_deletes = False
    supports_listing = True

    def __init__(self, url: str, options: Options) -> None:
        super().__init__(read_only=True)
        self.url = url
        self._options = options
        self._lock = threading.Lock()
        self._archive: ZipFile | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        return RemoteZipStore, (self.url, self._options)

    def __eq__(self, other: object) -> bool:
        return self is other

    def __hash__(self) -> int:
        return hash(self.url)

    def archive(self) -> ZipFile:
        with self._lock:
            if self._archive is None:
                file = RemoteFile(self.url, self._options)
                with file.reporting_failed_reads():
                    self._archive = ZipFile(file)
            return self._archive

    def _read(self, key: str) -> bytes | None:
        try:
            return self.archive().read(key)
        except KeyError:
            return None

    async def get(
        self, key: str, prototype: BufferPrototype, byte_range: ByteRequest | None = None
    ) -> Buffer | None:
        data = await asyncio.to_thread(self._read, key)
        return None if data is None else prototype.buffer.from_bytes(data)

    async def exists(self, key: str) -> bool:
        return key in self.archive().NameToInfo

    async def list_prefix(self, prefix: str) -> AsyncIterator[str]:
        for key in self.archive().namelist():
            if key.startswith(prefix):
                yield key

    def list(self) -> AsyncIterator[str]:
        return self.list_prefix("")

    def _refuse(self, *arguments: Any) -> Any:
        raise PermissionError("a zip file is only read")

    set = delete = list_dir = get_partial_values = _refuse  # type: ignore[assignment]
