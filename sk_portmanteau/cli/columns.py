"""From a file and the column flags to the values that a command tests."""

import re
from argparse import Namespace
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from .._core.wording import when
from ..inputs.keys import key_text
from ..inputs.tables import Table
from ..inputs.time_axis import TimeAxis
from ..inputs.time_parts import in_order_of_parts, read_parts
from ..inputs.time_spellings import MISSING, looks_like_date
from .files.numbers import Options, looks_like_number
from .files.reading import Request, open_sheet, read_columns
from .files.sheets import TOP_ROWS, Sheet

_CUTOFF = "cutoff"
_NAMES_OF_DATES = ("ds", "date", "datetime", "timestamp", "time", "day", "week", "month", "period")
_OFFSET = re.compile(r":\d\d(\.\d+)?\s*[-+]\d\d")


@dataclass(frozen=True)
class _Names:
    """The file's own names for the columns in use. ``dates`` stands in for a missing --time."""

    numbers: list[str]
    groups: list[str]
    time: list[str]
    dates: str | None
    cutoff: str | None
    monitored: bool


def reading_options(args: Namespace) -> Options:
    """Return the flags that `flags.add_reading_flags` added."""
    return Options(
        encoding=args.encoding,
        sheet=args.sheet,
        decimal=args.decimal,
        date_format=args.date_format,
        percent=args.percent,
        missing=tuple(args.missing),
        zero=tuple(args.zero),
        footer=args.footer,
        has_other_files=bool(args.actuals) or args.command == "correct",
    )


def number_names(args: Namespace) -> list[str]:
    """Return the columns of numbers that the flags name, the actual values first."""
    if args.column and (args.actual or args.predicted):
        raise ValueError("give --column, or --actual with --predicted, but not both")
    if bool(args.actual) != bool(args.predicted):
        raise ValueError("--actual and --predicted go together")
    return [args.actual, *dict.fromkeys(args.predicted)] if args.actual else args.column


def time_flags(args: Namespace) -> tuple[list[str], list[str]]:
    """Return the columns of time, and the warnings about all flags."""
    given = list(dict.fromkeys(args.time))
    if len(given) < 2 or in_order_of_parts(given):
        return given, list(args.flag_warnings)
    unused = (
        f"--time was given twice, and only {args.time[-1]} was used; give it once, or for parts "
        "such as year and month."
    )
    return args.time[-1:], [*args.flag_warnings, unused]


def read_errors(args: Namespace, axis: TimeAxis | None = None) -> dict[str, Table]:
    """Return what to test: each model's errors by its name, or else the named columns.

    A monitor needs no --time: it takes the times that its ``axis`` knows, or the file's dates.
    """
    numbers = number_names(args)
    options = reading_options(args)
    time, warnings = time_flags(args)
    if args.actuals and not args.predicted:
        raise ValueError("--actuals needs --actual and --predicted")
    numbers = numbers[1:] if args.actuals else numbers
    wanted = [*numbers, *args.group, *time]
    with open_sheet(args.file, wanted, options) as sheet:
        if axis is not None and not time:
            time = _earlier_time(sheet, axis, [*numbers, *args.group])
        names = _names(sheet, numbers, time, args)
        parts = names.time if len(names.time) > 1 else []
        request = Request(
            names.numbers,
            times=[] if parts else names.time,
            labels=[*names.groups, *parts, *filter(None, [names.cutoff])],
            likely_times=list(filter(None, [names.dates])),
            compared=bool(args.predicted),
            axis=axis if time else None,
        )
        table = read_columns(sheet, request, options)
    check_labels(table.frame, [*names.groups, *parts])
    if args.actuals:
        joined_by = names.time or [name for name in [names.dates] if name and name in table.frame]
        table = with_actuals(table, args.actual, names.groups, joined_by, sheet, args)
        names = replace(names, numbers=[args.actual, *names.numbers])
    frame = table.frame
    if parts:
        reading = read_parts([frame[name] for name in parts], axis, args.date_format)
        frame = frame.assign(**{parts[0]: reading.times})
        table = Table(frame, axis=reading.axis)
    warnings += sheet.warnings
    if args.date_format and not (names.time or names.dates):
        warnings.append("--date-format has no effect without --time; name the column of times.")
    notes = list(sheet.notes)
    if names.time and any(
        _OFFSET.search(x) for x in sheet.top[names.time[0]] if isinstance(x, str)
    ):
        notes.append("Times that have an offset are reported in UTC.")
    if names.monitored and axis is None and _has_dates(table, names):
        names = replace(names, time=[str(names.dates)], dates=None)
    if names.time and not args.time:
        notes.append(f"The time is in {', '.join(map(repr, names.time))} (--time).")
    if names.dates in frame and frame[names.dates].dtype.kind not in "iuf":
        frame = _in_order_of_dates(frame, names, notes, warnings)
    index = _index(frame, names)
    is_settled = names.monitored and args.horizon
    if names.cutoff and not is_settled and _repeats(frame, [*names.groups, names.cutoff]):
        remedy = "--horizon" if names.monitored else f"--cutoff {names.cutoff}"
        warnings.append(
            f"Column {names.cutoff!r} shows forecasts several steps ahead, whose errors are "
            f"correlated even for a perfect model; give {remedy}."
        )
    axis = table.axis if names.time else None
    read = Table(frame, is_time=True, notes=(*notes,), warnings=(*warnings,), axis=axis)
    return {
        name: replace(read, frame=values.set_axis(index))
        for name, values in _tested(frame, names, args).items()
    }


