"""Numbers that are written as text, with either decimal mark and with grouped thousands."""

import re
from decimal import Decimal

import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

MARKS = ".,"
_BLANKS = [
    *("", "na", "n/a", "nan", "null", "none", "\\n"),  # the last is the NULL of database dumps
    *("#n/a", "#div/0!", "#value!", "#ref!", "#num!", "#name?", "#null!"),  # a spreadsheet's errors
    *("#nv", "#wert!", "#n/d", "#valeur!", "#¡valor!"),
]
_SIGN = "[+−-]?"
_SPACES = " \u00a0\u202f\u2009'’"  # that stand between thousands
# Addresses and telephones, whose groups of three digits are no thousands.
CODE = r"([0-9]{1,3}\.){3}[0-9]{1,3}|\+[0-9]{1,3}( [0-9]{3})+"
POINT_OR_THOUSANDS = r"-?[1-9][0-9]{0,2}\.[0-9]{3}"
PLAIN_INTEGER = "0|-?[1-9][0-9]{0,17}"


def _digits(mark: str) -> str:
    """The digits before a decimal mark. With a leading zero they are a code, such as a postal one.

    Commas may also divide them in twos, as in India.
    """
    grouped = r"(,[0-9]{2,3}){0,4},[0-9]{3}" if mark == "." else r"(\.[0-9]{3}){1,5}"
    return f"0|[1-9][0-9]{{0,17}}|[1-9][0-9]{{0,2}}({grouped}|([{_SPACES}][0-9]{{3}}){{1,5}})"


def integer_pattern(mark: str) -> str:
    return f"{_SIGN}({_digits(mark)})"


def fraction_pattern(mark: str) -> str:
    """A number with decimals or an exponent, or infinity. 12e34 is more likely an id."""
    exponent = "[eE][+-]?[0-9]+"
    with_decimals = f"({_digits(mark)}|[1-9][0-9]*)?[{mark}][0-9]+({exponent})?"
    return f"{_SIGN}({with_decimals}|[0-9]{exponent}|[Ii]nf(inity)?)"


def number_pattern(mark: str) -> str:
    return f"{integer_pattern(mark)}|{fraction_pattern(mark)}|-?[1-9][0-9]*"


def _not_of_the_value(mark: str) -> str:
    return rf"^\+|[{MARKS.replace(mark, '')}{_SPACES}]"


def matches(texts: pa.Array, pattern: str) -> pa.Array:
    return pc.match_substring_regex(texts, f"^({pattern})$")


def is_blank(texts: pa.Array) -> pa.Array:
    """Whether each text is one of the ways to write that a number is missing."""
    return pc.is_in(pc.ascii_lower(texts), pa.array(_BLANKS, texts.type))


def in_plain_spelling(texts: pa.Array, mark: str) -> pa.Array:
    """Numbers that have this decimal mark, as Python and Arrow read them."""
    bare = pc.replace_substring_regex(texts, _not_of_the_value(mark), "")
    return pc.replace_substring(pc.replace_substring(bare, mark, "."), "−", "-")


def floats_in(texts: pa.Array, mark: str) -> NDArray:
    """The numbers that these texts spell under this decimal mark, and NaN for the others."""
    plain = in_plain_spelling(only_where(matches(texts, number_pattern(mark)), texts), mark)
    return plain.cast(pa.float64()).to_numpy(zero_copy_only=False)


def only_where(mask: pa.Array, values: pa.Array) -> pa.Array:
    """The values, which are missing wherever the mask is false."""
    return pc.if_else(mask, values, pa.scalar(None, values.type))


def exact_value(text: str, mark: str = ".") -> Decimal | None:
    """The number that one text spells, with all its digits. `mark` is the likelier one."""
    for own in (mark, MARKS.replace(mark, "")):
        if re.fullmatch(number_pattern(own), text):
            bare = re.sub(_not_of_the_value(own), "", text)
            return Decimal(bare.replace(own, ".").replace("−", "-"))
    return None
