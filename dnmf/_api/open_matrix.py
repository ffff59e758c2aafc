"""A stored matrix as a Dask array."""

import os
from itertools import pairwise
from typing import Any
from uuid import uuid4

import numpy as np

from dnmf._inputs.readers import read
from dnmf._matrix.base import WHOLE, BlockLimits, Matrix, Span
from dnmf._store.paths import Options

_BLOCK = BlockLimits(rows=1 << 17, nbytes=32 << 20, tasks=1)


def open_matrix(path: str | os.PathLike[str], *, storage_options: Options = None) -> Any:
    """Open the matrix in a Zarr store as a Dask array.

    Row and column names do not come along. To choose lines or to weigh counts, use `prepare`.

    Parameters
    ----------
    path
        The path or URL of any store that `fit` takes.
    storage_options
        For fsspec, where `path` is a URL.

    Returns
    -------
    dask.array.Array
        Its blocks are `sparse.COO` if the matrix is sparse.

    Examples
    --------
    >>> import numpy as np, dnmf
    >>> V = dnmf.open_matrix(dnmf.convert(np.ones((5, 3)), "ones.zarr"))
    >>> V.sum(axis=0).compute()
    array([5., 5., 5.])
    """
    import dask.array as da
    import sparse

    matrix = read(path, storage_options).matrix
    layout = matrix.layout
    dtype = matrix.true_dtype
    spans = list(pairwise(matrix.cut(_BLOCK, dtype.itemsize)))
    name = f"open-matrix-{uuid4().hex}"  # never a stale block, should the store be rewritten
    graph = {(name, i, 0): (_Reader(matrix, span, dtype),) for i, span in enumerate(spans)}
    chunks = (tuple(stop - first for first, stop in spans), (layout.shape[1],))
    meta = np.empty((0, 0), dtype)
    V = da.Array(graph, name, chunks, meta=sparse.COO.from_numpy(meta) if layout.sparse else meta)
    return V.T if layout.transposed else V


class _Reader:
    """The task that reads one block of rows."""

    def __init__(self, matrix: Matrix, span: Span, dtype: np.dtype) -> None:
        self.matrix = matrix
        self.span = span
        self.dtype = dtype

    def __call__(self) -> Any:
        import sparse

        block: Any = next(self.matrix.blocks([self.span], self.dtype, most_bytes=WHOLE))
        values = block.export()
        return sparse.COO.from_scipy_sparse(values) if self.matrix.layout.sparse else values
