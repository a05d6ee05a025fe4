"""Places forecasts on their series' time grid, past ones and later ones by the same code.

Whatever the grid, the order of cutoffs and times is kept, and the tests' level rests on that alone.
"""

from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._core.types import Array
from ..inputs.time_axis import DAY, moments
from ..inputs.time_spellings import SHORTEST_MONTH
from ..inputs.timeline import Grid, grid
from ..portmanteau.predictors import as_dates

#: The ways to give a forecast's origin: the last known time, the window's first, or the step ahead.
CUTOFF = "cutoff"
START = "start"
STEP = "step"

#: Months and days with a clock change differ in length by less than this share of a step.
_SLACK = 0.12
#: Holidays leave at least this share of the working days.
_WORKED = 0.8
#: Where weekends are off, a forecast may wait so much longer than any in the backtest did.
_DAYS_OFF = 3 * DAY


class Placement(NamedTuple):
    """For each row: its origin's grid point, its step ahead, and the seasons of its grid.

    ``starts`` and ``ends`` are its origin and its time as numbers that all series share. The step
    is 0 where a later cutoff has the same origin, and forecasts the same time.
    """

    origins: Array
    steps: Array
    starts: Array
    ends: Array
    seasons: Array


def first_rows(series: Array) -> Array:
    """Return where each run of one series starts."""
    return np.concatenate([[0], np.flatnonzero(series[1:] != series[:-1]) + 1])