@contextmanager
def other_sheet(path: str, wanted: list[str], args: Namespace) -> Iterator[tuple[Sheet, Options]]:
    """Open a second file, and name it in any error. --sheet and --footer are about the first."""
    options = replace(reading_options(args), sheet=None, footer=None)
    if path == "-" == args.file:
        raise ValueError("only one file can come from standard input")
    try:
        with open_sheet(path, wanted, options) as sheet:
            yield sheet, options
    except ValueError as error:
        only_first = any(flag in str(error) for flag in ("--footer", "--sheet"))
        remark = " (that flag applies to the first file only, so edit this one)" * only_first
        raise ValueError(f"in {path}, {error}{remark}") from error


def with_actuals(
    table: Table, actual: str, groups: list[str], time: list[str], sheet: Sheet, args: Namespace
) -> Table:
    """Add the column ``actual`` from the file of --actuals. The ``sheet`` gets what to report."""
    if not time:
        raise ValueError("--actuals joins the files by their times; name that column with --time")
    with other_sheet(args.actuals, [actual, *groups, *time], args) as (other, options):
        column = found_or_explained(other, actual, "--actual")
        keys = [other.find(name) for name in (*groups, *time)]
        times = keys[-1:] if len(time) == 1 else []
        axis = table.axis and table.axis.settled()
        request = Request([column], times, keys[: len(keys) - len(times)], axis=axis)
        known = read_columns(other, request, options).frame
        check_labels(known, keys)
        known = known.dropna(subset=column)
        labels = _row_labels(known, keys)
        repeated = known.duplicated([*keys, column]).to_numpy()
        values = pd.Series(known[column].to_numpy(), labels)[~repeated]
        if values.index.has_duplicates:
            raise ValueError(
                f"there are two values for {_spelled(values.index[values.index.duplicated()][0])}; "
                "for a panel, give --group"
            )
    wanted = _row_labels(table.frame, [*groups, *time])
    found = values.reindex(wanted).to_numpy()
    lonely, unused = wanted[np.isnan(found)], values.index.difference(wanted, sort=False)
    if len(lonely) == len(wanted):
        raise ValueError(
            f"no forecast has an actual value in {args.actuals}: the forecasts start with "
            + _spelled(wanted[0])
            + "".join(f", and the actual values with {_spelled(each)}" for each in unused[:1])
        )
    sheet.warnings += [f"In {args.actuals}: {text}" for text in other.warnings]
    sheet.notes += [f"In {args.actuals}: {text}" for text in other.notes]
    if sheet.matches(actual):
        sheet.notes.append(f"The actual values of {args.actuals} replace those of this file.")
    if len(lonely):
        sheet.warnings.append(
            f"{len(lonely):,} of {len(wanted):,} rows have no actual value in {args.actuals}, "
            f"first {_spelled(lonely[0])}, and were left out."
        )
    if len(unused):  # a file of actual values mostly has the whole history
        sheet.notes.append(
            f"{len(unused):,} actual values in {args.actuals} have no forecast, first "
            f"{_spelled(unused[0])}."
        )
    return replace(table, frame=table.frame.assign(**{actual: found}))


