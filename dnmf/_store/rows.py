"""A factor's layers in a store, one chunk for each block of rows."""

from bisect import bisect_right
from dataclasses import dataclass
from functools import cached_property
from typing import Any, cast

import numpy as np

from dnmf._factors import Layers
from dnmf._store.arrays import StoredArray, create_array
from dnmf._store.location import Location


@dataclass(frozen=True)
class StoredRows:
    """A factor's layers in a Zarr array, with one chunk for each block of rows.

    Blocks differ in height and Zarr's chunks do not, so each block is padded to the tallest. In
    return no two tasks ever write the same chunk.
    """

    array: StoredArray

    @classmethod
    def create(
        cls, location: Location, edges: list[int], out_shape: tuple[int, int], dtype: np.dtype
    ) -> "StoredRows":
        piece = out_shape[0], int(np.diff(edges).max()), out_shape[1]
        shape = (len(edges) - 1, *piece)
        chunks = (1, *piece)
        return cls(create_array(location, shape, chunks, dtype, attributes={"edges": edges}))

    def __getstate__(self) -> dict[str, Any]:
        return {"array": self.array}

    @cached_property
    def edges(self) -> list[int]:
        return cast(list[int], self.array.array.attrs["edges"])

    def write(self, first: int, layers: Layers) -> None:
        padded = np.zeros(self.array.shape[1:], self.array.dtype)
        for target, X in zip(padded, layers, strict=True):
            target[: len(X)] = X
        self.array.write_chunk((bisect_right(self.edges, first) - 1, 0, 0, 0), padded[None])

    def read(self, first: int, stop: int) -> Layers:
        edges = self.edges
        parts = []
        for block in range(bisect_right(edges, first) - 1, bisect_right(edges, stop - 1)):
            top = edges[block]
            bottom = edges[block + 1]
            (piece,) = self.array[block : block + 1, :, :, :]  # slices take the short cut
            parts.append(piece[:, max(first - top, 0) : min(stop, bottom) - top])
        whole = parts[0] if len(parts) == 1 else np.concatenate(parts, axis=1)
        return tuple(np.ascontiguousarray(X) for X in whole)


@dataclass(frozen=True)
class RowsOfArray:
    """The rows of an ordinary Zarr array, as a factor with one layer."""

    array: StoredArray

    def read(self, first: int, stop: int) -> Layers:
        return (np.ascontiguousarray(self.array[first:stop, :]),)
