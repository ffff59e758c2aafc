"""Large arrays are used again, because a new one costs a page fault for every page."""

import math
import threading
import weakref
from collections import defaultdict

import numpy as np
from numpy.typing import NDArray

from dnmf._kernels.simd import LINE_BYTES
from dnmf._requests import InMemory

_SMALL = 1 << 16  # bytes; malloc serves these well


class Pool:
    """Hands out arrays. An array's memory comes back by itself once no view of it is left."""

    def __init__(self, dtype: np.dtype) -> None:
        self.dtype = dtype
        self._free: dict[tuple[int, int], list[NDArray]] = defaultdict(list)
        self._lock = threading.Lock()

    def empty(self, rows: int, width: int) -> NDArray:
        shape = rows, width
        nbytes = math.prod(shape) * self.dtype.itemsize
        if nbytes < _SMALL:
            return np.empty(shape, self.dtype)
        with self._lock:
            free = self._free[shape]
            if not free:  # arrays of another width belong to a phase that is over
                for stale in (each for key, each in self._free.items() if key[1] != width):
                    stale.clear()
            memory = free.pop() if free else np.empty(nbytes + LINE_BYTES, np.uint8)
        start = -memory.ctypes.data % LINE_BYTES
        flat = np.frombuffer(memory.data[start : start + nbytes], self.dtype)
        weakref.finalize(flat, free.append, memory).atexit = False
        return flat.reshape(shape)

    def zeros(self, rows: int, width: int) -> NDArray:
        array = self.empty(rows, width)
        array.fill(0)
        return array

    def rows(self, count: int, layers: int, width: int, offset: int = 0) -> InMemory:
        return InMemory(tuple(self.empty(count, width) for _ in range(layers)), offset)

    def clear(self) -> None:
        with self._lock:
            for free in self._free.values():
                free.clear()
            self._free.clear()
