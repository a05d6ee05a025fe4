"""Columns of cells to float64. Both decimal marks are tried, and only one reading may fit."""

import re
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import lru_cache
from numbers import Number

import numpy as np
import pandas as pd

from ..._core.types import Array
from ...inputs.time_spellings import MISSING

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

#: Where prices carry these signs, a comma never stands for a decimal point.
_POINT_CURRENCIES = frozenset({"$", "US$", "USD", "£", "GBP", "¥", "₹"})
#: 995 beside 1.035 is this many times larger, or more, only if the point marks thousands.
_SUSPICIOUS_RATIO = 10


@dataclass(frozen=True)
class Options:
    """The command line's flags for reading, under the same names."""

    encoding: str | None = None
    sheet: str | None = None
    decimal: str | None = None
    date_format: str | None = None
    percent: str | None = None
    missing: tuple[str, ...] = ()
    zero: tuple[str, ...] = ()
    footer: int | None = None
    has_other_files: bool = False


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


class _NotANumber(ValueError):
    """A cell is no number under one of the decimal marks."""

    def __init__(self, message: str, n_misfits: int) -> None:
        super().__init__(message)
        self.n_misfits = n_misfits


@dataclass
class _Column:
    """One column as read so far, with the first cell in each unit; "" is no unit."""

    pieces: list[Array] = field(default_factory=list)
    units: dict[str, str] = field(default_factory=dict)


def _where(cells: pd.Series, position: int) -> str:
    cell = cells.iloc[position]
    shown = repr(cell) if isinstance(cell, str) else str(cell)
    return f"column {cells.name!r} has {shown} in row {cells.index[position]}"


