"""One series' cutoffs and forecast times as whole steps on one grid."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from ..._types import Array
from ..time_grid import Grid, grid

#: Months and days with a clock change differ in length by less than this share of a step.
_SLACK = 0.12
_DAY = 24 * 3600 * 10**6
_SHORTEST_MONTH = 28 * _DAY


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
