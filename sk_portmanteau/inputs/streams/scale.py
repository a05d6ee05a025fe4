"""The times of a stream as plain numbers, and its season. Saved monitors name these classes."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from ..._types import Array
from ..time_grid import grid

_DAY = 24 * 3600 * 1e6
_MONTH = 30.44 * _DAY
#: Lags 1 and 2 are watched in any case.
_SHORTEST_SEASON = 3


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
