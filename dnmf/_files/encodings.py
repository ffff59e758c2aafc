"""Which legacy code page some bytes are in."""

import codecs
import re
import unicodedata
from collections.abc import Iterable
from contextlib import suppress
from itertools import chain

_WESTERN = "cp1252"
# What Excel and Notepad write on Windows, DOS and the Mac, and what Unix once did.
_CANDIDATES = [
    *(f"cp{page}" for page in (*range(1250, 1259), 874, 850, 866, 932, 949)),
    "mac-roman",
    "koi8-r",
    "euc-jp",
    "gb18030",
    "big5",
]
# Browsers and mail programs read these names as the wider sets that writers mean by them.
_SUPERSETS = {
    "iso8859-1": _WESTERN,
    "gb2312": "gb18030",
    "gbk": "gb18030",
    "shift_jis": "cp932",
    "euc_kr": "cp949",
}
_WORD = re.compile(rb"[@-~\x80-\xff]+")
_WORD_BYTES = bytes(range(0x40, 0x100))
_ENOUGH_BYTES = 20_000
_MOST_PIECES = 64
_PRIOR = 1.5  # the odds for Western Europe's page, if a few accents are the only evidence
_LEAD = 1.05
_STRAY = re.compile(
    r"[A-Za-z]{2}[^\W\d_A-Za-z\xaa-\u024f\u1e00-\u1eff]"  # a Latin word runs on in another script
    r"|[A-Za-z][¡-©«¬®-³¶¸-¿×÷][a-z]"  # a sign stands for a letter
    r"|[\x80-\x9f]"
)


def likeliest(pieces: Iterable[bytes]) -> list[str]:
    """The encodings that fit the bytes best: a clear winner, several that tie, or none."""
    import chardet

    words = _foreign_words(pieces)
    foreign = [word for word in words.split() if not word.isascii()]
    if 2 * sum(map(_is_utf8, foreign)) >= len(foreign):
        return []  # UTF-8 with damage
    found = chardet.detect_all(words, ignore_threshold=True, include_encodings=_CANDIDATES)
    scores = {_WESTERN: 0.0} | {
        codecs.lookup(each["encoding"]).name: each["confidence"]
        for each in found
        if each["encoding"]
    }
    scores[_WESTERN] = _PRIOR * scores[_WESTERN] + 0.01
    readings: dict[str, str] = {}
    for name in sorted(scores, key=scores.__getitem__, reverse=True):
        with suppress(UnicodeDecodeError):
            text = words.decode(name)
            if _is_plausible(text):
                readings.setdefault(text, name)
    names = list(readings.values())
    if names[:1] == [_WESTERN]:
        return names[:1]
    return [name for name in names if _LEAD * scores[name] >= scores[names[0]]]


def _foreign_words(pieces: Iterable[bytes]) -> bytes:
    """The words of the lines that are not ASCII. Numbers would only blur the statistics."""
    words: dict[bytes, None] = {}
    size = seen = 0
    rest = b""
    for piece in chain(pieces, [b" "]):
        seen += bool(words)
        piece = rest + piece
        whole = len(piece.rstrip(_WORD_BYTES))  # a piece may end within a character
        rest = piece[whole:][-1000:]
        piece = piece[:whole]
        lines = [] if piece.isascii() else piece.splitlines()
        for line in lines:
            if not line.isascii() and size < _ENOUGH_BYTES:
                fresh = [word for word in _WORD.findall(line) if word not in words]
                words |= dict.fromkeys(fresh)
                size += sum(map(len, fresh))
        if size >= _ENOUGH_BYTES or seen > _MOST_PIECES:
            break
    return b" ".join(words)


def _is_utf8(word: bytes) -> bool:
    return word.decode(errors="ignore").encode() == word


def _is_plausible(text: str) -> bool:
    foreign = [word for word in text.split(" ") if not word.isascii()]
    is_alphabetic = not any(unicodedata.east_asian_width(c) == "W" for c in text[:2000])
    strays = sum(bool(_STRAY.search(word)) for word in foreign)
    return strays < len(foreign) / 5 or (not is_alphabetic and len(foreign) > 2)


def declared_codec(charset: str) -> str | None:
    """The codec for a charset that a page or a mail names, if it is known and says anything."""
    try:
        name = codecs.lookup(charset).name
        b"a".decode(name, "ignore")  # this refuses codecs that are not for text
    except (LookupError, ValueError):
        return None
    return None if name == "ascii" else _SUPERSETS.get(name, name)
