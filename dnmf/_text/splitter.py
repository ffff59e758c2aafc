"""The words of many documents at once, in compiled code.

The kernel splits by a table of characters. That table is learned by asking the plain Python rule.
So both follow the same version of Unicode, whichever Python and `regex` bring.
"""

import re
import sys
import threading
import unicodedata
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from dnmf._text import words
from dnmf._text.kernels import splitting
from dnmf._text.kernels.splitting import (
    FOREIGN,
    INVISIBLE,
    IRREGULAR,
    JOINER,
    LETTER,
    MARK,
    PAGE,
    SEPARATOR,
    UNSPACED,
)
from dnmf._text.kernels.utf8 import PADDING
from dnmf._text.strings import Strings, offsets_of, spans_between

ANY_LENGTH = 1 << 40
_END_OF_COMPOSITIONS = 0x20000  # later planes only map one ideograph to another
_HANGUL_VOWELS_AND_FINALS = range(0x1161, 0x11C3)  # compose by a formula, and are in no list
_ONE_CLASS = re.compile(
    r"""(?:\(\?u\))?
    (?P<bound>\\b)?
    (?P<atom>\\[wWsSdD] | \[\^?(?:[^\\\[\]]|\\.)+\])
    (?P<repeats>(?P=atom)*)
    (?: (?P<plus>\+) | (?P<star>\*) | \{(?P<least>[0-9]+)(?P<comma>,(?P<most>[0-9]*))?\} )?
    (?(bound)\\b)""",
    re.VERBOSE,
)

_PAGES = (sys.maxunicode + 1) // PAGE
_MOST_GROWTH = 2  # of a character's bytes, when it is normalised and lowered


class Row(NamedTuple):
    """One character's row of the splitter's table."""

    kind: int
    form: int = 0
    flags: int = 0
    combining_class: int = 0


@dataclass(frozen=True)
class WordRule:
    """Words as runs of some characters."""

    row_of: Callable[[str], Row]
    least: int  # characters
    most: int = ANY_LENGTH
    cuts_long_runs: bool = False  # whether a longer run is cut, rather than dropped


def word_rule(pattern: str | None, lowercase: bool) -> WordRule | None:
    """The rule of the default words or of a `token_pattern`, if that is one class with a length."""
    if pattern is None:
        return WordRule(lambda character: _default_row(character, lowercase), least=2)
    parts = _ONE_CLASS.fullmatch(pattern)
    if parts is None:
        return None
    least = 0 if parts["star"] else int(parts["least"] or 1)
    is_open = parts["plus"] or parts["star"] or parts["comma"] == ","
    most = ANY_LENGTH if is_open else min(int(parts["most"] or least), ANY_LENGTH)
    repeats = len(parts["repeats"]) // len(parts["atom"])
    if least + repeats == 0:
        return None
    members = re.compile(parts["atom"])
    is_bounded = bool(parts["bound"])
    return WordRule(
        lambda character: _pattern_row(character, lowercase, members, is_bounded),
        least + repeats,
        most + repeats,
        cuts_long_runs=not is_bounded,
    )


def _pattern_row(character: str, lowercase: bool, members: re.Pattern, is_bounded: bool) -> Row:
    form = character.lower() if lowercase else character
    is_ambiguous = lowercase and character == "Σ" and len(members.findall("σς")) == 1
    if len(form) != 1 or is_ambiguous:
        return Row(IRREGULAR)
    is_word_character = bool(re.match(r"\w", form))
    if members.match(form):
        kind = IRREGULAR if is_bounded and not is_word_character else LETTER
    else:
        kind = FOREIGN if is_bounded and is_word_character else SEPARATOR
    return Row(kind, ord(form), _case_flags(character) * lowercase)


def _default_row(character: str, lowercase: bool) -> Row:
    unlowered = words.normalised_in_full(character, lowercase=False)
    form = words.normalised_in_full(character, lowercase)
    if not form:
        return Row(INVISIBLE, flags=splitting.CASE_IGNORABLE)
    if len(form) != 1 or len(unlowered) != 1 or ord(form) in _HANGUL_VOWELS_AND_FINALS:
        return Row(IRREGULAR)
    kind = _kind_of(form)
    if not words.needs_care(character):
        # Text of such characters alone takes a shorter way in Python, and the two must agree.
        plain = words.normalised(character, lowercase)
        is_letter = bool(re.match(r"\w", plain))
        if kind != (LETTER if is_letter else SEPARATOR) or (is_letter and plain != form):
            return Row(IRREGULAR)
    flags = _case_flags(unlowered) * lowercase
    flags |= _composition_flags(unlowered) | _composition_flags(form)
    return Row(kind, ord(form), flags, unicodedata.combining(form))


def _kind_of(character: str) -> int:
    if character in words.JOINERS:
        return JOINER
    if words.is_unspaced(character):
        return UNSPACED
    if words.is_letter(character):
        return LETTER
    return MARK if words.is_mark(character) else SEPARATOR


def _case_flags(character: str) -> int:
    """Whether a character is cased, or is ignored for case.

    Python shows that only in how it lowers Σ.
    """
    if f"{character}Σ".lower().endswith("ς"):
        return splitting.CASED | splitting.CAPITAL_SIGMA * (character == "Σ")
    return splitting.CASE_IGNORABLE * f"a{character}Σ".lower().endswith("ς")


def _composition_flags(character: str) -> int:
    firsts, seconds = _composing_characters()
    is_first = character in firsts or not unicodedata.is_normalized("NFD", character)
    is_second = character in seconds
    return splitting.COMPOSES_FORWARD * is_first | splitting.COMPOSES_BACKWARD * is_second


@cache
def _composing_characters() -> tuple[set[str], set[str]]:
    """The first and the second characters of the pairs that NFC combines."""
    firsts = set()
    seconds = set()
    for character in filter(unicodedata.decomposition, map(chr, range(_END_OF_COMPOSITIONS))):
        codes = unicodedata.decomposition(character).split()
        is_pair = len(codes) == 2 and not codes[0].startswith("<")
        if is_pair and unicodedata.is_normalized("NFC", character):
            firsts.add(chr(int(codes[0], 16)))
            seconds.add(chr(int(codes[1], 16)))
    return firsts, seconds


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
