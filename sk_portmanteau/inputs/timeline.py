"""Row labels to order, gaps and season. This is the one place that decides them."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from .._exceptions import UntestableError
from .._types import Array
from .columns import is_numeric, is_temporal, native
from .names import names_rows, names_time
from .numeric_times import LAST_YEAR, calendar_of
from .text_times import TextTimes, TimeError, looks_like_date
from .time_grid import Grid, grid
from .time_parts import combined

#: Unnamed whole numbers from here to `LAST_YEAR` are likelier years than row numbers.
_FIRST_LIKELY_YEAR = 1600
_NOT_TIMES = "The labels are not times, so the rows keep their order."
REORDERED = "The rows were put in the order of their times."


@dataclass(frozen=True)
class Clock:
    """Labels, in the order given, and the times that they spell; None if they spell none."""

    labels: pd.Index
    times: pd.Index | None = None
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()

    def take(self, rows: Array | slice) -> "Clock":
        labels = self.labels[rows]
        if self.times is None or self.times is self.labels:
            return Clock(labels, None if self.times is None else labels, self.notes, self.warnings)
        return Clock(labels, self.times[rows], self.notes, self.warnings)


@dataclass(frozen=True)
class Timeline:
    """The rows of one series in time order.

    Attributes
    ----------
    labels, times
        The user's labels, and the times that they spell; None if they spell none.
    order
        The rows that the labels came from.
    grid
        The gaps and the season.
    notes, warnings
        What was assumed, and what may well be wrong.
    """

    labels: pd.Index
    times: pd.Index | None
    order: Array | slice
    grid: Grid
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()

    @property
    def season(self) -> int:
        return self.grid.season

    @property
    def positions(self) -> Array | None:
        return self.grid.positions


def read_clock(labels: pd.Index, *, is_time: bool = False) -> Clock:
    """Find the times that labels spell. With ``is_time``, plain numbers are steps in time."""
    if isinstance(labels, pd.MultiIndex):
        return _clock_of_levels(labels)
    labels = native(labels)
    if is_temporal(labels):
        return Clock(labels, labels)
    if not len(labels) or labels.hasnans:
        return Clock(labels)
    if not is_numeric(labels):
        return _clock_of_text(labels)
    calendar = calendar_of(labels, is_time=False)
    if calendar is not None:
        return Clock(labels, calendar.times, (f"The labels were read as {calendar.spelling}.",))
    return Clock(labels, labels if is_time or names_time(labels.name) else None)


def _clock_of_levels(labels: pd.MultiIndex) -> Clock:
    times = combined([labels.get_level_values(level) for level in range(labels.nlevels)])
    if times is not None:
        return Clock(times, times, ("The levels of the index were read together as the time.",))
    note = "The levels of the index spell no time, so the rows are one series, in their order."
    return Clock(pd.RangeIndex(len(labels)), notes=(note,))


def _clock_of_text(labels: pd.Index) -> Clock:
    ends = [str(labels[0]), str(labels[-1])]
    dated = any(map(looks_like_date, ends))
    if not dated and not all(text.replace(".", "", 1).isdigit() for text in ends):
        return Clock(labels, notes=(_NOT_TIMES,))
    reader = TextTimes(labels.name or "index")
    try:
        reader.feed(pd.Series(labels))
        times = reader.result().rename(labels.name)
    except TimeError as error:
        warning = (
            f"The labels could not be read as times, so the rows keep their order: {error}. "
            "Convert them with pandas.to_datetime(labels, format=...)."
        )
        return Clock(labels, warnings=(warning,) if dated else ())
    if is_numeric(times):  # digits have no more claim to be time as text than as numbers
        times = read_clock(times).times
    if times is None:
        return Clock(labels, notes=(_NOT_TIMES,))
    return Clock(labels, times)


def timeline(clock: Clock, *, fitted: bool = False) -> Timeline:
    """Put one series in order. ``fitted`` says that a model was fitted to the rows as they are."""
    if clock.labels.hasnans:
        row = clock.labels.isna().argmax()
        raise UntestableError(f"the time index has a missing label at row {row}")
    _check_unique(clock)
    if clock.times is None and is_numeric(clock.labels):
        clock = _plain_numbers(clock, fitted=fitted)
    if clock.times is None:
        return Timeline(clock.labels, None, slice(None), Grid(), clock.notes, clock.warnings)
    order: Array | slice = slice(None)
    notes = clock.notes
    if not clock.times.is_monotonic_increasing:
        order = clock.times.argsort()
        clock = clock.take(order)
        notes += (REORDERED,)
    return Timeline(clock.labels, clock.times, order, grid(clock.times), notes, clock.warnings)


def _check_unique(clock: Clock) -> None:
    times = clock.labels if clock.times is None else clock.times
    if times.is_unique:
        return
    repeated = times[times.duplicated()]
    message = f"the time index has duplicates, first {repeated[0]}"
    if clock.times is None:
        message += "; if the labels only number the rows, call reset_index(drop=True)"
    naive = isinstance(times, pd.DatetimeIndex) and times.tz is None
    if naive and _is_clock_change(repeated) and times.hour.nunique() > 1:
        message += "; if the clocks went back then, give the times with their zone or offset"
    raise UntestableError(message)


def _is_clock_change(repeated: pd.DatetimeIndex) -> bool:
    """Whether all repeats fall in the small hours of Sundays, when most clocks go back."""
    return bool(((repeated.day_name() == "Sunday") & (repeated.hour <= 3)).all())


def _plain_numbers(clock: Clock, *, fitted: bool) -> Clock:
    """Decide whether numbers with no telling name are steps in time or the rows' old numbers."""
    labels = clock.labels
    if labels.is_monotonic_increasing:
        return replace(clock, times=labels)
    kept = "The labels are numbers out of order, not times, so the rows keep their order."
    if fitted:
        return replace(clock, notes=(kept,))
    if labels.min() >= _FIRST_LIKELY_YEAR and labels.max() <= LAST_YEAR:
        warning = (
            "The labels are out of order and were sorted as years. If they are row numbers, "
            "call reset_index(drop=True); if they are years, name the index 'year'."
        )
        return replace(clock, times=labels, warnings=(warning,))
    if (labels % 1).any():
        spacing = np.diff(np.sort(labels))
        if np.allclose(spacing, spacing[0], atol=0):
            return replace(clock, times=labels)
    advice = f"{kept} If they count time, call sort_index() first."
    if names_rows(labels.name):
        return replace(clock, notes=(advice,))
    return replace(clock, warnings=(advice,))
