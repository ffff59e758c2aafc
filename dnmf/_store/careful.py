"""A store that retries, and that does not mistake a lost chunk for zeros."""

import asyncio
import logging
from collections.abc import AsyncIterator, Iterable
from dataclasses import dataclass
from functools import partial
from typing import Any

from zarr.abc.store import ByteRequest, RangeByteRequest, Store, SuffixByteRequest
from zarr.core.buffer import Buffer, BufferPrototype
from zarr.storage import LocalStore

from dnmf._errors import DamagedStoreError
from dnmf._store.retries import is_forbidden, retried_async

log = logging.getLogger("dnmf")

Buffers = list[Buffer | None]


@dataclass(repr=False)
class ReadFailure(Exception):
    """A read got no bytes from the store. Any other error in a read is about damaged bytes."""

    error: Exception

    def __repr__(self) -> str:
        return f"ReadFailure({type(self.error).__name__})"  # its text may hold credentials

    __str__ = __repr__


class CarefulStore(Store):
    """A store that retries, and tells a chunk that is left out from one that is lost.

    With `complete`, every chunk must exist. Otherwise a chunk may be left out, as Zarr allows for
    zeros, but only while the key `anchor` shows that the array is still there.

    Zarr's WrapperStore would forward each new way of reading straight to the inner store. The base
    class builds them all on `get`.
    """

    supports_writes = supports_deletes = supports_listing = True

    def __init__(
        self,
        store: Store,
        complete: bool = False,
        anchor: str | None = None,
        forbids_missing: bool = False,
    ) -> None:
        self.inner: Store = store.inner if isinstance(store, CarefulStore) else store
        super().__init__(read_only=self.inner.read_only)
        self.complete = complete
        self.anchor = anchor
        self.forbids_missing = forbids_missing

    def __eq__(self, other: object) -> bool:
        return self is other

    def with_read_only(self, read_only: bool = False) -> "CarefulStore":
        store = CarefulStore(self.inner, self.complete, self.anchor, self.forbids_missing)
        store._read_only = read_only
        return store

    async def get(
        self, key: str, prototype: BufferPrototype, byte_range: ByteRequest | None = None
    ) -> Buffer | None:
        try:
            value = await self._fetch(key, prototype, byte_range)
        except ReadFailure as failure:
            if not (is_forbidden(failure.error) and await self._forbids_missing(key, prototype)):
                raise
            value = None
        if value is not None:
            return _requested_part(key, value, byte_range)
        if self.complete:
            raise DamagedStoreError(f"the chunk {key} is missing")
        if self.anchor and await self._fetch(self.anchor, prototype, None) is None:
            raise DamagedStoreError("the array has vanished")
        return None

    async def _forbids_missing(self, key: str, prototype: BufferPrototype) -> bool:
        """Whether a 403 for this key may mean that it is missing. For a chunk, ask the server."""
        if self.forbids_missing or self.complete or not self.anchor:
            return self.forbids_missing
        try:
            await self._fetch(f"{key}.absent", prototype, None)
        except ReadFailure as failure:
            if is_forbidden(failure.error) and await self._fetch(self.anchor, prototype, None):
                self.forbids_missing = True
                log.warning(
                    "The server answers 403 for the chunk %s, as it does for any missing key. "
                    "It is read as the fill value, which is wrong if it exists but is forbidden.",
                    key,
                )
        return self.forbids_missing

    async def _fetch(
        self, key: str, prototype: BufferPrototype, byte_range: ByteRequest | None
    ) -> Buffer | None:
        try:
            await self.inner._ensure_open()
            request = partial(self.inner.get, key, prototype, byte_range)
            return await retried_async(request, f"Reading {key}")
        except Exception as error:
            raise ReadFailure(error) from None

    async def get_partial_values(
        self, prototype: BufferPrototype, key_ranges: Iterable[tuple[str, ByteRequest | None]]
    ) -> Buffers:
        return await asyncio.gather(*(self.get(key, prototype, part) for key, part in key_ranges))

    async def set(self, key: str, value: Buffer) -> None:
        self._check_writable()
        request = partial(self.inner.set, key, value)
        is_disk = isinstance(self.inner, LocalStore)  # which stays full
        await (request() if is_disk else retried_async(request, f"Writing {key}"))

    async def exists(self, key: str) -> bool:
        try:
            return await retried_async(partial(self.inner.exists, key), f"Looking for {key}")
        except Exception as error:
            if is_forbidden(error):
                return False
            raise

    async def delete(self, key: str) -> None:
        raise NotImplementedError("Zarr's deletions expand patterns. Use Location.delete.")

    def list(self) -> AsyncIterator[str]:
        return self.inner.list()

    def list_prefix(self, prefix: str) -> AsyncIterator[str]:
        return self.inner.list_prefix(prefix)

    def list_dir(self, prefix: str) -> AsyncIterator[str]:
        return self.inner.list_dir(prefix)


def _requested_part(key: str, value: Buffer, byte_range: Any) -> Buffer:
    """The range that was asked for, from an answer that may be the whole object or too short."""
    wanted = 1
    if isinstance(byte_range, RangeByteRequest):
        wanted = byte_range.end - byte_range.start
        value = value[byte_range.start : byte_range.end] if len(value) > wanted else value
    elif isinstance(byte_range, SuffixByteRequest):
        wanted = byte_range.suffix
        value = value[-wanted:]
    if len(value) < wanted:  # Zarr would read an empty shard as zeros
        raise DamagedStoreError(f"{key} is truncated")
    return value
