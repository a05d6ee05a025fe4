"""A piece of a stream of errors; its times as plain numbers, and its season."""

from dataclasses import dataclass, replace
from numbers import Number
from typing import Any

import numpy as np
import pandas as pd

from .._core.results import Remark
from .._core.types import Array
from ..inputs.frames import as_pandas
from ..inputs.observations import column_names, matrix, read
from ..inputs.roles import Roles
from ..inputs.tables import Table, arrange
from ..inputs.timeline import grid, read_clock

_LARGEST = 1e150

_DAY = 24 * 3600 * 1e6
_MONTH = 30.44 * _DAY
#: Lags 1 and 2 are watched in any case.
_SHORTEST_SEASON = 3


@dataclass(frozen=True)
class Points:
    """Errors, NaN where missing, with the key (for a panel) and the time of each.

    ``times`` is None for bare values, which follow those before them. ``row_numbers`` says that
    the times merely count the rows from zero, as they would in every piece.
    """

    errors: Array
    keys: pd.Index | None
    times: pd.Index | None
    row_numbers: bool
    roles: Roles
    notes: tuple[Remark, ...]
    warnings: tuple[str, ...]


def read_points(data: Any, roles: Roles, earlier: Roles | None = None) -> Points | None:
    """Read a piece; None if it is empty. ``earlier`` has the columns that the first one used."""
    if isinstance(data, Number):
        data = [data]
    if not isinstance(data, Table):
        frame = as_pandas(data, "the errors")
        if not len(frame):
            return None
        # A few new rows may be too few to tell the columns by.
        used = earlier and (*(earlier.time or ()), *(earlier.group or ()), *(earlier.values or ()))
        if earlier and earlier.time and frame.ndim == 2 and set(used or ()) <= set(frame.columns):
            roles = earlier
    table = arrange(data, "the errors", roles)
    if table.roles.group and not table.roles.time and not table.is_time:
        raise ValueError("a long table needs its column of times; name it with time=")
    columns = column_names(table.frame)
    if table.is_panel and len(columns) > 1:
        raise ValueError(f"name the column of errors with column=; there are {list(columns)}")
    if table.is_panel:
        points = _panel(table)
    else:
        was_wide = earlier is not None and len(earlier.values or ()) > 1
        points = _series(table, wide=len(columns) > 1 or (was_wide and table.frame.ndim == 2))
    if np.nanmax(np.abs(points.errors), initial=0) > _LARGEST:
        raise ValueError(
            f"the errors must be smaller than {_LARGEST:g}, so that they can be squared"
        )
    return replace(points, roles=replace(table.roles, values=columns))


def _counts_rows(times: pd.Index | None) -> bool:
    return times is not None and times.name is None and times.dtype.kind == "i" and times.min() == 0


def _series(table: Table, *, wide: bool) -> Points:
    """Read one series or, from a ``wide`` table, a series for each column."""
    observations = read(table, "the errors")
    line = observations.timeline
    times = line.times if table.labelled else None
    points = Points(
        observations.values.ravel(order="F"),
        None,
        times,
        _counts_rows(times),
        table.roles,
        tuple(note for note in line.notes if note not in table.notes or table.roles.time),
        line.warnings,
    )
    n, k = observations.values.shape
    if not wide:
        return points
    return replace(
        points,
        keys=pd.Index(observations.columns, name="series").repeat(n),
        times=None if times is None else times[np.tile(np.arange(n), k)],
        notes=("Each column is watched as a series of its own; column= picks among them.",),
    )


def _panel(table: Table) -> Points:
    index = table.frame.index.remove_unused_levels()
    if any((codes < 0).any() for codes in index.codes):
        raise ValueError("every row of a panel needs its series and its time; one is missing")
    clock = read_clock(index.levels[-1], is_time=True)
    if clock.times is None:
        raise ValueError(f"the last level of the index must be the time; got {index[0][-1]!r}")
    keys = index.droplevel(-1)
    if isinstance(keys, pd.CategoricalIndex):
        keys = keys.astype(keys.categories.dtype)
    times = clock.times[index.codes[-1]]
    errors = matrix(table.frame, "the errors")[:, 0]
    notes = (*table.notes, *clock.notes)
    return Points(errors, keys, times, _counts_rows(times), table.roles, notes, table.warnings)


