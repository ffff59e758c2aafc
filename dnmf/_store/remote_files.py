"""A file behind a URL, whose reads are retried and whose errors hold no credentials.

The file may be a zipped store, which Zarr's own ZipStore cannot open there.
"""

import asyncio
import io
import shutil
import tempfile
import threading
from collections.abc import AsyncIterator, Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import IO, Any, TypeVar
from zipfile import ZipFile

from zarr.abc.store import ByteRequest, Store
from zarr.core.buffer import Buffer, BufferPrototype

from dnmf._store.credentials import redact
from dnmf._store.paths import Options, filesystem
from dnmf._store.retries import kind_of_failure, retried, root_cause

T = TypeVar("T")


class RemoteFile(io.RawIOBase):
    """Reads a file by ranges of bytes.

    If the server knows no ranges, the file is first downloaded.
    """

    def __init__(self, url: str, options: Options) -> None:
        self._name = redact(url, options)
        self._options = options
        self._position = 0
        self._failure: Exception | None = None
        self._stream: Any = None
        self._system, self._path = filesystem(url, options)
        self._is_http = "http" in self._system.protocol
        self._stream = self._retried(self._open)

    def _open(self) -> Any:
        if not self._is_http:
            return self._system.open(self._path, "rb")
        # The default cache is left in disorder by a request that fails.
        stream = self._system.open(self._path, "rb", cache_type="readahead")
        if stream.size is not None and type(stream).__name__ != "HTTPStreamFile":
            return stream
        stream.close()
        return self._local_copy()

    def _local_copy(self) -> IO[bytes]:
        copy = tempfile.TemporaryFile(prefix="dnmf-")  # noqa: SIM115
        with self._system.open(self._path, "rb", block_size=0) as whole:
            shutil.copyfileobj(whole, copy, 1 << 20)
        return copy

    def _read(self, count: int) -> bytes:
        self._stream.seek(self._position)
        try:
            return self._stream.read(count)
        except ValueError as error:
            if not self._is_http or "range request" not in str(error):
                raise
        self._stream = self._local_copy()
        return self._read(count)

    def _retried(self, request: Callable[[], T]) -> T:
        try:
            return retried(request, f"Reading {self._name}")
        except Exception as error:
            cause = root_cause(error)
        # Raised outside the handler, so that it has no context with the whole URL in it.
        if isinstance(cause, FileNotFoundError | IsADirectoryError):
            self._failure = type(cause)(self._name)
        else:
            reason = redact(str(cause) or type(cause).__name__, self._options)
            self._failure = kind_of_failure(cause)(f"Cannot read {self._name}: {reason}")
        raise self._failure

    @contextmanager
    def reporting_failed_reads(self) -> Iterator[None]:
        """Parsers report a read that failed as damage to the file. This raises the true cause."""
        try:
            yield
        except Exception:
            if self._failure is None:
                raise
            raise self._failure from None

    def readinto(self, buffer: Any) -> int:
        data = self._retried(partial(self._read, len(buffer)))
        buffer[: len(data)] = data
        self._position += len(data)
        return len(data)

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        if whence == io.SEEK_END:
            offset += self._stream.seek(0, io.SEEK_END)
        elif whence == io.SEEK_CUR:
            offset += self._position
        if offset < 0:
            raise OSError("A position before the start of the file was asked for.")
        self._position = offset
        return offset

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def close(self) -> None:
        if self._stream is not None:
            self._stream.close()
        super().close()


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
