"""Open a file of any format, and read the columns in use, without any rows of totals."""

import os
import re
from collections.abc import Collection, Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from ..._core.types import Array
from ...inputs.keys import key_text
from ...inputs.tables import Table
from ...inputs.time_axis import Cells, Reading, TimeAxis, as_serial_days, read_times
from ...inputs.time_spellings import TextTimes, TimeError, looks_like_date
from .delimited import DelimitedSheet
from .folders import FolderSheet
from .numbers import NumberColumns, Options, looks_like_number
from .sheets import Block, FrameBlock, Sheet
from .sources import as_utf8, open_bytes, peek
from .typed import ParquetSheet, is_json, json_sheet, workbook_sheet

_SUMMARY = re.compile(
    r"(grand |sub)?(totals?|totale|totaal|sum|summe|suma|somme|gesamt|all|overall|mean|average)"
    r"\b.{0,20}",
    re.IGNORECASE,
)
#: How many rows at the end are compared with those above them.
_LAST_ROWS = 8
#: Below this many values, one may well equal the sum of the others by chance.
_ENOUGH_VALUES = 10


@dataclass(frozen=True)
class Request:
    """The columns to read, by kind.

    ``compared`` says that the numbers will be subtracted. A column in ``likely_times`` that
    turns out not to be one is left out with a warning. The ``times`` are read in one way, which
    is that of ``axis`` if there is one.
    """

    numbers: Sequence[str]
    times: Sequence[str] = ()
    labels: Sequence[str] = ()
    likely_times: Sequence[str] = ()
    compared: bool = False
    axis: TimeAxis | None = None


@contextmanager
def open_sheet(source: str, wanted: Sequence[str], options: Options) -> Iterator[Sheet]:
    """Open a path, or standard input for "-". The ``wanted`` names help to find the header."""
    with ExitStack() as stack:
        is_folder = source != "-" and os.path.isdir(source)
        signature = b"PAR1" if is_folder else peek(file := open_bytes(source, stack), 4)
        is_workbook = signature == b"PK\x03\x04"
        warnings: list[str] = []
        if is_workbook:
            sheet = workbook_sheet(file, wanted, options.sheet)
        elif signature == b"PAR1":
            sheet = FolderSheet(Path(source)) if is_folder else ParquetSheet(file)
        else:
            file = as_utf8(file, options.encoding, stack, warnings)
            sheet = json_sheet(file) if is_json(file) else DelimitedSheet(file, wanted)
        if options.sheet and not is_workbook:
            warnings.append("--sheet has no effect, as the file is no workbook; leave it out.")
        if options.encoding and (is_workbook or signature == b"PAR1"):
            warnings.append("--encoding has no effect, as the file is not text; leave it out.")
        sheet.warnings[:0] = warnings
        yield sheet


class _TimeColumn:
    """Collects times. Text is parsed as it arrives, and what has a type at the end."""

    def __init__(self, name: str, date_format: str | None, axis: TimeAxis | None) -> None:
        self._typed: list[pd.Series] = []
        self._texts = TextTimes(name, date_format, axis.date_format if axis else None)
        self._has_text = False
        self._error: TimeError | None = None

    def feed(self, cells: pd.Series) -> None:
        if self._error or not len(cells):
            return
        is_categorical = isinstance(cells.dtype, pd.CategoricalDtype)
        kind = pd.api.types.infer_dtype(cells.cat.categories if is_categorical else cells)
        is_text = kind in ("string", "mixed", "mixed-integer")
        try:
            if self._has_text:
                self._texts.feed(cells)
            elif not is_text:
                self._typed.append(cells)
            elif self._has_steps() and cells.astype(str).str.fullmatch(r"\d{1,18}").all():
                self._typed.append(cells.astype("int64"))  # the last rows come as text
            else:
                self._has_text = True
                while self._typed:
                    self._texts.feed(self._typed.pop(0))
                self._texts.feed(cells)
        except TimeError as error:
            self._error = error

    def _has_steps(self) -> bool:
        return bool(self._typed) and self._typed[0].dtype.kind == "i"

    def cells(self) -> Cells:
        if self._error:
            raise self._error
        return self._texts if self._has_text else pd.concat(self._typed)


class _LabelColumn:
    """Collects labels as codes, so that each is held once."""

    def __init__(self) -> None:
        self._code_of: dict[str, int] = {}
        self._labels: list[object] = []
        self._pieces: list[Array] = []

    def feed(self, cells: pd.Series) -> None:
        where, distinct = pd.factorize(cells)
        codes = [self._code(label) for label in distinct]
        self._pieces.append(np.array([*codes, -1], np.int32)[where])  # -1 is missing to both

    def _code(self, label: object) -> int:
        if isinstance(label, str):
            label = label.strip()
        if label == "":
            return -1
        code = self._code_of.setdefault(key_text(label), len(self._labels))
        if code == len(self._labels):
            self._labels.append(label)
        return code

    def result(self) -> pd.Categorical:
        return pd.Categorical.from_codes(np.concatenate(self._pieces), self._labels)