def alike(series: Array, *marks: Array) -> list[Array]:
    """Gather the series whose rows have the same marks. Each array is by (series, row)."""
    if not len(series):
        return []
    edges = [*first_rows(series).tolist(), len(series)]
    shape = len(edges) - 1, edges[1]
    if (np.diff(edges) == edges[1]).all() and all(
        (mark.reshape(shape) == mark[: edges[1]]).all() for mark in marks
    ):
        return [np.arange(len(series)).reshape(shape)]
    table = np.column_stack(
        [mark.view(np.int64) if mark.dtype == float else mark for mark in marks]
    )
    firsts: dict[bytes, list[int]] = {}
    for low, high in pairwise(edges):
        firsts.setdefault(table[low:high].tobytes(), []).append(low)
    row_size = table[0].nbytes
    return [
        np.array(lows)[:, None] + np.arange(len(key) // row_size) for key, lows in firsts.items()
    ]


def place_rows(
    kind: str, series: Array, origins: pd.Index, times: pd.Index, known: dict[Any, Any]
) -> Placement:
    """Place rows that are sorted by series, origin and time. ``known`` keeps each series' grid."""
    given, ends = moments(origins), moments(times)
    points, steps = np.zeros((2, len(series)), np.int64)
    starts = np.zeros(len(series))
    types, by_seasons = (kind, str(origins.dtype), str(times.dtype)), []
    for rows in alike(series, given, ends):
        first = rows[0]
        key = (*types, given[first].tobytes(), ends[first].tobytes())
        if key not in known:
            known[key] = _placed_alone(kind, origins[first], times[first])
        points[rows], steps[rows], starts[rows], own = known[key]
        by_seasons.append((own, rows))
    distinct = {own[0]: own for own, _ in by_seasons}
    if len(distinct) == 1:  # as a rule, and then they take no memory
        return Placement(points, steps, starts, ends, np.broadcast_to(own, len(series)))
    seasons = np.empty(len(series), object)
    for own, rows in by_seasons:
        seasons[rows] = own
    return Placement(points, steps, starts, ends, seasons)


def _placed_alone(kind: str, origins: pd.Index, times: pd.Index) -> tuple[Array, ...]:
    placed = _place(kind, origins, times)
    cells = (placed.cutoffs - placed.cutoffs.min()) * (np.ptp(placed.times) + 1) + placed.times
    steps = (placed.times - placed.cutoffs) * ~pd.Index(cells).duplicated(keep="last")
    if kind == CUTOFF:
        _, firsts, window = np.unique(placed.cutoffs, return_index=True, return_inverse=True)
        starts = moments(origins)[firsts][window]
    else:
        starts = _moments_of(placed.cutoffs, placed.times, moments(times))
    seasons = np.empty(1, object)
    seasons[0] = placed.seasons
    return placed.cutoffs, steps, starts, seasons


def steps_after(
    kind: str, origins: pd.Index, times: pd.Index, placement: Placement, later: pd.Index
) -> Array:
    """Count the steps from the last of one series' ``times`` to increasing ``later`` ones.

    The later ones are placed as one more window. Those that lie off the grid get 0.
    """
    last = times[[times.argmax()]]
    window = _with_working_days(times, later) if has_days_off(placement) else later
    if kind == STEP:
        given = pd.Index(np.ones(len(window), np.int64))
    else:
        given = (last if kind == CUTOFF else window[:1]).repeat(len(window))
    points = _place(kind, origins.append(given), times.append(window)).times
    steps = points[len(times) + window.get_indexer(later)] - points[: len(times)].max()
    shortest, longest = _step_lengths(placement)
    lengths = (moments(later) - moments(last)[0]) / np.maximum(steps, 1)
    return steps * ((lengths >= shortest * (1 - _SLACK)) & (lengths <= longest * (1 + _SLACK)))


def _with_working_days(times: pd.Index, later: pd.Index) -> pd.Index:
    """Add the working days that later times skip, which a grid would take for holidays."""
    dates = as_dates(times)
    if (
        dates is None
        or abs(np.diff(np.unique(moments(dates))).min(initial=2 * DAY) - DAY) > _SLACK * DAY
    ):
        return later
    days = pd.period_range if isinstance(times, pd.PeriodIndex) else pd.date_range
    between = days(times.max(), later[-1], freq="D")[1:]
    return later.union(between[between.day_of_week.isin(dates.day_of_week)])


def _step_lengths(placement: Placement) -> tuple[float, float]:
    """Return the least and the most time that one step of a series' grid has taken."""
    points, firsts = np.unique(placement.origins + placement.steps, return_index=True)
    between = np.diff(placement.ends[firsts]) / np.diff(points)
    lengths = np.r_[between, (placement.ends - placement.starts) / placement.steps]
    return lengths.min(), lengths.max()


def has_days_off(placement: Placement) -> bool:
    """Whether a series' grid skips weekends, so that a skipped working day is a step."""
    shortest, longest = _step_lengths(placement)
    return longest >= 2 * shortest


def steps_of_next_window(times: pd.Index, placement: Placement, later: pd.Index) -> Array | None:
    """Return a whole window's steps if ``later`` is one, though days off upset the count."""
    origins, window, sizes = np.unique(placement.origins, return_inverse=True, return_counts=True)
    if len(later) != sizes.max():
        return None
    waits = placement.ends - placement.starts
    longest = np.array([pd.Series(waits).groupby(window).min().max(), waits.max()])
    step_length = np.median(waits / placement.steps)
    longest = longest + 2 * _SLACK * step_length
    dates = as_dates(times) if isinstance(times, pd.DatetimeIndex) else None
    if dates is not None and step_length < 4 * DAY and not (dates.day_of_week >= 5).any():
        longest += _DAYS_OFF
    ahead = moments(later)[[0, -1]] - placement.ends.max()
    if not ((ahead > 0) & (ahead <= longest)).all():
        return None
    return np.sort(placement.steps[placement.origins == origins[sizes.argmax()]])


# One series


class _Points(NamedTuple):
    """The grid point of each row's cutoff and time, and the grid's seasons."""

    cutoffs: Array
    times: Array
    seasons: tuple[int, ...]


def _place(kind: str, origins: pd.Index, times: pd.Index) -> _Points:
    if kind == STEP:
        places, clock = pd.factorize(times, sort=True)
        points, seasons = _points_of(clock, has_windows=origins.max() > 1)
        return _Points(points[places] - origins.to_numpy(), points[places], seasons)
    both, clock = pd.factorize(origins.append(times), sort=True)
    given, places = np.split(both, 2)
    if kind == CUTOFF:
        return _between_observations(clock, given, places) or _by_cutoffs(clock, given, places)
    points, seasons = _points_of(clock, has_windows=bool((places > given).any()))
    return _Points(points[given] - 1, points[places], seasons)


def _points_of(clock: pd.Index, *, has_windows: bool) -> tuple[Array, tuple[int, ...]]:
    """Place increasing times, with no cutoffs among them."""
    shared = grid(clock)
    gaps = np.diff(moments(clock))
    if has_windows and _is_irregular(clock, shared) and not (gaps % gaps.min()).any():
        points = np.r_[0, gaps // gaps.min()].cumsum().astype(np.int64)  # windows with gaps
        return points, (7,) if gaps.min() == DAY else ()
    return np.arange(len(clock)) if shared.positions is None else shared.positions, _seasons(shared)


def _by_cutoffs(clock: pd.Index, cutoffs: Array, times: Array) -> _Points:
    """Place rows whose cutoffs and times are given as positions in the increasing ``clock``."""
    shared = grid(clock)
    points = np.arange(len(clock)) if shared.positions is None else shared.positions
    within = np.diff(points[times])[np.diff(cutoffs) == 0]
    # A cutoff that falls between two times would halve the step.
    if _is_irregular(clock, shared) or (
        len(within) and within.min() > 1 and clock.dtype.kind == "M"
    ):
        return _by_elapsed_time(clock, cutoffs, times)
    return _Points(points[cutoffs], points[times], _seasons(shared))


def _between_observations(clock: pd.Index, cutoffs: Array, times: Array) -> _Points | None:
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
    return _Points(points[following] - 1, points[np.searchsorted(targets, times)], _seasons(own))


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


def _by_elapsed_time(clock: pd.Index, cutoffs: Array, times: Array) -> _Points:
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
    return _Points(origins, points[np.searchsorted(targets, times)], seasons)


def _seasons(placed: Grid) -> tuple[int, ...]:
    return tuple(season for season in (placed.season, placed.week) if season and season > 1)


def _moments_of(origins: Array, points: Array, known: Array) -> Array:
    """Date grid points by the ``known`` moments of others."""
    points, firsts = np.unique(points, return_index=True)
    known = known[firsts]
    step_length = np.ptp(known) / max(np.ptp(points), 1) or 1
    return np.interp(origins, points, known) - step_length * np.maximum(points[0] - origins, 0)
