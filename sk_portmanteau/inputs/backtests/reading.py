"""A backtest's long table, checked and sorted once, as each model's windows of errors."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ..._types import Array
from ...models.backtest import Backtest, Windows
from ..columns import floats, is_temporal, times
from .columns import Columns, LongTable, long_table
from .steps import moments, place

_ROWS_NAMED = 5
#: Two actual values that differ by less than this share are one value, rounded in two ways.
_ROUNDING = 1e-6


@dataclass(frozen=True)
class _Rows:
    """A table's rows in order of series, cutoff and time. The last two point into ``clock``."""

    order: Array
    series: Array
    cutoffs: Array
    times: Array
    clock: pd.Index
    keys: pd.Index


def read_backtest(data: Any, columns: Columns) -> Backtest:
    """Read any frame of backtest forecasts, in any row order."""
    table = long_table(data, columns)
    rows = _sorted_rows(table)
    actual = _values(table, table.columns.actual, rows)
    _check_rows(table, rows, actual)
    notes = list(table.notes)
    models = {}
    for name in table.columns.predicted or ():
        errors = actual - _values(table, name, rows)
        if n_missing := int(np.isnan(errors).sum()):
            notes.append(f"For {name!r}, {n_missing:,} rows lack a value and are left out.")
        models[name] = _windows(rows, errors)
    return Backtest(rows.keys, models, tuple(notes))


def _values(table: LongTable, name: Hashable, rows: _Rows) -> Array:
    return floats(table.frame[name], f"column {name!r}")[rows.order]


def _sorted_rows(table: LongTable) -> _Rows:
    frame = table.frame
    series, keys = _series_codes(frame, table.columns.group)
    both = _on_one_clock(times(frame[table.columns.cutoff]), times(frame[table.columns.time]))
    codes, clock = pd.factorize(both, sort=True)
    cutoffs, targets = np.split(codes, 2)
    order = np.lexsort((targets, cutoffs, series))
    return _Rows(order, series[order], cutoffs[order], targets[order], clock, keys)


def _series_codes(frame: pd.DataFrame, group: tuple[Hashable, ...]) -> tuple[Array, pd.Index]:
    """Number the series in the order of their keys, so that the row order plays no part."""
    if not group:
        return np.zeros(len(frame), int), pd.Index([0], name="series")
    for name in group:
        missing = frame[name].isna()
        if missing.any():
            raise ValueError(f"column {name!r} names no series in {_named(frame.index[missing])}")
    grouped = frame.groupby(list(group), observed=True)
    keys = grouped.size().index
    if isinstance(keys, pd.CategoricalIndex):
        keys = keys.astype(keys.categories.dtype)
    return grouped.ngroup().to_numpy(), keys


def _on_one_clock(cutoffs: pd.Index, targets: pd.Index) -> pd.Index:
    """Return the cutoffs and then the times, as one type."""
    if is_temporal(cutoffs) != is_temporal(targets):
        raise ValueError(
            f"the cutoffs ({cutoffs[0]}) and the times ({targets[0]}) must both be dates, or both "
            "be steps"
        )
    if cutoffs.dtype != targets.dtype:
        if isinstance(cutoffs, pd.PeriodIndex):
            cutoffs = cutoffs.to_timestamp()
        if isinstance(targets, pd.PeriodIndex):
            targets = targets.to_timestamp()
        zones = [getattr(index, "tz", None) for index in (cutoffs, targets)]
        if zones.count(None) == 1:
            raise ValueError("the cutoffs and the times must both have a time zone, or neither")
        if zones[1] is not None:
            cutoffs = cutoffs.tz_convert(zones[1])
    return cutoffs.append(targets)


def _named(labels: Any) -> str:
    shown = ", ".join(map(str, labels[:_ROWS_NAMED]))
    if len(labels) > _ROWS_NAMED:
        return f"rows {shown} and {len(labels) - _ROWS_NAMED:,} more"
    return f"rows {shown}" if len(labels) > 1 else f"row {shown}"


def _check_rows(table: LongTable, rows: _Rows, actual: Array) -> None:
    def named(places: Array) -> str:
        return _named(table.frame.index[np.sort(rows.order[places])])

    def when(place: int) -> str:
        text = f"time {rows.clock[rows.times[place]]}"
        if table.columns.group:
            return f"series {rows.keys.to_list()[rows.series[place]]!r}, {text}"
        return text

    early = np.flatnonzero(rows.times <= rows.cutoffs)
    if len(early):
        raise ValueError(
            f"a forecast's time must come after its cutoff, and does not in {named(early)} "
            f"({when(early[0])}, cutoff {rows.clock[rows.cutoffs[early[0]]]})"
        )
    hint = "" if table.columns.group else "; for several series, name their column with group="
    same_window = (np.diff(rows.series) == 0) & (np.diff(rows.cutoffs) == 0)
    repeats = np.flatnonzero(same_window & (np.diff(rows.times) == 0))
    if len(repeats):
        first = repeats[0]
        raise ValueError(
            f"{named(np.array([first, first + 1]))} repeat one forecast ({when(first)}, cutoff "
            f"{rows.clock[rows.cutoffs[first]]}); {len(repeats):,} rows are duplicates{hint}"
        )
    pair = _conflicting_actuals(rows, actual)
    if len(pair):
        raise ValueError(
            f"{named(pair)} give two actual values, {actual[pair[0]]:.8g} and "
            f"{actual[pair[1]]:.8g}, for {when(pair[0])}{hint}"
        )


def _conflicting_actuals(rows: _Rows, actual: Array) -> Array:
    """Return the first two rows that give one time different actual values, or none."""
    known = np.flatnonzero(~np.isnan(actual))
    by_time = known[np.lexsort((rows.times[known], rows.series[known]))]
    same_time = (np.diff(rows.series[by_time]) == 0) & (np.diff(rows.times[by_time]) == 0)
    values = actual[by_time]
    differ = np.flatnonzero(same_time & (np.abs(np.diff(values)) > _ROUNDING * np.abs(values[1:])))
    return by_time[differ[0] : differ[0] + 2] if len(differ) else differ


def _windows(rows: _Rows, errors: Array) -> list[Windows]:
    """Gather the series that have errors for the same cutoffs and times."""
    known = np.flatnonzero(~np.isnan(errors))
    if not len(known):
        return []
    alike: dict[bytes, list[Array]] = {}
    for places in np.split(known, np.flatnonzero(np.diff(rows.series[known])) + 1):
        signature = rows.cutoffs[places].tobytes() + rows.times[places].tobytes()
        alike.setdefault(signature, []).append(places)
    return [_shared_windows(rows, errors, np.array(places)) for places in alike.values()]


def _shared_windows(rows: _Rows, errors: Array, places: Array) -> Windows:
    """``places`` has a row for each series, with the places of its errors."""
    cutoffs = rows.cutoffs[places[0]]
    placed = place(rows.clock, cutoffs, rows.times[places[0]])
    origins, first_rows, window = np.unique(placed.cutoffs, return_index=True, return_inverse=True)
    steps, step = np.unique(placed.times - placed.cutoffs, return_inverse=True)
    table = np.full((len(places), len(origins), len(steps)), np.nan)
    table[:, window, step] = errors[places]
    labels = rows.clock[cutoffs[first_rows]]
    series = rows.series[places[:, 0]]
    return Windows(series, table, origins, steps, moments(labels), labels, placed.seasons)