def _is_plain(times: pd.Series) -> bool:
    """Whether times are whole numbers or ISO dates, which a library can parse as it reads."""
    return bool(times.astype(str).str.match(r"\d+$|\d{4}-\d\d-\d\d").all())


class _Reader:
    """Feeds each block to a collector for each column."""

    def __init__(self, sheet: Sheet, request: Request, options: Options) -> None:
        self.numbers = NumberColumns(
            list(request.numbers), options, sheet.delimiter, compared=request.compared
        )
        time_names = (*request.times, *request.likely_times)
        self.times = {
            name: _TimeColumn(name, options.date_format, request.axis) for name in time_names
        }
        self.labels = {name: _LabelColumn() for name in request.labels}
        self.rows: list[pd.Index] = []
        self._number_names = request.numbers
        has_format = options.date_format or (request.axis and request.axis.date_format)
        plain = [name for name in time_names if not has_format and _is_plain(sheet.top[name])]
        self._parsed = [*request.numbers, *plain]
        self._texts = [name for name in (*time_names, *request.labels) if name not in plain]

    def feed(self, block: Block, *, last_has_time: bool = True) -> None:
        cells = block.read(self._parsed, self._texts, self.numbers.likeliest_mark)
        if not len(cells):
            return
        self.rows.append(cells.index)
        self.numbers.feed(cells, partial(block.read, self._number_names, ()))
        for name, labels in self.labels.items():
            labels.feed(cells[name])
        self.feed_times(cells if last_has_time else cells.iloc[:-1])

    def feed_times(self, cells: pd.DataFrame) -> None:
        for name, column in self.times.items():
            column.feed(cells[name])


def read_columns(sheet: Sheet, request: Request, options: Options) -> Table:
    """Return float64, time and categorical columns, indexed by their row in the file."""
    names = [*request.numbers, *request.times, *request.likely_times, *request.labels]
    for name in names:
        if names.count(name) > 1:
            raise ValueError(f"column {name!r} is named more than once")
    if options.has_other_files and not str(options.date_format).startswith("%Y"):
        firsts = [str(cell) for name in request.times for cell in sheet.top[name][:1]]
        if firsts and all(re.match(r"\d{4}-\d\d", cell) for cell in firsts):
            options = replace(options, date_format=None)  # it is meant for another file
    reader = _Reader(sheet, request, options)
    blocks = sheet.blocks(names, options.footer or 0)
    last = next(blocks)
    for block in blocks:
        reader.feed(last)
        last = block
    assert isinstance(last, FrameBlock)  # every sheet ends with one
    end = last.frame
    finds_totals = options.footer is None and len(end) > 1
    if finds_totals:
        end = _without_named_totals(end, sheet)
    unlabelled = finds_totals and lacks_label(end, request.numbers)
    reader.feed(FrameBlock(end), last_has_time=not unlabelled)
    if not reader.rows:
        raise ValueError("the file has a header but no rows")
    numbers = reader.numbers.result()
    sheet.decimal, sheet.percentages = reader.numbers.mark, reader.numbers.percentages
    rows = reader.rows[0].append(reader.rows[1:])
    if finds_totals and _ends_in_total(end, numbers, unlabelled=unlabelled):
        sheet.notes.append(f"Row {rows[-1]} is a total or a footnote, and was left out.")
        rows = rows[:-1]
    elif unlabelled:
        reader.feed_times(end.iloc[-1:])
        sheet.warnings.append(
            f"Row {rows[-1]} lacks a label and was read as data; if it is not, give --footer 1."
        )
    times, axis = _times(reader, request, options, sheet, end.index[-1] if unlabelled else None)
    columns = {
        **numbers,
        **{name: labels.result() for name, labels in reader.labels.items()},
        **times,
    }
    kept = {name: values[: len(rows)] for name, values in columns.items()}
    return Table(pd.DataFrame(kept, rows, copy=False), axis=axis)


def _without_named_totals(end: pd.DataFrame, sheet: Sheet) -> pd.DataFrame:
    n_kept = len(end) - count_named_totals(end, sheet.top)
    sheet.notes.extend(f"Row {row} is a total, and was left out." for row in end.index[n_kept:])
    return end.iloc[:n_kept]


