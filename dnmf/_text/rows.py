"""Documents' ids and metadata, as the names, labels and columns of a matrix's `obs`."""

import importlib.util
import logging
from collections import Counter
from typing import Any

from dnmf._checks import optional
from dnmf._errors import InputError, warn
from dnmf._store.labels import Labels
from dnmf._store.matrices import MatrixWriter
from dnmf._text.reading.documents import DocumentInfo
from dnmf._text.reading.finding import some_of
from dnmf._text.reading.options import TextOptions

log = logging.getLogger("dnmf")
Ids = list[Any]
_RECORDS_TO_JUDGE_BY = 10_000  # that a field is missing from all


class RowWriter:
    """Counts the documents, checks their fields, and gives the writer their ids and metadata.

    A document without an id is called by its number, if any other has an id.
    """

    def __init__(
        self,
        writer: MatrixWriter | None,
        source: Any,
        options: TextOptions,
        may_lack_fields: bool = False,
    ) -> None:
        self._writer = writer
        self.count = 0
        self.marked_up_files: set[str] = set()  # the keys of those that held pages or mail
        self.rows_of_files = Counter[str | None]()  # by their key
        series = getattr(source, "_meta", source)  # a Dask series has an empty one for its types
        has_index = hasattr(series, "fillna") and options.id_column is None
        self._index = series.index if has_index else None
        if has_index and hasattr(series, "columns") and series.index.name is None:
            self._index = None  # the ids may come from a column
        # The fields that every record so far lacks, and that some must have.
        self._absent: dict[str, str] | None = {} if may_lack_fields else None
        self._without_text: dict[str, None] = {}  # the names of files
        self._has_text = False

    def add(self, rows: DocumentInfo) -> None:
        if not len(rows):
            return
        before = self.count
        self.rows_of_files[rows.file] += len(rows)
        self.count += len(rows)
        if self._writer:
            self._add_ids(self._writer, rows.ids, before)
            self._writer.add_metadata("obs", rows.metadata, len(rows))
        known = rows.absent if self._absent is None else self._absent
        self._absent = {name: message for name, message in known.items() if name in rows.absent}
        if rows.had_markup and rows.file:
            self.marked_up_files.add(rows.file)
        self._has_text |= rows.has_text
        if not rows.has_text and rows.places:
            self._without_text[rows.places.name] = None
        if before < _RECORDS_TO_JUDGE_BY <= self.count:
            if not self._has_text:
                self.check_fields()
            for message in self._absent.values():
                log.warning("%s That is an error unless a later record has it.", message)

    def check_fields(self) -> None:
        """Refuse a field that was asked for, and that no record had."""
        for message in (self._absent or {}).values():
            raise InputError(message)
        if self._without_text:
            files = some_of(list(self._without_text))
            warn(f"Records without a text field became empty rows, in: {files}.")

    def _add_ids(self, writer: MatrixWriter, ids: Ids, first: int) -> None:
        names = writer.names["obs"]
        may_count = self._index is not None and self._index.name is None
        if not names.length and all(
            label is None or (may_count and type(label) is int and label == k)
            for k, label in enumerate(ids, first)
        ):
            return
        if None in ids:
            ids = [k if label is None else label for k, label in enumerate(ids, first)]
        ids = [*range(names.length, first), *ids]
        texts = list(map(str, ids))
        if not "".join(texts).isascii():  # half a surrogate pair could not be stored
            texts = [text.encode(errors="backslashreplace").decode() for text in texts]
        names.extend(texts)
        writer.add_labels("obs", self._labels(ids))

    def _labels(self, ids: Ids) -> Labels | None:
        is_text = self._index is None and set(map(type, ids)) == {str}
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
