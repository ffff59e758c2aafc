"""The default way from a text to its words, in every script."""

import re
import unicodedata
from collections.abc import Callable
from functools import cache
from itertools import pairwise
from typing import Any

from dnmf._checks import optional

ASCII_WORD = "[A-Za-z0-9_][A-Za-z0-9_]+"
_ascii_words = re.compile(ASCII_WORD).findall
_plain_words = re.compile(r"\w\w+").findall
# Outside these ranges there are no marks, nothing to normalise and no script without spaces.
_needs_care = re.compile(
    "[\xadİ\u0300-\u0387\u0483-\u1dff\u1f00-\u1fff\u200c\u200d\u2060\u20d0-\u212b\u2c00-\U0010ffff]"
).search
_COMPATIBILITY_FORMS = re.compile("[\ufb00-\ufdff\ufe70-\ufefc\uff01-\uffee]+")  # ﬁ, Ａ, ｶ
_INVISIBLE = re.compile("[\xad\u2060\u20e3\ufe00-\ufe0f\U000e0100-\U000e01ef]")
_UNSPACED = "".join(
    rf"\p{{scx={script}}}"
    for script in ("Han", "Hiragana", "Katakana", "Thai", "Lao", "Khmer", "Myanmar")
)


def normalised(text: str, lowercase: bool) -> str:
    if text.isascii() or not _needs_care(text):
        return text.lower() if lowercase else text
    text = _COMPATIBILITY_FORMS.sub(lambda run: unicodedata.normalize("NFKC", run[0]), text)
    text = unicodedata.normalize("NFC", _INVISIBLE.sub("", text))
    return unicodedata.normalize("NFC", text.replace("İ", "I").lower()) if lowercase else text


def words(text: str) -> list[str]:
    """The words of two characters or more, with their marks.

    In a script without spaces, each pair of neighbouring characters is a word.
    """
    if text.isascii():
        return _ascii_words(text)
    if not _needs_care(text):
        return _plain_words(text)
    find_runs, find_letters = _patterns()
    found = []
    for word, run in find_runs(text):
        if word:
            found.append(word)
        else:
            letters = find_letters(run)
            found += [a + b for a, b in pairwise(letters)] or letters
    return found


@cache
def _patterns() -> tuple[Callable[[str], Any], Callable[[str], Any]]:
    regex = optional("regex", "text")
    unspaced = rf"[\p{{L}}&&[{_UNSPACED}]--\u02bc]"
    letter = rf"[[\p{{L}}\p{{N}}_]--{unspaced}]"
    word = rf"{letter}(?:[\u200c\u200d]?[{letter}\p{{M}}])+"
    runs = regex.compile(rf"({word})|({unspaced}[{unspaced}\p{{M}}]*)", regex.V1)
    return runs.findall, regex.compile(r"\P{M}\p{M}*").findall
