"""A backtest's long table, checked and sorted once, as each model's windows of errors."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._core.types import Array
from ..inputs.columns import floats
from ..inputs.roles import FOLD
from ..inputs.time_axis import DAY, moments
from ..inputs.time_spellings import SHORTEST_MONTH
from ..inputs.timeline import Grid, grid
from ..portmanteau.predictors import Calendar
from .intervals import Interval, intervals
from .libraries import SHOW_THE_ERROR, STEP
from .long_table import ONE_WINDOW, ROUNDING, LongTable
from .outside import Exog, Outside
from .windows import Windows

#: Months and days with a clock change differ in length by less than this share of a step.
_SLACK = 0.12

#: Holidays leave at least this share of the working days.
_WORKED = 0.8

_ROWS_NAMED = 5
_ONE_ORIGIN = (
    "Cutoffs between the same two observations are one origin, and the last one's forecasts count."
)


@dataclass(frozen=True)
class Backtest:
    """The keys of the series, each model's windows, and what was assumed in reading them.

    ``series`` and ``actual`` are those of the sorted rows, to which `Windows.rows` points.
    ``missing`` says, by model, which forecasts are.
    """

    keys: Any
    models: dict[Any, list[Windows]]
    series: Array
    actual: Array
    outside: Outside
    intervals: dict[Any, tuple[Interval, ...]]
    missing: dict[Any, str]
    notes: tuple[str, ...] = ()

    @cached_property
    def never_negative(self) -> Array:
        """Marks the series with no actual value below zero."""
        return np.bincount(self.series[self.actual < 0], minlength=len(self.keys)) == 0


def read_backtest(table: LongTable) -> Backtest:
    """Find each model's windows in a table, whatever the order of its rows."""
    table = table.with_models()
    rows = _sorted_rows(table)
    actual = _values(table, table.columns.actual, rows)
    _check_rows(table, rows, actual)
    notes = list(map(str, table.notes))
    models, covered, missing = {}, {}, {}
    placements: dict[bytes, _Placement] = {}
    for name in table.columns.predicted or ():
        errors = actual - _values(table, name, rows)
        n_missing = int(np.isnan(errors).sum())
        if n_missing:
            notes.append(f"For {name!r}, {n_missing:,} rows lack a value and are left out.")
            missing[name] = f"{n_missing:,} of its {len(errors):,} rows lack a value"
        if failed := table.failed_folds(name):
            missing[name] = f"{failed} (to see why, {SHOW_THE_ERROR})"
        models[name] = _windows(rows, errors, placements)
        if sum(int((w.rows >= 0).sum()) for w in models[name]) + n_missing < len(errors):
            notes.append(_ONE_ORIGIN)
        covered[name] = intervals(table.frame, table.columns.actual, table.bounds(name))
    return Backtest(
        rows.keys,
        models,
        rows.series,
        actual,
        _outside(table, rows),
        covered,
        missing,
        tuple(dict.fromkeys(notes)),
    )


@dataclass(frozen=True)
class Placed:
    """The grid point of each row's cutoff and time, and the grid's seasons."""

    cutoffs: Array
    times: Array
    seasons: tuple[int, ...]


def place(clock: pd.Index, cutoffs: Array, times: Array) -> Placed:
    """Place rows whose cutoffs and times are given as positions in the increasing ``clock``.

    Whatever the grid, the order of cutoffs and times is kept, and the tests' level rests on that
    alone.
    """
    if between := _between_observations(clock, cutoffs, times):
        return between
    used = np.union1d(cutoffs, times)
    shared = grid(clock[used])
    points = np.arange(len(used)) if shared.positions is None else shared.positions
    placed = Placed(
        points[np.searchsorted(used, cutoffs)],
        points[np.searchsorted(used, times)],
        _seasons(shared),
    )
    within = np.diff(placed.times)[np.diff(cutoffs) == 0]
    # A cutoff that falls between two times would halve the step.
    if _is_irregular(clock[used], shared) or (
        len(within) and within.min() > 1 and clock.dtype.kind == "M"
    ):
        return _by_elapsed_time(clock, cutoffs, times)
    return placed


def _between_observations(clock: pd.Index, cutoffs: Array, times: Array) -> Placed | None:
    """Place cutoffs that lie off the times' own grid, as Prophet's do, at the observation before.

    That needs each window to start with the next time on that grid.
    """
    targets = np.unique(times)
    starts = np.r_[True, np.diff(cutoffs) > 0]
    off_the_grid = (cutoffs > targets[0]) & ~np.isin(cutoffs, targets)
    following = np.searchsorted(targets, cutoffs, side="right")
    if not off_the_grid.any() or (targets[following] != times)[starts].any():
        return None
    own = grid(clock[targets])
    points = np.arange(len(targets)) if own.positions is None else own.positions
    elapsed = moments(clock)
    waits = (elapsed[times] - elapsed[cutoffs])[starts]
    one_step = np.diff(elapsed[targets])[np.diff(points) == 1]
    if _is_irregular(clock[targets], own) or not len(one_step):
        return None
    # Single errors that all wait as long may be some steps ahead on a finer grid.
    if waits.max() > one_step.max() * (1 + _SLACK) or (starts.all() and np.ptp(waits) == 0):
        return None
    return Placed(points[following] - 1, points[np.searchsorted(targets, times)], _seasons(own))