def _row_labels(frame: pd.DataFrame, names: list[str]) -> pd.MultiIndex:
    """Labels are compared as text, since one file may have 7 where the other has "7"."""
    levels = [
        cells.map(key_text).astype(object)
        if isinstance(cells.dtype, pd.CategoricalDtype)
        else cells
        for cells in map(frame.__getitem__, names)
    ]
    return pd.MultiIndex.from_arrays(levels, names=range(len(names)))


def _spelled(label: tuple[Any, ...]) -> str:
    return ", ".join(map(when, label))


def found_or_explained(sheet: Sheet, name: str, flag: str) -> str:
    """Return the column that a name means, or say which flag would name another."""
    try:
        return sheet.find(name)
    except ValueError as error:
        raise ValueError(f"{error}; name the right one with {flag}") from error


def _tested(frame: pd.DataFrame, names: _Names, args: Namespace) -> dict[str, pd.DataFrame]:
    if not args.predicted:
        return {", ".join(names.numbers): frame[names.numbers]}
    actual, *models = names.numbers
    return {name: (frame[actual] - frame[name]).to_frame(f"{actual} - {name}") for name in models}


def _names(sheet: Sheet, numbers: list[str], time: list[str], args: Namespace) -> _Names:
    monitored = args.command == "monitor"
    groups = [sheet.find(name) for name in args.group]
    time = [sheet.find(name) for name in time]
    taken = [*groups, *time]
    cutoff = next((name for name in sheet.matches(_CUTOFF) if name not in taken), None)
    numbers = [sheet.find(name) for name in numbers] or [_only_numbers(sheet, [*taken, cutoff])]
    if cutoff in numbers or len(sheet.matches(_CUTOFF)) > 1:
        cutoff = None
    used = [*taken, *numbers, cutoff]
    dates = None if time else (column_of_dates if monitored else _first_dates)(sheet, used)
    return _Names(numbers, groups, time, dates, cutoff, monitored)


def _earlier_time(sheet: Sheet, axis: TimeAxis, taken: list[Any]) -> list[str]:
    """Return the columns of time that a monitor's earlier files had; none if it counts rows."""
    for names in ([axis.name], str(axis.name).split(", ")) if axis.name else ():
        if all(len(sheet.matches(str(name))) == 1 for name in names):
            return list(map(str, names))
    if axis.kind == "steps" and axis.name is None:
        return []
    if dates := column_of_dates(sheet, [*taken, _CUTOFF]):
        return [dates]
    raise ValueError(
        "the earlier errors had times, and this file shows none; name them with --time"
    )


def _has_dates(table: Table, names: _Names) -> bool:
    """Whether the likely column proved to give each row of a series a date of its own."""
    if names.dates is None or table.axis is None or table.axis.kind == "steps":
        return False
    return not _repeats(table.frame, [*names.groups, names.dates])


def numeric_columns(sheet: Sheet) -> list[str]:
    """Return the named columns that have numbers near their top."""
    return [
        str(name)
        for name, cells in sheet.top.items()
        if name and any(looks_like_number(str(cell).strip()) for cell in cells)
    ]


def blank_columns(sheet: Sheet) -> list[str]:
    """Return the named columns that start with missing values, and may go on with numbers."""
    return [
        str(name)
        for name, cells in sheet.top.items()
        if name and len(cells) >= TOP_ROWS / 2 and all(str(c).upper() in MISSING for c in cells)
    ]


