"""A store that retries, and that does not mistake a lost chunk for zeros."""

import asyncio
import errno
import logging
from typing import Any

from zarr.abc.store import Store
from zarr.storage import WrapperStore

from dnmf._errors import DamagedStoreError

log = logging.getLogger("dnmf")
_PAUSES = (0.1, 0.4, 1.5, 4.0)  # seconds before each retry


def is_permanent(error: Exception) -> bool:
    """Whether the same request would fail again, unless somebody changed something."""
    refusals = (PermissionError, FileNotFoundError, NotADirectoryError, FileExistsError)
    return (
        isinstance(error, refusals)
        or getattr(error, "errno", None) == errno.EROFS
        or type(error).__name__ in ("NoCredentialsError", "BadZipFile")
    )


class CarefulStore(WrapperStore):
    """With `complete`, every chunk must exist. Otherwise a chunk may be left out, as Zarr
    allows for zeros, but only while the key `anchor` shows that the array is still there.
    """

    def __init__(self, store: Store, complete: bool = False, anchor: str | None = None) -> None:
        super().__init__(store._store if isinstance(store, CarefulStore) else store)
        self.complete, self.anchor = complete, anchor

    def _with_store(self, store: Store) -> "CarefulStore":
        return CarefulStore(store, self.complete, self.anchor)

    async def get(self, key: str, prototype: Any, byte_range: Any = None) -> Any:
        value = await self._get_patiently(key, prototype, byte_range)
        if value is None and self.complete:
            raise DamagedStoreError(f"the chunk {key} is missing")
        if value is None and self.anchor and not await self._store.exists(self.anchor):
            raise DamagedStoreError("the array has vanished")
        return value

    async def _get_patiently(self, key: str, prototype: Any, byte_range: Any) -> Any:
        for pause in _PAUSES:
            try:
                return await self._store.get(key, prototype, byte_range)
            except Exception as error:
                if is_permanent(error):
                    raise
                log.warning("Reading %s failed (%s); retrying.", key, type(error).__name__)
                await asyncio.sleep(pause)
        return await self._store.get(key, prototype, byte_range)
