"""A backtest's long table, checked and sorted once, as each model's windows of errors."""

from __future__ import annotations

import re
from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from .._core.types import Array
from ..inputs.columns import floats, is_temporal, times
from ..inputs.frames import as_pandas
from ..inputs.names import names_rows
from ..inputs.timeline import Grid, grid

USUAL_GROUP = "unique_id"
#: The endings of interval, quantile and distribution-parameter columns in statsforecast,
#: mlforecast, neuralforecast and Prophet.
_NOT_A_FORECAST = re.compile(
    r"(-(lo|hi|q)-[\d.]+|[-_]ql[\d.]+|_q[\d.]+_d[\d.]+|_lower|_upper"
    r"|-(loc|scale|df|logits|log_mu|total_count)|-(mu|std|lambda|weight|total_count|probs)-\d+)$"
)
_COUNTERS = ("fold", "window", "split", "step", "horizon", "h")

#: Months and days with a clock change differ in length by less than this share of a step.
_SLACK = 0.12
_DAY = 24 * 3600 * 10**6
_SHORTEST_MONTH = 28 * _DAY

_ROWS_NAMED = 5
#: Two actual values that differ by less than this share are one value, rounded in two ways.
_ROUNDING = 1e-6


@dataclass(frozen=True)
class Windows:
    """One model's errors on the series that have the same cutoffs and steps.

    Attributes
    ----------
    series
        Their positions among `Backtest.keys`.
    errors
        Shape (series, window, step): actual less predicted, and NaN where there is no row.
    cutoffs, steps
        Each window's origin on the series' time grid, and how far ahead each step lies.
    moments, labels
        Each origin as a number that all series share, and as the user wrote it.
    seasons
        Those of the time grid, in steps.
    """

    series: Array
    errors: Array
    cutoffs: Array
    steps: Array
    moments: Array
    labels: Any
    seasons: tuple[int, ...]


@dataclass(frozen=True)
class Backtest:
    """The keys of the series, each model's windows, and what was assumed in reading them."""

    keys: Any
    models: dict[Any, list[Windows]]
    notes: tuple[str, ...] = ()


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


# Which columns hold what


@dataclass(frozen=True)
class Columns:
    """The names of a backtest's columns. ``predicted`` is None until the models are found."""

    actual: Hashable
    predicted: tuple[Hashable, ...] | None
    time: Hashable
    group: tuple[Hashable, ...]
    cutoff: Hashable

    @property
    def roles(self) -> dict[Hashable, str]:
        """The parameter that names each column other than the models'."""
        roles = {self.actual: "actual", self.time: "time", self.cutoff: "cutoff"}
        return roles | dict.fromkeys(self.group, "group")


@dataclass(frozen=True)
class LongTable:
    """A table with every one of its ``columns``, whose row labels are distinct."""

    frame: pd.DataFrame
    columns: Columns
    notes: tuple[str, ...]


def long_table(data: Any, columns: Columns) -> LongTable:
    """Find the columns of any frame, or lay out the result of sktime's ``evaluate``."""
    frame = as_pandas(data, "the backtest")
    if frame.ndim != 2 or not len(frame):
        raise ValueError("the backtest must be a table with a row for each forecast")
    notes: list[str] = []
    if "len_train_window" in frame and columns.time not in frame:
        frame = _from_folds(frame, notes)
    if not frame.columns.is_unique:
        repeated = frame.columns[frame.columns.duplicated()][0]
        raise ValueError(f"the backtest has several columns named {repeated!r}")
    levels = [name for name in frame.index.names if name in columns.roles and name not in frame]
    if levels or not frame.index.is_unique:
        frame = frame.reset_index(levels).reset_index(drop=True)
    group = columns.group
    if group == (USUAL_GROUP,) and USUAL_GROUP not in frame:
        group = ()
        notes.append(f"There is no column {USUAL_GROUP!r}, so the table is one series.")
    columns = Columns(columns.actual, columns.predicted, columns.time, group, columns.cutoff)
    _check_present(frame, columns)
    predicted = columns.predicted or _find_models(frame, columns, notes)
    columns = Columns(columns.actual, predicted, columns.time, group, columns.cutoff)
    return LongTable(frame, columns, tuple(notes))


def _check_present(frame: pd.DataFrame, columns: Columns) -> None:
    if len(columns.roles) < 3 + len(columns.group):
        raise ValueError("actual, time, cutoff and group must name different columns")
    for name in columns.predicted or ():
        if name in columns.roles:
            raise ValueError(f"column {name!r} cannot be both predicted and {columns.roles[name]}")
    wanted = columns.roles | dict.fromkeys(columns.predicted or (), "predicted")
    for name, parameter in wanted.items():
        if name not in frame:
            raise ValueError(
                f"the backtest has no column {name!r}; set {parameter}= to one of "
                f"{list(frame.columns)[:30]}"
            )


def _find_models(frame: pd.DataFrame, columns: Columns, notes: list[str]) -> tuple[Hashable, ...]:
    others = [name for name in frame.columns if name not in columns.roles]
    models = tuple(name for name in others if _holds_forecasts(frame, name))
    left_out = [name for name in others if name not in models]
    if not models:
        raise ValueError(
            "the backtest has no model column: beside the actual values, times and keys it has "
            f"only {left_out}. Name a column of forecasts with predicted="
        )
    notes.append(f"The models are {', '.join(map(repr, models))}.")
    if left_out:
        notes.append(f"Not taken as models: {', '.join(map(repr, left_out))}.")
    return models


