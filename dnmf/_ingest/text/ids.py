"""Documents' ids, as the names and labels of a matrix's rows."""

import importlib.util
from typing import Any

from dnmf._checks import optional
from dnmf._ingest.text.documents import Ids
from dnmf._store.labels import Labels
from dnmf._store.matrices import MatrixWriter


class RowNames:
    """Writes the documents' ids.

    One without an id is called by its number, if any other has one.
    """

    def __init__(self, writer: MatrixWriter, source: Any) -> None:
        self._writer = writer
        self.count = 0
        series = getattr(source, "_meta", source)  # a Dask series has an empty one for its types
        self._index = series.index if hasattr(series, "fillna") else None

    def add(self, ids: Ids) -> None:
        names = self._writer.names["obs"]
        first = self.count
        self.count += len(ids)
        may_count = self._index is not None and self._index.name is None
        if not names.length and all(
            label is None or (may_count and type(label) is int and label == k)
            for k, label in enumerate(ids, first)
        ):
            return
        ids = [
            *range(names.length, first),
            *(k if x is None else x for k, x in enumerate(ids, first)),
        ]
        names.extend([str(label).encode(errors="backslashreplace").decode() for label in ids])
        self._writer.add_labels("obs", self._labels(ids))

    def _labels(self, ids: Ids) -> Labels | None:
        is_text = self._index is None and all(isinstance(label, str) for label in ids)
        if is_text or not importlib.util.find_spec("pandas"):
            return None
        pd = optional("pandas", "tables")
        index = self._index
        try:
            if index is None:
                return Labels.of(pd.Index(ids))
            if not hasattr(index, "levels"):
                return Labels.of(pd.Index(ids, index.dtype, name=index.name, tupleize_cols=False))
            levels = zip(zip(*ids, strict=True), index.dtypes, strict=True)
            arrays = [pd.Index(list(values), dtype) for values, dtype in levels]
            return Labels.of(pd.MultiIndex.from_arrays(arrays, names=index.names))
        except (TypeError, ValueError):
            return None