def _ends_in_total(end: pd.DataFrame, numbers: dict[str, Array], *, unlabelled: bool) -> bool:
    if unlabelled:
        return sums_up(numbers.values())
    if is_dated(end) or not all(map(is_exact_sum, numbers.values())):
        return False
    if len(numbers) == 1:
        raise ValueError(
            f"column {next(iter(numbers))!r} has in row {end.index[-1]} the sum of the rows above; "
            "give --footer 1 if that is a total, or --footer 0 if it is data"
        )
    return True


def _times(
    reader: _Reader, request: Request, options: Options, sheet: Sheet, last_row: int | None
) -> tuple[dict[str, pd.Index], TimeAxis | None]:
    """Return the columns of time and their axis. An error at ``last_row`` may be a footer's."""

    def read(names: Sequence[str], axis: TimeAxis | None) -> Reading:
        cells = [reader.times[name].cells() for name in names]
        return read_times(cells, axis, date_format=options.date_format)

    def explained(error: TimeError) -> str:
        if last_row is not None and error.row == last_row:
            return f"{error}; if the data end above it, give --footer 1"
        return f"{error}; see --date-format"

    columns = {}
    axis = None
    for name in request.likely_times:
        try:
            [columns[name]], axis = read([name], None)
        except TimeError as error:
            sheet.warnings.append(f"The rows keep their order, as {explained(error)}.")
    if not request.times:
        return columns, axis
    try:
        reading = read(request.times, request.axis)
    except TimeError as error:
        raise ValueError(explained(error)) from error
    if request.axis is None and (dated := as_serial_days(reading)):
        reading = dated
        sheet.notes.append(
            f"Column {request.times[0]!r} was read as a spreadsheet's day numbers, from "
            f"{dated.times.min().date()}; if it counts steps, name it 'step'."
        )
    return columns | dict(zip(request.times, reading.columns, strict=True)), reading.axis


def _texts(frame: pd.DataFrame) -> list[list[str]]:
    rows = frame.to_numpy(object).tolist()
    return [["" if pd.isna(cell) is True else str(cell).strip() for cell in row] for row in rows]


def count_named_totals(end: pd.DataFrame, top: pd.DataFrame) -> int:
    """Count the last rows that are called "Total" or the like.

    A row with a date, or with a label that other rows have, belongs to a series of that name.
    """
    rows = _texts(end.iloc[-_LAST_ROWS:])
    earlier = top[top.index < end.index[-len(rows)]]
    labels = {cell for row in _texts(earlier) for cell in row}
    count = 0
    while len(rows) > 1:
        cells = rows.pop()
        # A remark such as "all good" stands in a column that is mostly blank, after other cells.
        first = next((cell for cell in cells if cell), "")
        in_labels = [cell for cell, above in zip(cells, rows[0], strict=True) if above]
        names = set(filter(_SUMMARY.fullmatch, [first, *in_labels])) - labels
        names -= {cell for row in rows for cell in row}
        if not names or any(map(looks_like_date, cells)):
            break
        count += 1
    return count


def is_dated(end: pd.DataFrame) -> bool:
    """Whether the last row has a date, and so is data whatever its numbers are."""
    return any(map(looks_like_date, _texts(end.iloc[-1:])[0]))


def lacks_label(end: pd.DataFrame, number_columns: Collection[str]) -> bool:
    """Whether the last row has no time or name where the rows above it have one."""
    labels = end.iloc[-_LAST_ROWS:].loc[:, ~end.columns.isin(number_columns)]
    *above, last = _texts(labels)
    if not above or is_dated(end):
        return False
    for column, cell in zip(zip(*above, strict=True), last, strict=True):
        if all(map(looks_like_date, column)) or (all(column) and not cell):
            return True
        if all(map(looks_like_number, column)) and not looks_like_number(cell):
            return True
    return False


def sums_up(columns: Iterable[Array]) -> bool:
    """Whether the last values are missing or, up to rounding, the others' sums or means."""
    for values in columns:
        others = values[:-1][~np.isnan(values[:-1])]
        if np.isnan(values[-1]) or not len(others):
            continue
        # Displayed values are rounded, here to about a hundredth of their spread.
        rounding = 0.01 * others.std()
        is_sum = abs(values[-1] - others.sum()) <= rounding * np.sqrt(len(others))
        if not is_sum and abs(values[-1] - others.mean()) > rounding:
            return False
    return True


def is_exact_sum(values: Array) -> bool:
    """Whether the last value is the sum of the others, beyond what chance would explain."""
    others = np.nan_to_num(values[:-1])
    if np.count_nonzero(others) < _ENOUGH_VALUES:
        return False
    equal = np.isclose(values[-1], others.sum(), rtol=1e-7, atol=0)
    return bool(equal and (values[-1] % 1 or abs(values[-1]) > np.abs(others).max()))
