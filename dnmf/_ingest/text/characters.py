"""What the compiled splitter must know of each character, learned by asking the Python path.

So both follow the same version of Unicode, whichever Python and `regex` bring.
"""

import re
import unicodedata
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

from dnmf._ingest.text import words
from dnmf._kernels.text import splitting
from dnmf._kernels.text.splitting import (
    FOREIGN,
    INVISIBLE,
    IRREGULAR,
    JOINER,
    LETTER,
    MARK,
    SEPARATOR,
    UNSPACED,
)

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
    cuts_long_runs: bool = False  # or else a longer run is no word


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
    """Python does not show these properties, but its lowering of Σ depends on them."""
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
