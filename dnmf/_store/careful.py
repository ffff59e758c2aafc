"""A store that retries, and that does not mistake a lost chunk for zeros."""

import asyncio
from collections.abc import AsyncIterator, Iterable
from dataclasses import dataclass
from functools import partial
from typing import Any

from zarr.abc.store import ByteRequest, RangeByteRequest, Store, SuffixByteRequest
from zarr.core.buffer import Buffer, BufferPrototype
from zarr.storage import LocalStore

from dnmf._errors import DamagedStoreError
from dnmf._store.retries import retried_async

Buffers = list[Buffer | None]


@dataclass
class ReadFailure(Exception):
    """The store gave no bytes. Any other error in a read is about the bytes that it gave."""

    error: Exception


class CarefulStore(Store):
    """With `complete`, every chunk must exist. Otherwise a chunk may be left out, as Zarr
    allows for zeros, but only while the key `anchor` shows that the array is still there.

    Zarr's WrapperStore would forward each new way of reading straight to the inner store. The
    base class builds them all on `get`.
    """

    supports_writes = supports_deletes = supports_listing = True

    def __init__(self, store: Store, complete: bool = False, anchor: str | None = None) -> None:
        self.inner: Store = store.inner if isinstance(store, CarefulStore) else store
        super().__init__(read_only=self.inner.read_only)
        self.complete, self.anchor = complete, anchor

    def __eq__(self, other: object) -> bool:
        return self is other

    def with_read_only(self, read_only: bool = False) -> "CarefulStore":
        store = CarefulStore(self.inner, self.complete, self.anchor)
        store._read_only = read_only
        return store

    async def get(
        self, key: str, prototype: BufferPrototype, byte_range: ByteRequest | None = None
    ) -> Buffer | None:
        value = await self._fetch(key, prototype, byte_range)
        if value is not None:
            return _requested_part(key, value, byte_range)
        if self.complete:
            raise DamagedStoreError(f"the chunk {key} is missing")
        if self.anchor and await self._fetch(self.anchor, prototype, None) is None:
            raise DamagedStoreError("the array has vanished")
        return None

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
        return await self.inner.exists(key)

    async def delete(self, key: str) -> None:
        raise NotImplementedError("Zarr's deletions expand patterns. Use Location.delete.")

    def list(self) -> AsyncIterator[str]:
        return self.inner.list()

    def list_prefix(self, prefix: str) -> AsyncIterator[str]:
        return self.inner.list_prefix(prefix)

    def list_dir(self, prefix: str) -> AsyncIterator[str]:
        return self.inner.list_dir(prefix)


def _requested_part(key: str, value: Buffer, byte_range: Any) -> Buffer:
    """A server that knows no ranges sends the whole object, and a truncated one too little."""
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