@dataclass(frozen=True)
class TimeScale:
    """``kind`` is steps, dates, periods or durations; ``detail`` is a zone or a frequency."""

    kind: str
    detail: str | None = None
    unit: str = "us"
    name: str | None = None

    @classmethod
    def of(cls, times: pd.Index) -> "TimeScale":
        name = None if times.name is None else str(times.name)
        if isinstance(times, pd.PeriodIndex):
            return cls("periods", times.freqstr, name=name)
        if isinstance(times, pd.DatetimeIndex):
            return cls("dates", _zone_name(times), times.unit, name)
        if isinstance(times, pd.TimedeltaIndex):
            return cls("durations", None, times.unit, name)
        return cls("steps", name=name)

    def __str__(self) -> str:
        if self.kind == "dates":
            return "dates with a zone" if self.detail else "dates without a zone"
        return f"periods of {self.detail}" if self.detail else self.kind

    def numbers(self, times: pd.Index) -> Array:
        """Return times as floats, which hold whole microseconds exactly."""
        if self.kind == "dates" and isinstance(times, pd.PeriodIndex):
            times = times.to_timestamp()
        if self.kind == "periods" and isinstance(times, pd.DatetimeIndex):
            times = times.tz_localize(None).to_period(self.detail)
        given = TimeScale.of(times)
        if str(given) != str(self):
            raise ValueError(f"the monitor's times are {self}, but the new ones are {given}")
        if self.kind == "steps":
            return times.to_numpy(float)
        return (times if self.kind == "periods" else times.as_unit("us")).asi8.astype(float)

    def labels(self, numbers: Array) -> pd.Index:
        """Return the times of numbers; NaN gives a missing one."""
        known = np.isfinite(numbers)
        if self.kind == "steps":
            whole = known.all() and not (numbers % 1).any()
            return pd.Index(numbers.astype(np.int64) if whole else numbers, name=self.name)
        ticks = np.full(len(numbers), pd.NaT.value)
        ticks[known] = numbers[known]
        if self.kind == "periods":
            return pd.PeriodIndex.from_ordinals(ticks, freq=self.detail, name=self.name)
        times = pd.Index(ticks.view("M8[us]" if self.kind == "dates" else "m8[us]"), name=self.name)
        if not (ticks[known] % 10**6).any():
            times = times.as_unit(self.unit)
        return times.tz_localize("UTC").tz_convert(self.detail) if self.detail else times


def _zone_name(times: pd.DatetimeIndex) -> str | None:
    if times.tz is None:
        return None
    return getattr(times.tz, "key", None) or getattr(times.tz, "zone", None) or "UTC"


@dataclass(frozen=True)
class Season:
    """A season of ``length`` points, which repeats every ``cycle`` steps from ``origin``.

    The two differ for working days, where five points take seven steps. ``counted_in`` says what
    a step is measured in: elapsed time, local time, months, or the series' own points.
    """

    length: int = 1
    cycle: int = 0
    counted_in: str = "points"
    step: float = 1.0
    origin: float = 0.0

    def phases(self, scale: TimeScale, numbers: Array) -> Array:
        """Return each time's place in the cycle, or -1 where points are simply counted."""
        if self.counted_in == "points":
            return np.full(len(numbers), -1)
        steps = (_ticks(scale, numbers, self.counted_in) - self.origin) / self.step
        return np.round(steps).astype(np.int64) % self.cycle


def _ticks(scale: TimeScale, numbers: Array, counted_in: str) -> Array:
    if counted_in == "elapsed":
        return numbers
    local = scale.labels(numbers).tz_localize(None).as_unit("us")
    return local.to_numpy().astype("M8[M]").astype(float) if counted_in == "months" else local.asi8


def find_season(scale: TimeScale, numbers: Array, sp: int | None) -> Season:
    """Read the season from one series' first times, unless ``sp`` gives it."""
    placed = grid(scale.labels(numbers))
    length = sp or placed.season
    if length < _SHORTEST_SEASON:
        return Season(length)
    if len(numbers) < _SHORTEST_SEASON:
        return Season(length, length)
    counted_in = _counted_in(scale, float(np.diff(numbers).min()), placed.season)
    ticks = _ticks(scale, numbers, counted_in)
    steps = np.diff(ticks)
    cycle = length
    if placed.positions is None and steps.min() < steps.max():  # days off, or no grid at all
        if length != placed.season or not _SHORTEST_SEASON <= length < 7 or steps.min() == 0:
            return Season(length, length)
        cycle = 7
    return Season(length, cycle, counted_in, float(steps.min()), float(ticks[0]))


def _counted_in(scale: TimeScale, shortest: float, season: int) -> str:
    if scale.kind != "dates" or shortest < 0.9 * _DAY:
        return "elapsed"
    in_months = shortest > 0.85 * _MONTH and season > 1 and 12 % season == 0
    return "months" if in_months else "local"
