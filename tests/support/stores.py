"""Real Zarr stores, written without dnmf, and one that keeps a log of its reads."""

from collections import Counter
from pathlib import Path

import numpy as np
import zarr
from zarr.storage import LocalStore, WrapperStore


def write_dense(path, V, chunks=None, **options):
    zarr.create_array(str(path), data=V, chunks=chunks or V.shape, **options)
    return str(path)


def write_sparse(path, V, chunk=1000, **replaced):
    encoding = {"encoding-type": f"{V.format}_matrix", "encoding-version": "0.1.0"}
    group = zarr.create_group(str(path), attributes={**encoding, "shape": list(V.shape)})
    for name in ("indptr", "indices", "data"):
        group.create_array(name, data=replaced.get(name, getattr(V, name)), chunks=(chunk,))
    return str(path)


def write(path, V, chunk=64):
    if isinstance(V, np.ndarray):
        return write_dense(path, V, (chunk, V.shape[1]))
    return write_sparse(path, V, 160 * chunk)


class Logged(WrapperStore):
    """The log is a file, so that reads in other processes count too."""

    def __init__(self, store, log):
        super().__init__(store)
        self.log = log

    def _with_store(self, store):
        return Logged(store, self.log)

    async def get(self, key, prototype, byte_range=None):
        if key.startswith(("c/", "data/c/")):
            with open(self.log, "a") as log:
                log.write(key + "\n")
        return await self._store.get(key, prototype, byte_range)


def logged(path):
    """The store's root, and a function that gives the reads of each chunk since its last call."""
    log = Path(f"{path}.log")

    def reads():
        found = Counter(log.read_text().split())
        log.write_text("")
        return found

    return zarr.open(Logged(LocalStore(path, read_only=True), str(log)), mode="r"), reads


def snapshot(folder):
    return {path: path.read_bytes() for path in Path(folder).rglob("*") if path.is_file()}
