"""Finding tags, entities, URLs and mail addresses in plain text."""

import numpy as np
from numpy.typing import NDArray

from dnmf._kernels.jit import bare_kernel, helper

# The elements that may stand within a word.
INLINE = {
    *("a", "abbr", "b", "bdi", "bdo", "big", "cite", "code", "data", "del", "dfn", "em", "font"),
    *("i", "ins", "kbd", "mark", "nobr", "s", "samp", "small", "span", "strike", "strong", "sub"),
    *("time", "tt", "u", "var", "wbr"),
}
_ALPHANUMERIC = b"abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ0123456789"


def _class_of(members: bytes) -> NDArray:
    return np.isin(np.arange(256), list(members))


_LETTER = _class_of(_ALPHANUMERIC[:52])
_LETTER_OR_DIGIT = _class_of(_ALPHANUMERIC)
_SPACE = _class_of(b" \t\r\n\f")
_IN_A_NAME = _class_of(_ALPHANUMERIC + b":_-")
_IN_A_VALUE = ~_SPACE & ~_class_of(b"<>")
_IN_A_URL = _class_of(_ALPHANUMERIC + b"-._~:/?#@!$&*+,;=%")
_IN_A_MAILBOX = _class_of(_ALPHANUMERIC + b"._%+-$=!")
_IN_A_DOMAIN = _class_of(_ALPHANUMERIC + b".-_")
_TELLING = _class_of(b"<&:@.")  # every piece of markup is found from one of these
_LESS, _GREATER, _AMPERSAND, _COLON, _AT, _DOT, _SLASH, _EQUALS, _HASH, _SEMICOLON = b"<>&:@./=#;"
_BANG, _QUESTION, _QUOTE, _APOSTROPHE = b"!?\"'"
_LOWER = 0x20  # the bit by which ASCII's cases differ
_COMMENT, _END_OF_COMMENT, _SLASHES, _WWW, _SCRIPT, _END_OF_SCRIPT, _STYLE, _END_OF_STYLE = (
    np.frombuffer(each, np.uint8)
    for each in b"<!-- --> :// www. script </script style </style".split()
)
_LONGEST_VALUE = 1 << 22  # of an attribute, which may hold an image
_LONGEST_ENTITY = 34


@bare_kernel
def find_markup(data: NDArray, documents: NDArray, found: NDArray, ends: NDArray) -> int:
    """Write each piece's start and stop, and those of its name; and how many each document ends at.

    The name of a tag has its "<", and an entity is its own name. Returns the number of pieces, and
    writes only as many as `found` has room for.
    """
    count = 0
    for document in range(len(documents)):
        done, stop = documents[document]
        may_be_closed = True  # false once a search to the end has failed, so none is repeated
        at = done
        while at < stop:
            byte = data[np.uint64(at)]
            if not _TELLING[byte]:
                at += 1
                continue
            start = end = name_end = at
            if byte == _LESS:
                end, name_end, may_be_closed = _element(data, at, stop, may_be_closed)
            elif byte == _AMPERSAND:
                end = name_end = _entity(data, at, stop)
            elif byte == _AT:
                start, end = _address(data, done, at, stop)
            else:
                start, end = _url(data, done, at, stop)
            if end <= at:
                at += 1
                continue
            if count < len(found):
                found[count, 0], found[count, 1] = start, end
                found[count, 2], found[count, 3] = at, name_end
            count += 1
            at = done = end
        ends[document] = count
    return count


@helper
def _after(data: NDArray, at: int, stop: int, members: NDArray) -> int:
    while at < stop and members[data[np.uint64(at)]]:
        at += 1
    return at


@helper
def _before(data: NDArray, first: int, at: int, members: NDArray) -> int:
    while at > first and members[data[np.uint64(at - 1)]]:
        at -= 1
    return at


@helper
def _has(data: NDArray, at: int, stop: int, text: NDArray) -> bool:
    """Whether this text stands here, in either case."""
    if at + len(text) > stop:
        return False
    for k in range(len(text)):
        byte = data[np.uint64(at + k)]
        if (byte | _LOWER if _LETTER[byte] else byte) != text[k]:
            return False
    return True


