"""The words of many documents at once, in compiled code."""

import sys
import threading
from collections.abc import Callable
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from dnmf._ingest.strings import Strings, offsets_of, spans_between
from dnmf._ingest.text.characters import Row, WordRule, word_rule
from dnmf._kernels.text import splitting
from dnmf._kernels.text.splitting import PAGE
from dnmf._kernels.text.utf8 import PADDING

_PAGES = (sys.maxunicode + 1) // PAGE
_MOST_GROWTH = 2  # of a character's bytes, when it is normalised and lowered


@lru_cache(maxsize=8)
def splitter_for(pattern: str | None, lowercase: bool) -> "Splitter | None":
    """The compiled splitter for these settings, if there can be one."""
    rule = word_rule(pattern, lowercase)
    return Splitter(rule) if rule else None


class Splitter:
    """Splits by a table of characters, whose pages are filled when a text first needs them."""

    def __init__(self, rule: WordRule) -> None:
        self._rule = rule
        self._lock = threading.Lock()
        self._table = np.zeros((_PAGES * PAGE, len(Row._fields)), np.int32)
        self._fill(0)
        self._by_byte = splitting.byte_table(self._table)

    def _fill(self, page: int) -> None:
        first = page * PAGE
        with self._lock:
            if self._table[first, splitting.KIND] != splitting.UNKNOWN:
                return
            rows = np.array([self._rule.row_of(chr(code)) for code in range(first, first + PAGE)])
            # Other threads may be reading, and take a row as whole once it has its kind.
            self._table[first : first + PAGE, splitting.FORM :] = rows[:, splitting.FORM :]
            self._table[first : first + PAGE, splitting.KIND] = rows[:, splitting.KIND]

    def split(
        self, texts: Strings, in_python: Callable[[str], list[str]]
    ) -> tuple[Strings, NDArray]:
        """The words, and each text's first word and stop among them.

        Texts that the table cannot decide, such as those in NFD, are split by `in_python`.
        """
        words, ranges = self._split_by_table(texts)
        declined = np.flatnonzero(ranges[:, 0] < 0)
        if not len(declined):
            return words, ranges
        found = [in_python(text) for text in texts[declined].tolist()]
        ranges[declined] = len(words) + spans_between(offsets_of(list(map(len, found))))
        more = Strings.of([word for each in found for word in each])
        return Strings.joined([words, more]), ranges

    def _split_by_table(self, texts: Strings) -> tuple[Strings, NDArray]:
        rule = self._rule
        lengths = (rule.least, rule.most, rule.cuts_long_runs)
        nbytes = int(texts.lengths.sum())
        # These are sized for the worst case. Pages that are never written take no memory.
        lowered = np.empty(_MOST_GROWTH * nbytes + PADDING, np.uint8)
        edges = np.empty(2 * nbytes + 2, np.int64)
        ranges = np.empty((len(texts), 2), np.int64)
        while True:
            unknown = np.zeros(_PAGES, bool)
            tables = (self._by_byte, self._table)
            size, count = splitting.split(
                texts.data, texts.spans, *tables, lengths, unknown, lowered, edges, ranges
            )
            if not unknown.any():
                return Strings(lowered[: size + PADDING], edges[: 2 * count].reshape(-1, 2)), ranges
            for page in np.flatnonzero(unknown).tolist():
                self._fill(page)
