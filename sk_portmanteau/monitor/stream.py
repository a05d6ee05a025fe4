"""A piece of a stream of errors, and the season and the pace of its times."""

from dataclasses import dataclass, replace
from numbers import Number
from typing import Any

import numpy as np
import pandas as pd

from .._core.results import Remark
from .._core.types import Array
from ..inputs.columns import native
from ..inputs.frames import as_pandas
from ..inputs.not_errors import not_errors
from ..inputs.observations import column_names, matrix, read
from ..inputs.roles import Roles, TestedTogether
from ..inputs.tables import Table, arrange, with_times
from ..inputs.time_axis import DAY, TimeAxis, moments
from ..inputs.time_spellings import SHORTEST_MONTH
from ..inputs.timeline import grid

_LARGEST = 1e150

#: Lags 1 and 2 are watched in any case.
_SHORTEST_SEASON = 3
_DAYS_A_MONTH = 365.25 / 12


@dataclass(frozen=True)
class Points:
    """Errors, NaN where missing, with the key (for a panel) and the time of each.

    ``times`` is None for bare values, which follow those before them. ``row_numbers`` says that
    the times merely count the rows from zero, as they would in every piece. ``axis`` read them.
    """

    errors: Array
    keys: pd.Index | None
    times: pd.Index | None
    row_numbers: bool
    roles: Roles
    notes: tuple[Remark, ...]
    warnings: tuple[str, ...]
    axis: TimeAxis | None = None


def read_points(
    data: Any, roles: Roles, earlier: Roles | None = None, axis: TimeAxis | None = None
) -> Points | None:
    """Read a piece; None if it is empty. ``earlier`` and ``axis`` are those of the ones before."""
    if isinstance(data, Number):
        data = [data]
    if not isinstance(data, Table):
        frame = as_pandas(data, "the errors")
        if not len(frame):
            return None
        # A few new rows may be too few to tell the columns by.
        if (
            earlier
            and earlier.time
            and frame.ndim == 2
            and set(earlier.columns) <= set(frame.columns)
        ):
            roles = earlier
    table = arrange(data, "the errors", roles, axis)
    if table.roles.group and not table.roles.time and not table.is_time:
        raise ValueError("a long table needs its column of times; name it with time=")
    columns = column_names(table.frame)
    if table.is_panel and len(columns) > 1:
        raise ValueError(f"name the column of errors with column=; there are {list(columns)}")
    if table.is_panel and any(map(_has_missing, table.frame.index.codes)):
        raise ValueError("every row of a panel needs its series and its time; one is missing")
    if earlier is None and roles.values is None:
        table = replace(table, warnings=(*table.warnings, *not_errors(data, table)))
    table = with_times(table, axis)
    if table.is_panel:
        points = _panel(table)
    else:
        was_wide = earlier is not None and len(earlier.values or ()) > 1
        points = _series(table, wide=len(columns) > 1 or (was_wide and table.frame.ndim == 2))
    if np.nanmax(np.abs(points.errors), initial=0) > _LARGEST:
        raise ValueError(
            f"the errors must be smaller than {_LARGEST:g}, so that they can be squared"
        )
    axis = None if points.times is None else table.axis
    return replace(points, roles=replace(table.roles, values=columns), axis=axis)


def _has_missing(codes: Array) -> bool:
    return bool((codes < 0).any())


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
        tuple(note for note in line.notes if not isinstance(note, TestedTogether)),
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
    index = table.frame.index
    if table.axis is None:
        raise ValueError(f"the last level of the index must be the time; got {index[0][-1]!r}")
    keys = index.droplevel(-1)
    if isinstance(keys, pd.CategoricalIndex):
        keys = keys.astype(keys.categories.dtype)
    times = native(index.get_level_values(-1))
    errors = matrix(table.frame, "the errors")[:, 0]
    return Points(
        errors, keys, times, _counts_rows(times), table.roles, table.notes, table.warnings
    )


@dataclass(frozen=True)
class Season:
    """A season of ``length`` points, which repeats every ``cycle`` steps from ``origin``.

    The two differ for working days, where five points take seven steps. ``counted_in`` says what
    a step is measured in: elapsed time, local time, months, or the series' own points. At a long
    horizon, the cycle spans ``n_seasons``.
    """

    length: int = 1
    cycle: int = 0
    counted_in: str = "points"
    step: float = 1.0
    origin: float = 0.0
    n_seasons: int = 1

    @property
    def lag(self) -> int:
        return self.length * self.n_seasons

    def beyond(self, horizon: int) -> "Season":
        """Return the first multiple of the season that errors so far ahead do not share."""
        n_seasons = -(-horizon // self.length)
        return replace(self, cycle=n_seasons * self.cycle, n_seasons=n_seasons)

    def phases(self, axis: TimeAxis, numbers: Array) -> Array:
        """Return each time's place in the cycle, or -1 where points are simply counted."""
        if self.counted_in == "points":
            return np.full(len(numbers), -1)
        steps = (_ticks(axis, numbers, self.counted_in) - self.origin) / self.step
        return np.round(steps).astype(np.int64) % self.cycle


def _ticks(axis: TimeAxis, numbers: Array, counted_in: str) -> Array:
    if counted_in == "elapsed":
        return numbers
    local = axis.labels(numbers).tz_localize(None).as_unit("us")
    return local.to_numpy().astype("M8[M]").astype(float) if counted_in == "months" else local.asi8


def find_season(axis: TimeAxis, numbers: Array, sp: int | None) -> Season:
    """Read the season from one series' first times, unless ``sp`` gives it."""
    placed = grid(axis.labels(numbers))
    length = sp or placed.season
    if length < _SHORTEST_SEASON:
        return Season(length)
    if len(numbers) < _SHORTEST_SEASON:
        return Season(length, length)
    counted_in = _counted_in(axis, float(np.diff(numbers).min()), placed.season)
    ticks = _ticks(axis, numbers, counted_in)
    steps = np.diff(ticks)
    cycle = length
    if placed.positions is None and steps.min() < steps.max():  # days off, or no grid at all
        if length != placed.season or not _SHORTEST_SEASON <= length < 7 or steps.min() == 0:
            return Season(length, length)
        cycle = 7
    return Season(length, cycle, counted_in, float(steps.min()), float(ticks[0]))


def _counted_in(axis: TimeAxis, shortest: float, season: int) -> str:
    if axis.kind != "dates" or shortest < 0.9 * DAY:
        return "elapsed"
    in_months = shortest > (SHORTEST_MONTH - 0.1) * DAY and season > 1 and 12 % season == 0
    return "months" if in_months else "local"


def points_a_year(axis: TimeAxis, numbers: Array) -> float | None:
    """Read from one series' first times how many points a year has; None if they do not tell."""
    if axis.kind == "steps" or len(numbers) < 2:
        return None
    times = axis.labels(numbers)
    if isinstance(times, pd.PeriodIndex):
        times = times.to_timestamp()
    elapsed = (moments(times) - moments(times)[0]) / DAY
    days = float(np.median(np.diff(elapsed)))
    if days > 29:  # four weeks are no month
        return 12 / round(days / _DAYS_A_MONTH)
    span = 7 if elapsed[-1] >= 7 else 1
    if days < 0.9 and elapsed[-1] >= 1 and (elapsed < span).sum() < 0.8 * span / days:
        return float((elapsed < span).sum() * 365 / span)  # opening hours
    season = grid(times).season
    has_days_off = round(days) == 1 and _SHORTEST_SEASON <= season < 7
    return 365 / days * (season / 7 if has_days_off else 1)