def _holds_forecasts(frame: pd.DataFrame, name: Hashable) -> bool:
    column = frame[name]
    if column.dtype == object:
        column = column.infer_objects()
    text = str(name)
    if column.dtype.kind not in "iuf" or _NOT_A_FORECAST.search(text):
        return False
    if text.endswith("-median") and text.removesuffix("-median") in frame:
        return False
    counts_rows = isinstance(name, str) and (names_rows(name) or text.lower() in _COUNTERS)
    return not (counts_rows and (column.dropna() % 1 == 0).all())


def _from_folds(folds: pd.DataFrame, notes: list[str]) -> pd.DataFrame:
    """Stack the folds that sktime's ``evaluate`` returns."""
    if not {"y_train", "y_test", "y_pred"} <= set(folds.columns):
        raise ValueError(
            "this result of evaluate has no point forecasts; call it with return_data=True and a "
            "metric of point forecasts"
        )
    scored = [f for f in folds.itertuples() if isinstance(f.y_pred, pd.Series | pd.DataFrame)]
    if not scored:
        raise ValueError("every fold of this result of evaluate failed")
    if len(scored) < len(folds):
        notes.append(f"{len(folds) - len(scored)} folds failed, and have no forecasts.")
    return pd.concat([_fold_rows(fold) for fold in scored], ignore_index=True)


def _fold_rows(fold: Any) -> pd.DataFrame:
    actual = pd.DataFrame(fold.y_test)
    predicted = pd.DataFrame(fold.y_pred).reindex(actual.index)
    known = fold.y_train.index
    rows = pd.DataFrame({"ds": actual.index.get_level_values(-1), "cutoff": fold.cutoff})
    keys: list[Any] = [None] * len(rows)
    if known.nlevels > 1:  # the fold's own cutoff is that of its longest series
        last = dict(zip(known.droplevel(-1), known.get_level_values(-1), strict=True))
        keys = actual.index.droplevel(-1).to_list()
        rows["cutoff"] = [last[key] for key in keys]
        rows[USUAL_GROUP] = keys
    parts = []
    for i, name in enumerate(actual.columns):
        part = rows.assign(y=actual.iloc[:, i].to_numpy(), y_pred=predicted.iloc[:, i].to_numpy())
        if actual.shape[1] > 1:  # each variable counts as a series
            part[USUAL_GROUP] = [name if key is None else (key, name) for key in keys]
        parts.append(part)
    return pd.concat(parts)


@dataclass(frozen=True)
class Placed:
    """The grid point of each row's cutoff and time, and the grid's seasons."""

    cutoffs: Array
    times: Array
    seasons: tuple[int, ...]


def moments(times: pd.Index) -> Array:
    """Return times as numbers that grow with them."""
    if isinstance(times, pd.DatetimeIndex | pd.TimedeltaIndex):
        return times.as_unit("us").asi8
    return times.asi8 if isinstance(times, pd.PeriodIndex) else times.to_numpy()


def place(clock: pd.Index, cutoffs: Array, times: Array) -> Placed:
    """Place rows whose cutoffs and times are given as positions in the increasing ``clock``.

    Whatever the grid, the order of cutoffs and times is kept, and the tests' level rests on that
    alone.
    """
    used = np.union1d(cutoffs, times)
    shared = grid(clock[used])
    points = np.arange(len(used)) if shared.positions is None else shared.positions
    placed = Placed(
        points[np.searchsorted(used, cutoffs)],
        points[np.searchsorted(used, times)],
        _seasons(shared),
    )
    irregular = shared.note is not None and not _are_working_days(clock[used], shared.season)
    within = np.diff(placed.times)[np.diff(cutoffs) == 0]
    # Prophet's cutoffs can fall between two times, and would then halve the step.
    if irregular or (len(within) and within.min() > 1 and clock.dtype.kind == "M"):
        return _by_elapsed_time(clock, cutoffs, times)
    return placed


def _are_working_days(times: pd.Index, season: int) -> bool:
    """Tell days off from the days that weekly windows happen to leave out."""
    return season > 1 and set(range(4)) <= set(getattr(times, "dayofweek", []))


def _unit_of_single_errors(clock: pd.Index, cutoffs: Array, times: Array) -> float:
    """With one error for each origin, take a day or a week if that fits, or else the least gap."""
    if clock.dtype.kind not in "mMf":
        return 1
    gaps = np.diff(moments(clock)[np.union1d(cutoffs, times)])
    fitting = [unit for unit in (7 * _DAY, _DAY) if not (gaps % unit).any()]
    return fitting[0] if fitting and gaps.min() < _SHORTEST_MONTH else gaps.min()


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
    seasons = (7,) if unit == _DAY else _seasons(grid(clock[targets[:first_run]]))
    return Placed(origins, points[np.searchsorted(targets, times)], seasons)


def _seasons(placed: Grid) -> tuple[int, ...]:
    return tuple(season for season in (placed.season, placed.week) if season and season > 1)


@dataclass(frozen=True)
class _Rows:
    """A table's rows in order of series, cutoff and time. The last two point into ``clock``."""

    order: Array
    series: Array
    cutoffs: Array
    times: Array
    clock: pd.Index
    keys: pd.Index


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