def place_steps(clock: pd.Index, used: Array, times: Array, steps: Array) -> Placed:
    """Place rows that give their steps ahead. ``used`` has all of their series' times."""
    all_times = clock[used]
    shared = grid(all_times)
    points = np.arange(len(used)) if shared.positions is None else shared.positions
    seasons = _seasons(shared)
    gaps = np.diff(moments(all_times))
    if _is_irregular(all_times, shared) and steps.max() > 1 and not (gaps % gaps.min()).any():
        points = np.r_[0, gaps // gaps.min()].cumsum().astype(np.int64)  # windows with gaps
        seasons = (7,) if gaps.min() == DAY else ()
    targets = points[np.searchsorted(used, times)]
    return Placed(targets - steps, targets, seasons)


def _is_irregular(times: pd.Index, placed: Grid) -> bool:
    """Days off leave a grid regular; the days that weekly windows happen to leave out do not."""
    if placed.note is None:
        return False
    if placed.season == 1 or not set(range(4)) <= set(getattr(times, "day_of_week", [])):
        return True
    weeks = np.ptp(moments(times)) / (7 * DAY)
    return bool(len(times) < _WORKED * placed.season * weeks)


def _unit_of_single_errors(clock: pd.Index, cutoffs: Array, times: Array) -> float:
    """With one error for each origin, take a day or a week if that fits, or else the least gap."""
    if clock.dtype.kind not in "mMf":
        return 1
    gaps = np.diff(moments(clock)[np.union1d(cutoffs, times)])
    fitting = [unit for unit in (7 * DAY, DAY) if not (gaps % unit).any()]
    return fitting[0] if fitting and gaps.min() < SHORTEST_MONTH * DAY else gaps.min()


def _by_elapsed_time(clock: pd.Index, cutoffs: Array, times: Array) -> Placed:
    """Count in the usual distance between two forecasts of one window."""
    elapsed = moments(clock)
    within = np.diff(elapsed[times])[np.diff(cutoffs) == 0]
    unit = np.median(within) if len(within) else _unit_of_single_errors(clock, cutoffs, times)
    targets = np.unique(times)
    distances = np.maximum(np.round(np.diff(elapsed[targets]) / unit), 1)
    points = np.r_[0, distances.cumsum()].astype(np.int64)
    following = np.searchsorted(targets, cutoffs, side="right")
    wait = (elapsed[targets[following]] - elapsed[cutoffs]) / unit
    origins = points[following] - np.maximum(np.ceil(wait - _SLACK), 1).astype(np.int64)
    known = following > 0
    origins[known] = np.maximum(origins[known], points[following[known] - 1])
    first_run = np.flatnonzero(np.r_[distances, np.inf] > 1)[0] + 1
    seasons = (7,) if unit == DAY else _seasons(grid(clock[targets[:first_run]]))
    return Placed(origins, points[np.searchsorted(targets, times)], seasons)


def _seasons(placed: Grid) -> tuple[int, ...]:
    return tuple(season for season in (placed.season, placed.week) if season and season > 1)


@dataclass(frozen=True)
class _Rows:
    """A table's rows in order of series, origin and time.

    ``times`` point into ``clock``. So do ``origins``, unless ``by_steps`` says that they are
    steps ahead.
    """

    order: Array
    series: Array
    origins: Array
    times: Array
    clock: pd.Index
    keys: pd.Index
    by_steps: bool

    def origin(self, place: int) -> str:
        origin = self.origins[place]
        return f"step {origin}" if self.by_steps else f"cutoff {self.clock[origin]}"


def _outside(table: LongTable, rows: _Rows) -> Outside:
    calendar = Calendar.of(rows.clock[np.flatnonzero(np.bincount(rows.times))])
    if not table.columns.exog:
        return Outside(rows.clock, rows.times, calendar, None, None)
    frame = table.frame[list(table.columns.exog)].iloc[rows.order]
    scaling = Exog.of(frame, rows.series)
    return Outside(rows.clock, rows.times, calendar, scaling, scaling.columns(frame, rows.series))


def _values(table: LongTable, name: Hashable, rows: _Rows) -> Array:
    return floats(table.frame[name], f"column {name!r}")[rows.order]


def _sorted_rows(table: LongTable) -> _Rows:
    frame = table.frame
    series, keys = _series_codes(frame, table.columns.group)
    times = pd.Index(frame[table.columns.time])
    by_steps = table.columns.cutoff is None
    if by_steps:
        targets, clock = pd.factorize(times, sort=True)
        origins = _steps(frame[table.columns.step])
    else:
        codes, clock = pd.factorize(pd.Index(frame[table.columns.cutoff]).append(times), sort=True)
        origins, targets = np.split(codes, 2)
    order = np.lexsort((targets, origins, series))
    return _Rows(order, series[order], origins[order], targets[order], clock, keys, by_steps)


def _steps(column: pd.Series) -> Array:
    if column.dtype.kind == "m":
        raise ValueError(f"column {column.name!r} holds durations; step= takes a count of steps")
    steps = floats(column, f"column {column.name!r}")
    wrong = ~((steps >= 1) & (steps % 1 == 0))
    if wrong.any():
        raise ValueError(
            f"steps ahead are whole numbers from 1, but column {column.name!r} has "
            f"{steps[wrong][0]:g} in {_named(column.index[wrong])}"
        )
    return steps.astype(np.int64)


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

    early = np.flatnonzero(rows.times <= rows.origins)
    if len(early) and not rows.by_steps:
        raise ValueError(
            f"a forecast's time must come after its cutoff, and does not in {named(early)} "
            f"({when(early[0])}, {rows.origin(early[0])}). {ONE_WINDOW}"
        )
    hint = "" if table.columns.group else "; for several series, name their column with group="
    same_window = (np.diff(rows.series) == 0) & (np.diff(rows.origins) == 0)
    repeats = np.flatnonzero(same_window & (np.diff(rows.times) == 0))
    if len(repeats):
        first = repeats[0]
        if table.columns.step == STEP and FOLD in table.frame:
            hint += f". {ONE_WINDOW}"
        raise ValueError(
            f"{named(np.array([first, first + 1]))} repeat one forecast ({when(first)}, "
            f"{rows.origin(first)}); {len(repeats):,} rows are duplicates{hint}"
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
    differ = np.flatnonzero(same_time & (np.abs(np.diff(values)) > ROUNDING * np.abs(values[1:])))
    return by_time[differ[0] : differ[0] + 2] if len(differ) else differ


class _Placement(NamedTuple):
    """The windows of one sequence of rows, without any series; and each cell's place in it."""

    windows: Windows
    places: Array


def _windows(rows: _Rows, errors: Array, placements: dict[bytes, _Placement]) -> list[Windows]:
    """Gather the series that have errors for the same cutoffs and times.

    Models mostly have the same rows, so ``placements`` keeps what has been worked out.
    """
    known = np.flatnonzero(~np.isnan(errors))
    if not len(known):
        return []
    alike: dict[bytes, list[Array]] = {}
    for places in np.split(known, np.flatnonzero(np.diff(rows.series[known])) + 1):
        signature = rows.origins[places].tobytes() + rows.times[places].tobytes()
        alike.setdefault(signature, []).append(places)
    blocks = []
    for signature, by_series in alike.items():
        if signature not in placements:
            placements[signature] = _placement(rows, by_series[0])
        windows, cells = placements[signature]
        places = np.where(cells >= 0, np.array(by_series)[:, cells], -1)
        series = rows.series[[each[0] for each in by_series]]
        values = np.where(cells >= 0, errors[places], np.nan)
        blocks.append(replace(windows, series=series, errors=values, rows=places))
    return blocks


def _placement(rows: _Rows, places: Array) -> _Placement:
    """Lay out the rows of one series."""
    given, times = rows.origins[places], rows.times[places]
    if rows.by_steps:
        series = rows.series[places[0]]
        whole_series = slice(*np.searchsorted(rows.series, [series, series + 1]))
        placed = place_steps(rows.clock, np.unique(rows.times[whole_series]), times, given)
    else:
        placed = place(rows.clock, given, times)
    origins, first_rows, window = np.unique(placed.cutoffs, return_index=True, return_inverse=True)
    steps, step = np.unique(placed.times - placed.cutoffs, return_inverse=True)
    cells = np.full((len(origins), len(steps)), -1)
    np.maximum.at(cells, (window, step), np.arange(len(places)))  # an origin's last cutoff counts
    labels = rows.clock[(times if rows.by_steps else given)[first_rows]]
    ends = moments(rows.clock)[times]
    starts = _moments_of(origins, placed.times, ends) if rows.by_steps else moments(labels)
    none = np.empty(0)
    windows = Windows(none, none, none, origins, steps, starts, ends[cells], labels, placed.seasons)
    return _Placement(windows, cells)


def _moments_of(origins: Array, points: Array, known: Array) -> Array:
    """Date grid points by the ``known`` moments of others."""
    points, firsts = np.unique(points, return_index=True)
    known = known[firsts]
    step_length = np.ptp(known) / max(np.ptp(points), 1) or 1
    return np.interp(origins, points, known) - step_length * np.maximum(points[0] - origins, 0)
