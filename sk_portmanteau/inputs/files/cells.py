"""How one cell spells a number: its sign, its unit and where its digits are."""

import re
from dataclasses import dataclass
from functools import lru_cache

_SPACES = " '\u00a0\u202f\u2009\u2019"
_MINUS = "-\u2212\u2013"
_CODES = "USD|EUR|GBP|JPY|CHF|CAD|AUD|NZD|CNY|INR|BRL|MXN|SEK|NOK|DKK|PLN|CZK|ZAR"
_CURRENCY = r"[A-Z]{0,2}[$\u00a2-\u00a5\u20a0-\u20bf\uffe5]|" + _CODES + r"|kr\.?|zł|Kč|Rs\.?|Fr\."
_CURRENCY_SIGN = re.compile(_CURRENCY)
_SIGNS = {
    ("", ""): 1.0,
    ("+", ""): 1.0,
    ("(", ")"): -1.0,  # an accountant's negative
    **{(minus, ""): -1.0 for minus in _MINUS},
    **{("", minus): -1.0 for minus in _MINUS},
}
_FULL_WIDTH_DIGITS = "".join(map(chr, range(0xFF10, 0xFF1A)))  # East Asian keyboards type these
_TO_SHAPE = str.maketrans(dict.fromkeys("0123456789" + _FULL_WIDTH_DIGITS, "9"))
#: Turns the digits of a number with this decimal mark into what `float` reads.
TO_PLAIN = {
    ".": str.maketrans("\u2212", "-", _SPACES + ","),
    ",": str.maketrans("\u2212,", "-.", _SPACES + "."),
}


def _digits_pattern(mark: str) -> re.Pattern[str]:
    separator = f"[{'.' if mark == ',' else ','}{_SPACES}]"
    in_threes = rf"9{{1,3}}(?:{separator}999)+"
    indian = rf"99?(?:{separator}99)+{separator}999"
    whole = rf"(?P<grouped>{in_threes}|{indian})|9+"
    digits = rf"(?:(?:{whole})(?:[{mark}]9*)?|[{mark}]9+)(?P<exponent>[eE][-+\u2212]?9+)?"
    return re.compile(rf"(?P<before>[^9]*?)(?P<digits>{digits})(?P<after>[^9]*)")


_NUMBER = {mark: _digits_pattern(mark) for mark in ".,"}


@dataclass(frozen=True)
class Spelling:
    """What all cells of one shape share.

    ``least`` is the smallest size that such a number has if its thousands are grouped, since
    nobody writes 0,123 for 123.
    """

    digits: slice
    sign: float
    unit: str
    least: float


def shapes(texts: list[str]) -> list[str]:
    """Write every digit as 9. A column has few shapes, so each is examined once."""
    return "\0".join(texts).translate(_TO_SHAPE).split("\0")


@lru_cache(maxsize=4096)
def spelling(shape: str, mark: str) -> Spelling | None:
    """Return how to read cells of a shape with this decimal mark; None if they are no number."""
    match = _NUMBER[mark].fullmatch(shape)
    if match is None:
        return None
    units = _CURRENCY_SIGN.findall(shape) + re.findall("%", shape)
    before, after = (
        "".join(_CURRENCY_SIGN.sub("", match[side]).replace("%", "").split())
        for side in ("before", "after")
    )
    if len(units) > 1 or (before, after) not in _SIGNS:
        return None
    least = 0.0
    if match["grouped"]:
        if match["exponent"]:
            return None
        least = 10.0 ** (match["grouped"].count("9") - 1)
    return Spelling(slice(*match.span("digits")), _SIGNS[before, after], "".join(units), least)


def is_accounting_zero(cell: str) -> bool:
    """Whether a cell is a currency sign and a dash, as a spreadsheet shows zero."""
    rest, n_signs = _CURRENCY_SIGN.subn("", cell)
    return n_signs == 1 and rest.strip() in tuple(_MINUS)


def looks_like_number(cell: str) -> bool:
    """Whether a cell is a number with either decimal mark."""
    shape = cell.translate(_TO_SHAPE)
    return any(spelling(shape, mark) for mark in ".,")
