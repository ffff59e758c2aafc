"""The default way from a text to its words, in every script.

The compiled splitter learns its table from this, and is tested against it.
"""

import re
import unicodedata
from itertools import pairwise

import regex

JOINERS = "\u200c\u200d"
_ascii_words = re.compile("[A-Za-z0-9_][A-Za-z0-9_]+").findall
_plain_words = re.compile(r"\w\w+").findall
# Outside these ranges there are no marks, nothing to normalise and no script without spaces.
needs_care = re.compile(
    "[\xadİ\u0300-\u0387\u0483-\u1dff\u1f00-\u1fff\u200c\u200d\u2060\u20d0-\u212b\u2c00-\U0010ffff]"
).search
_COMPATIBILITY_FORMS = re.compile("[\ufb00-\ufdff\ufe70-\ufefc\uff01-\uffee]+")  # ﬁ, Ａ, ｶ
_INVISIBLE = re.compile("[\xad\u2060\u20e3\ufe00-\ufe0f\U000e0100-\U000e01ef]")
_UNSPACED_SCRIPTS = "".join(
    rf"\p{{scx={script}}}"
    for script in ("Han", "Hiragana", "Katakana", "Thai", "Lao", "Khmer", "Myanmar")
)
_UNSPACED = rf"[\p{{L}}&&[{_UNSPACED_SCRIPTS}]--\u02bc]"
_LETTER = rf"[[\p{{L}}\p{{N}}_]--{_UNSPACED}]"
_WORD = rf"{_LETTER}(?:[{JOINERS}]?[{_LETTER}\p{{M}}])+"
_find_runs = regex.compile(rf"({_WORD})|({_UNSPACED}[{_UNSPACED}\p{{M}}]*)", regex.V1).findall
_find_letters = regex.compile(r"\P{M}\p{M}*").findall
is_unspaced = regex.compile(_UNSPACED, regex.V1).match
is_letter = regex.compile(_LETTER, regex.V1).match
is_mark = regex.compile(r"\p{M}").match


def normalised(text: str, lowercase: bool) -> str:
    if text.isascii() or not needs_care(text):
        return text.lower() if lowercase else text
    return normalised_in_full(text, lowercase)


def normalised_in_full(text: str, lowercase: bool) -> str:
    text = _COMPATIBILITY_FORMS.sub(lambda run: unicodedata.normalize("NFKC", run[0]), text)
    text = unicodedata.normalize("NFC", _INVISIBLE.sub("", text))
    return unicodedata.normalize("NFC", text.replace("İ", "I").lower()) if lowercase else text


def words(text: str) -> list[str]:
    """The words of two characters or more, with their marks.

    In a script without spaces, each pair of neighbouring characters is a word.
    """
    if text.isascii():
        return _ascii_words(text)
    if not needs_care(text):
        return _plain_words(text)
    found = []
    for word, run in _find_runs(text):
        if word:
            found.append(word)
        else:
            letters = _find_letters(run)
            found += [a + b for a, b in pairwise(letters)] or letters
    return found