def _only_numbers(sheet: Sheet, taken: list[str | None]) -> str:
    numeric = [name for name in numeric_columns(sheet) if name not in taken]
    if len(numeric) != 1:
        backtest = ", or give --cutoff cutoff for a backtest" * ("cutoff" in sheet.names)
        raise ValueError(
            f"say what to test with --column{backtest}; the columns are {sheet.names[:30]}"
        )
    return sheet.find(numeric[0])


def _first_dates(sheet: Sheet, taken: list[str | None]) -> str | None:
    for name, cells in sheet.top.iloc[:1].items():
        first = str(cells.iloc[0]) if len(cells) else ""
        is_free = name not in taken and sheet.names.count(name) == 1
        if is_free and looks_like_date(first) and not looks_like_number(first):
            return str(name)
    return None


def column_of_dates(sheet: Sheet, taken: list[str | None]) -> str | None:
    """Return the only column of dates, or else the one that is named like the time."""
    dated: list[str] = []
    while found := _first_dates(sheet, [*taken, *dated]):
        dated.append(found)
    if len(dated) == 1:
        return dated[0]
    # Numbers such as 20240131 are dates only under such a name.
    candidates = dated or [name for name in numeric_columns(sheet) if name not in taken]
    named = [name for name in candidates if name.lower() in _NAMES_OF_DATES]
    if dated and len(named) != 1:
        sheet.warnings.append(f"The rows are counted, as {dated} all hold dates; give --time.")
    return named[0] if len(named) == 1 else None


def check_labels(frame: pd.DataFrame, groups: list[str]) -> None:
    """Refuse a row that belongs to no series."""
    for name in groups:
        if frame[name].hasnans:
            raise ValueError(f"column {name!r} is empty in row {frame[name].isna().idxmax()}")


def _repeats(frame: pd.DataFrame, columns: list[str]) -> bool:
    return bool(frame.duplicated(columns).any())


def _remedy_for_repeats(names: _Names) -> str:
    if names.monitored:
        return (
            "for a panel, give --group; of several forecasts for one time, send only one; give "
            "local times their offset"
        )
    if names.cutoff:
        return f"for forecasts whose windows overlap, give --cutoff {names.cutoff}"
    return "for a panel, give --group, and for forecasts whose windows overlap, --cutoff"


def _in_order_of_dates(
    frame: pd.DataFrame, names: _Names, notes: list[str], warnings: list[str]
) -> pd.DataFrame:
    """Without --time, a column of dates still shows rows that are out of order, or a panel."""
    dates = str(names.dates)
    if names.monitored:
        notes.append(f"The monitor counts rows; a new --state with --time {dates} would use dates.")
    else:
        notes.append(
            f"The rows count as consecutive; --time {dates} would give gaps and the season."
        )
    if _repeats(frame, [*names.groups, dates]):
        warnings.append(f"Column {dates!r} has repeated dates; {_remedy_for_repeats(names)}.")
        if not names.groups:
            return frame
    if frame[dates].is_monotonic_increasing:
        return frame
    notes.append(f"The rows were put in the order of {dates!r}.")
    return frame.sort_values(dates, kind="stable")


def _index(frame: pd.DataFrame, names: _Names) -> pd.Index:
    """Return the groups and the time of each row."""
    keys = [frame[name] for name in names.groups]
    if not names.time and not keys:
        return pd.RangeIndex(len(frame))
    if not names.time:
        steps = frame.groupby(names.groups, observed=True).cumcount()
        return pd.MultiIndex.from_arrays([*keys, steps])
    column = ", ".join(names.time)
    times = frame[names.time[0]].rename(column)
    index = pd.MultiIndex.from_arrays([*keys, times]) if keys else pd.Index(times)
    # In a panel that is no backtest, a repeated time rules out its own series only.
    if (names.cutoff or not keys) and index.has_duplicates:
        first = index.duplicated().argmax()
        raise ValueError(
            f"column {column!r} has duplicates, first {times.iloc[first]} in row "
            f"{frame.index[first]}; {_remedy_for_repeats(names)}"
        )
    return index
