"""From a file and the column flags to the values that a command tests."""

import re
from argparse import Namespace
from dataclasses import dataclass, replace
from typing import Any

import pandas as pd

from ..inputs.roles import FOLD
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


@dataclass(frozen=True)
class BacktestFile:
    """The long table of a backtest, and the parameters of `BacktestValidator` that name columns."""

    table: Table
    columns: dict[str, Any]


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
    )


def number_names(args: Namespace) -> list[str]:
    """Return the columns of numbers that the flags name, the actual values first."""
    if args.column and (args.actual or args.predicted):
        raise ValueError("give --column, or --actual with --predicted, but not both")
    if bool(args.actual) != bool(args.predicted):
        raise ValueError("--actual and --predicted go together")
    return [args.actual, *dict.fromkeys(args.predicted)] if args.actual else args.column


def _time_flags(args: Namespace) -> tuple[list[str], list[str]]:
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
    time, warnings = _time_flags(args)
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
    frame = table.frame
    check_labels(frame, [*names.groups, *parts])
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


def read_backtest(args: Namespace) -> BacktestFile:
    """Read a backtest. Columns that no flag names have the names that statsforecast gives them."""
    from ..backtest.roles import is_bound

    if args.column:
        raise ValueError("a backtest has --actual and --predicted, not --column")
    options = reading_options(args)
    actual = args.actual or "y"
    time, warnings = _time_flags(args)
    time = time or ["ds"]
    wanted = [actual, *time, args.cutoff, *args.predicted, *args.group]
    with open_sheet(args.file, wanted, options) as sheet:
        actual = _found_or_explained(sheet, actual, "--actual")
        time = [_found_or_explained(sheet, name, "--time") for name in time]
        cutoff = sheet.find(args.cutoff)
        groups = [sheet.find(name) for name in args.group or sheet.matches("unique_id")]
        predicted = [sheet.find(name) for name in dict.fromkeys(args.predicted)]
        taken = [actual, *time, cutoff, *groups]
        candidates = [*numeric_columns(sheet), *_blank_columns(sheet)]
        others = [sheet.find(name) for name in candidates if name not in taken]
        bounds = [name for name in others if is_bound(name) and name not in predicted]
        numbers = [actual, *predicted, *bounds] if predicted else [actual, *others]
        # The validator reads folds, and parts of a time with the cutoffs that go with them.
        times = [] if len(time) > 1 else time if cutoff == FOLD else [*time, cutoff]
        labels = [name for name in (*groups, *time, cutoff) if name not in times]
        request = Request(numbers, times, labels, compared=bool(predicted))
        frame = read_columns(sheet, request, options).frame
    check_labels(frame, labels)
    if len(time) > 1 and args.date_format:
        raise ValueError("--date-format cannot go with several --time columns in a backtest")
    table = Table(frame, notes=(*sheet.notes,), warnings=(*warnings, *sheet.warnings))
    columns: dict[str, Any] = {
        "actual": actual,
        "predicted": predicted or None,
        "time": time if len(time) > 1 else time[0],
        "cutoff": cutoff,
    }
    if groups:
        columns["group"] = groups
    return BacktestFile(table, columns)


def _found_or_explained(sheet: Sheet, name: str, flag: str) -> str:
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
    dates = None if time else (_monitored_dates if monitored else _first_dates)(sheet, used)
    return _Names(numbers, groups, time, dates, cutoff, monitored)


def _earlier_time(sheet: Sheet, axis: TimeAxis, taken: list[Any]) -> list[str]:
    """Return the columns of time that a monitor's earlier files had; none if it counts rows."""
    for names in ([axis.name], str(axis.name).split(", ")) if axis.name else ():
        if all(len(sheet.matches(str(name))) == 1 for name in names):
            return list(map(str, names))
    if axis.kind == "steps" and axis.name is None:
        return []
    if dates := _monitored_dates(sheet, [*taken, _CUTOFF]):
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


def _blank_columns(sheet: Sheet) -> list[str]:
    """Return the named columns that start with missing values, and may go on with numbers."""
    return [
        str(name)
        for name, cells in sheet.top.items()
        if name and len(cells) >= TOP_ROWS / 2 and all(str(c).upper() in MISSING for c in cells)
    ]


def _only_numbers(sheet: Sheet, taken: list[str | None]) -> str:
    numeric = [name for name in numeric_columns(sheet) if name not in taken]
    if len(numeric) != 1:
        raise ValueError(f"say what to test with --column; the columns are {sheet.names[:30]}")
    return sheet.find(numeric[0])


def _first_dates(sheet: Sheet, taken: list[str | None]) -> str | None:
    for name, cells in sheet.top.iloc[:1].items():
        first = str(cells.iloc[0]) if len(cells) else ""
        is_free = name not in taken and sheet.names.count(name) == 1
        if is_free and looks_like_date(first) and not looks_like_number(first):
            return str(name)
    return None


def _monitored_dates(sheet: Sheet, taken: list[str | None]) -> str | None:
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
        warnings.append(f"Column {dates!r} repeats dates; {_remedy_for_repeats(names)}.")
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