@helper
def _past(data: NDArray, at: int, stop: int, text: NDArray) -> int:
    """Where the next such text ends, or 0."""
    while at < stop and not _has(data, at, stop, text):
        at += 1
    return at + len(text) if at < stop else 0


@helper
def _element(data: NDArray, at: int, stop: int, may_be_closed: bool) -> tuple[int, int, bool]:
    """The end of a comment, a script, a style or a tag, and that of a tag's name."""
    if _has(data, at, stop, _COMMENT):
        end = _past(data, at, stop, _END_OF_COMMENT) if may_be_closed else 0
        return end, at, end > 0
    end, name_end = _tag(data, at, stop)
    is_script = name_end == at + 1 + len(_SCRIPT) and _has(data, at + 1, stop, _SCRIPT)
    is_style = name_end == at + 1 + len(_STYLE) and _has(data, at + 1, stop, _STYLE)
    if end and may_be_closed and (is_script or is_style) and data[end - 2] != _SLASH:
        closed = _past(data, end, stop, _END_OF_SCRIPT if is_script else _END_OF_STYLE)
        return max(end, closed), name_end, closed > 0
    return end, name_end, may_be_closed


@helper
def _tag(data: NDArray, start: int, stop: int) -> tuple[int, int]:
    """The end of a tag or 0, and that of its name. "a<b and c>d" has no value, and so is no tag."""
    mark = data[start + 1]
    is_declaration = mark in (_BANG, _QUESTION)
    name = start + 1 + (is_declaration or mark == _SLASH)
    if name >= stop or not _LETTER[data[name]]:
        return 0, start
    name_end = _after(data, name, stop, _IN_A_NAME)
    at = name_end
    has_words = has_values = False
    while at < stop:
        byte = data[np.uint64(at)]
        if byte == _GREATER:
            return (at + 1) * (has_values or is_declaration or not has_words), name_end
        if _SPACE[byte]:
            at += 1
        elif byte in (_QUOTE, _APOSTROPHE) and (is_declaration or has_values):
            last = min(at + _LONGEST_VALUE, stop)
            at += 1
            while at < last and data[np.uint64(at)] != byte:
                at += 1
            at += 1
        elif byte == _EQUALS and has_words:
            has_values = True
            at = _after(data, at + 1, stop, _SPACE)
            if data[np.uint64(at)] not in (_QUOTE, _APOSTROPHE):
                at = _after(data, at, stop, _IN_A_VALUE)
        elif _IN_A_NAME[byte]:
            has_words = True
            at += 1
        elif byte in (_SLASH, _QUESTION) and data[np.uint64(at + 1)] == _GREATER:
            at += 1
        else:
            break
    return 0, name_end


@helper
def _entity(data: NDArray, at: int, stop: int) -> int:
    stop = min(stop, at + _LONGEST_ENTITY)
    name = at + 1 + (data[at + 1] == _HASH)
    end = _after(data, name, stop, _LETTER_OR_DIGIT)
    return (end + 1) * (name < end < stop and data[end] == _SEMICOLON)


@helper
def _address(data: NDArray, first: int, at: int, stop: int) -> tuple[int, int]:
    """The start and the end of a mail address, whose domain has a dot. The end is 0 otherwise."""
    start = _before(data, first, at, _IN_A_MAILBOX)
    end = _after(data, at + 1, stop, _IN_A_DOMAIN)
    for inside in range(at + 2, end - 1):
        if start < at and data[inside] == _DOT and _LETTER[data[inside + 1]]:
            return start, end
    return at, 0


@helper
def _url(data: NDArray, first: int, at: int, stop: int) -> tuple[int, int]:
    """The same for a URL, from the colon after its scheme or the dot after "www"."""
    if data[at] == _COLON:
        start = _before(data, first, at, _LETTER) if _has(data, at, stop, _SLASHES) else at
    elif at - 3 >= first and _has(data, at - 3, stop, _WWW) and _LETTER_OR_DIGIT[data[at + 1]]:
        start = at - 3 if _before(data, first, at, _LETTER) == at - 3 else at
    else:
        start = at
    return start, _after(data, at, stop, _IN_A_URL) if start < at else 0
