"""Arrays of an AnnData store whose length is not known in advance."""

from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

from dnmf._store.arrays import CHUNK_BYTES, create_array
from dnmf._store.location import Location
from dnmf._types import Json

_UNBOUNDED = 1 << 44  # an array's length until it is known


def encoding(kind: str, version: str) -> Json:
    """The attributes by which anndata knows an element."""
    return {"encoding-type": kind, "encoding-version": version}


def encoding_of_array(dtype: object) -> Json:
    return encoding("string-array" if dtype is str else "array", "0.2.0")


class Appender:
    """An array of numbers that grows along one axis, written in whole chunks."""

    def __init__(
        self,
        location: Location,
        dtype: DTypeLike,
        width: int | None = None,
        by_columns: bool = False,
    ) -> None:
        self._location = location
        self._dtype = dtype
        self._by_columns = by_columns
        self._across = () if width is None else (width,)
        self._step = max(CHUNK_BYTES // (np.dtype(dtype).itemsize * (width or 1)), 1)
        self._array: Any = None
        self._pending: list[NDArray] = []
        self._written = self.length = 0

    def extend(self, values: Any) -> None:
        self._pending.append(np.asarray(values, self._dtype))
        self.length += len(values)
        if self.length - self._written >= self._step:
            self._write(self.length // self._step * self._step, _UNBOUNDED)

    def widen(self, dtype: DTypeLike) -> None:
        """Change the type of a vector. What has been written is written again, chunk by chunk."""
        self._dtype = dtype
        self._pending = [values.astype(dtype) for values in self._pending]
        if (narrow := self._array) is not None:
            self._array = None
            self._write(self._written, _UNBOUNDED)
            for first in range(0, self._written, self._step):
                self._array.write_run(first, narrow[first : first + self._step])

    def close(self) -> None:
        self._write(self.length, self.length)
        self._array.resize(self._oriented(self.length))

    def _oriented(self, length: int) -> tuple[int, ...]:
        return (*self._across, length) if self._by_columns else (length, *self._across)

    def _write(self, stop: int, length: int) -> None:
        if self._array is None:
            attributes = encoding_of_array(self._dtype)
            shape = self._oriented(length)
            chunks = self._oriented(min(self._step, length))
            self._array = create_array(self._location, shape, chunks, self._dtype, None, attributes)
        if stop > self._written:
            values = np.concatenate(self._pending)
            span = slice(self._written, stop)
            ready, rest = np.split(values, [stop - self._written])
            if self._by_columns:
                self._array[:, span] = ready.T
            else:
                self._array[span] = ready
            self._pending = [rest.copy()]
            self._written = stop