class NumberColumns:
    """Reads columns that arrive in blocks, with one decimal mark for all of them.

    ``compared`` says that the columns will be subtracted, so they must share their unit.
    """

    def __init__(
        self, names: list[str], options: Options, delimiter: str | None, *, compared: bool
    ) -> None:
        self._names = names
        self._options = options
        self._delimiter = delimiter
        self._compared = compared
        marks = options.decimal or (",." if delimiter == ";" else ".,")
        self._readings = {mark: {name: _Column() for name in names} for mark in marks}
        #: The first cell that the marks read differently, and the first such with a comma.
        self._conflict = ""
        self._comma_conflict = ""

    @property
    def likeliest_mark(self) -> str:
        return next(iter(self._readings))

    def feed(self, cells: pd.DataFrame, reread: Callable[[str], pd.DataFrame]) -> None:
        """Read a block that was parsed with the likeliest mark; ``reread`` uses another."""
        frames = {self.likeliest_mark: cells}
        unmarked = all(cells[name].dtype.kind in "biu" for name in self._names)
        for mark in list(self._readings)[1:]:
            frames[mark] = cells if unmarked else reread(mark)
        failures = {}
        for mark, frame in frames.items():
            try:
                for name, column in self._readings[mark].items():
                    column.pieces.append(self._values(frame[name], mark, column))
            except _NotANumber as error:
                failures[mark] = error
        if len(failures) == len(frames):
            raise ValueError(str(min(failures.values(), key=lambda error: error.n_misfits)))
        for mark in failures:
            del self._readings[mark]
        if len(self._readings) > 1 and not unmarked:
            self._note_conflicts(frames)

    def _values(self, cells: pd.Series, mark: str, column: _Column) -> Array:
        if cells.dtype.kind in "biuf":
            values = cells.to_numpy(float, na_value=np.nan)
            codes = pd.to_numeric(pd.Series(self._options.missing, dtype=object), errors="coerce")
            values = np.where(np.isin(values, codes), np.nan, values) if len(codes) else values
            if np.isinf(values).any():
                raise ValueError(f"{_where(cells, int(np.isinf(values).argmax()))}, not a number")
            nonzero = np.abs(values) > 0
            if nonzero.any():
                column.units.setdefault("", _where(cells, int(nonzero.argmax())))
            return values
        objects = cells.astype(object)
        values = np.full(len(cells), np.nan)
        is_text = objects.notna().to_numpy(copy=True)
        if pd.api.types.infer_dtype(objects) != "string":  # a workbook's cells have types
            is_number = is_text & [isinstance(x, Number) and type(x) is not bool for x in objects]
            values[is_number] = self._values(objects[is_number].astype(float), mark, column)
            is_text &= ~is_number
        if is_text.any():
            values[is_text] = self._text_values(objects[is_text], mark, column)
        return values

    def _text_values(self, cells: pd.Series, mark: str, column: _Column) -> Array:
        texts = np.array([str(cell).strip() for cell in cells.to_numpy()], object)
        values = np.full(len(texts), np.nan)
        stated = pd.Index(texts, dtype=object)
        values[stated.isin(self._options.zero)] = 0.0
        shape_of, distinct = pd.factorize(np.array(shapes(texts.tolist()), object))
        shape_of[stated.isin([*self._options.missing, *self._options.zero])] = -1
        misfits = np.zeros(len(texts), bool)
        for code, rows in pd.Series(shape_of).groupby(shape_of).indices.items():
            if code < 0 or distinct[code].upper() in MISSING:
                continue
            spelled = spelling(distinct[code], mark)
            if spelled is None:
                misfits[rows] = not is_accounting_zero(distinct[code])
                values[rows] = 0.0
                continue
            digits = "\0".join([text[spelled.digits] for text in texts[rows]])
            sizes = np.array(digits.translate(TO_PLAIN[mark]).split("\0"), float)
            misfits[rows] = sizes < spelled.least
            if sizes.any():
                column.units.setdefault(spelled.unit, _where(cells, rows[sizes.argmax()]))
            if spelled.unit == "%" and self._options.percent != "points":
                sizes /= 100
            values[rows] = spelled.sign * sizes
        if misfits.any():
            raise _NotANumber(
                self._misfit(cells, int(misfits.argmax()), mark),
                int(misfits.sum()),
            )
        return values

    def _misfit(self, cells: pd.Series, position: int, mark: str) -> str:
        cell = str(cells.iloc[position]).strip()
        message = f"{_where(cells, position)}, which is not a number"
        if looks_like_number(cell):
            return f"{message} with the decimal mark {mark!r}"
        return f"{message}; say what it means with --missing={cell!r} or --zero={cell!r}"

    def _note_conflicts(self, frames: dict[str, pd.DataFrame]) -> None:
        for name in self._names:
            by_point, by_comma = (self._readings[mark][name].pieces[-1] for mark in ".,")
            # A cell with a comma is thousands, and so larger, where the point is the mark.
            with_comma = np.abs(by_point) > np.abs(by_comma)
            with_point = np.abs(by_point) < np.abs(by_comma)
            if with_comma.any() and not self._comma_conflict:
                self._comma_conflict = _where(frames["."][name], int(with_comma.argmax()))
            if with_point.any() and not self._conflict:
                self._conflict = _where(frames[","][name], int(with_point.argmax()))

    def result(self) -> dict[str, Array]:
        """Return each column's values, or raise if they could be read in two ways."""
        self.mark = self._mark()
        reading = self._readings[self.mark]
        divisor = 1 if self._options.percent == "points" else 100
        self.percentages = {name: divisor for name in reading if "%" in reading[name].units}
        if self._compared:
            self._check_units(list(reading.values()))
        for column in reading.values():
            self._check_units([column])
        self._readings.clear()
        return {name: np.concatenate(reading.pop(name).pieces) for name in list(reading)}

    def _mark(self) -> str:
        conflict = self._comma_conflict or self._conflict
        if len(self._readings) == 1 or not conflict:
            return self.likeliest_mark
        units = {unit for column in self._readings["."].values() for unit in column.units}
        if self._comma_conflict:
            settled = not self._conflict and not units.isdisjoint(_POINT_CURRENCIES)
        else:
            settled = self._delimiter != ";" and not self._points_may_group()
        if not settled:
            raise ValueError(f"{conflict}, which may be thousands or decimals; give --decimal")
        return "."

    def _points_may_group(self) -> bool:
        """Whether numbers without a point dwarf those with one, as 995 does 1.035."""
        for names in [self._names] if self._compared else [[name] for name in self._names]:
            by_point, by_comma = (
                np.abs(np.concatenate([p for n in names for p in self._readings[mark][n].pieces]))
                for mark in ".,"
            )
            bare = by_point[(by_point == by_comma) & (by_point > 0)]
            pointed = by_point[by_point < by_comma]
            if not (len(bare) and len(pointed)):
                continue
            if np.median(bare) > _SUSPICIOUS_RATIO * np.median(pointed):
                return True
        return False

    def _check_units(self, columns: list[_Column]) -> None:
        units = {unit: cell for column in columns for unit, cell in column.units.items()}
        if "%" in units and "" in units and not self._options.percent:
            raise ValueError(
                f"{units['%']}, but {units['']}; give --percent fraction if 12% goes with 0.12, "
                "or --percent points if it goes with 12"
            )
        signed = [cell for unit, cell in units.items() if unit]
        if len(signed) > 1:
            raise ValueError(f"{signed[0]}, but {signed[1]}; convert them to one unit")
