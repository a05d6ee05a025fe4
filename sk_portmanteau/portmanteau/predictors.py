"""Things known beforehand on which the errors' mean may depend, as columns of numbers.

The test, the advice and the correction of forecasts all take them from here.
"""

from calendar import day_name, month_name
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._core.types import Array
from .._core.wording import when
from ..inputs.time_axis import DAY, moments

PREDICTORS = ("calendar", "shift", "forecast", "exog")
REGRESSORS = "the regressors"

#: The effects of the calendar.
HOUR = "the hour of the day"
WEEKEND = "the weekend"
WEEKDAY = "the day of the week"
MONTH_EDGE = "the start or end of a month"
MONTH = "the month of the year"
#: The effects by the codes under which they are stored, which no rewording changes.
EFFECTS = {
    "exog": REGRESSORS,
    "hour": HOUR,
    "weekend": WEEKEND,
    "weekday": WEEKDAY,
    "month_edge": MONTH_EDGE,
    "month": MONTH,
}
CODES = {name: code for code, name in EFFECTS.items()}

#: Within one cycle, an effect of the calendar could not be told from a shift.
_CYCLES = 1.9
_SPLITS = np.arange(1, 10) / 10
_MOST_LEVELS = 50
#: A regressor's value is absurd at this many times the 99th percentile of the others' deviations.
_ABSURD = 10


class Columns(NamedTuple):
    """One effect: its predictor, its ``name`` in words, and ``values`` by (column, time).

    ``labels`` say when each column is high.
    """

    predictor: str
    name: str
    labels: list[str]
    values: Array


def as_dates(times: pd.Index | None) -> pd.DatetimeIndex | None:
    """Return times as dates, if they are on a calendar."""
    if isinstance(times, pd.PeriodIndex):
        return times.to_timestamp()
    return times if isinstance(times, pd.DatetimeIndex) else None


@dataclass(frozen=True)
class Calendar:
    """The effects that some times have. Without ``weekends``, months begin on a working day."""

    effects: tuple[str, ...] = ()
    weekends: bool = True

    @classmethod
    def of(cls, times: pd.Index | None) -> "Calendar":
        dates = as_dates(times)
        if dates is None or len(dates := dates.unique().sort_values()) < 3:
            return cls()
        days = moments(dates) / DAY
        step, span = np.median(np.diff(days)), np.ptp(days)
        weekends = bool((dates.day_of_week >= 5).any())
        has = {
            HOUR: step < 0.9 and span >= _CYCLES,
            WEEKEND: step < 4 and span >= 7 * _CYCLES and weekends,
            WEEKDAY: step < 4 and span >= 7 * _CYCLES,
            MONTH_EDGE: step < 1.1 and span >= 30 * _CYCLES,
            MONTH: step < 200 and span + step >= 365 * _CYCLES,
        }
        return cls(tuple(effect for effect in has if has[effect]), weekends)

    def columns(self, times: pd.Index) -> list[Columns]:
        """Return indicators for each effect; the same ones for any times."""
        dates = as_dates(times)
        if dates is None:
            return []
        return [self._indicators(effect, dates) for effect in self.effects]

    def _indicators(self, effect: str, dates: pd.DatetimeIndex) -> Columns:
        weekday = dates.day_of_week.to_numpy()
        if effect == HOUR:
            labels, codes = [f"in hour {hour}" for hour in range(24)], dates.hour.to_numpy()
        elif effect == WEEKEND:
            labels, codes = ["at weekends"], np.where(weekday >= 5, 0, -1)
        elif effect == WEEKDAY:
            labels, codes = [f"on {day}s" for day in day_name], weekday
        elif effect == MONTH:
            labels, codes = [f"in {month}" for month in month_name[1:]], dates.month.to_numpy() - 1
        else:
            day, days_off = dates.day.to_numpy(), 2 * (not self.weekends)
            first = day <= 1 + days_off * (weekday == 0)
            last = day >= dates.days_in_month.to_numpy() - days_off * (weekday == 4)
            labels = ["on the first day of a month", "on the last day of a month"]
            codes = np.select([first, last], [0, 1], -1)
        return Columns("calendar", effect, labels, codes == np.arange(len(labels))[:, None])


def shifts(labels: Any) -> Columns:
    """Return a step at each tenth of some increasing times."""
    starts = np.unique(np.maximum((_SPLITS * len(labels)).astype(int), 1))
    starts = starts[starts < len(labels)]
    texts = [f"from about {when(labels[start])} on" for start in starts]
    return Columns("shift", "the date", texts, np.arange(len(labels)) >= starts[:, None])


def high_forecasts(forecasts: Array) -> Array:
    """Return 1 where a forecast is above the mean of those up to it, and -1 where it is below.

    The mean of all forecasts would hold later ones, which know the error. With the sign alone, the
    sum of products with the errors is normal even if the forecasts wander.
    """
    known = ~np.isnan(forecasts)
    first = np.take_along_axis(forecasts, known.argmax(axis=-1)[..., None], axis=-1)
    changes = np.where(known, forecasts - first, 0.0)
    return np.sign(changes - changes.cumsum(axis=-1) / np.maximum(known.cumsum(axis=-1), 1)) * known


@dataclass(frozen=True)
class Regressors:
    """How a table's columns become numbers. ``levels`` has those of each column of categories.

    A number outside its column's ``limits`` counts as missing, or it alone would set the slope.
    """

    levels: dict[Any, list[Any] | None]
    limits: dict[Any, tuple[float, float]]

    @classmethod
    def of(cls, frame: pd.DataFrame) -> "Regressors":
        levels: dict[Any, list[Any] | None] = {}
        limits = {}
        for name, column in frame.infer_objects().items():
            if not is_regressor(column):
                raise ValueError(
                    f"exog {name!r} holds neither numbers nor up to {_MOST_LEVELS} categories"
                )
            if column.dtype.kind in "biuf":
                levels[name], limits[name] = None, _limits(_numbers(column, name))
            else:
                levels[name] = sorted(column.dropna().unique(), key=str)
        return cls(levels, limits)

    def columns(self, frame: pd.DataFrame) -> Columns:
        """Return a column for each regressor or category; NaN where a number is missing."""
        labels, values = [], []
        for name, levels in self.levels.items():
            if levels is None:
                labels.append(f"where {name!r} is high")
                numbers = _numbers(frame[name], name)
                values.append(np.where(self.is_foreign(frame, name), np.nan, numbers))
            for level in levels or ():
                labels.append(f"where {name!r} is {level}")
                values.append(frame[name].isin([level]).to_numpy(float))
        return Columns("exog", REGRESSORS, labels, np.reshape(values, (-1, len(frame))))

    def is_foreign(self, frame: pd.DataFrame, name: Any) -> Array:
        """Mark a column's absurd numbers, or its unknown categories."""
        if (levels := self.levels[name]) is not None:
            return (frame[name].notna() & ~frame[name].isin(levels)).to_numpy()
        numbers, (low, high) = _numbers(frame[name], name), self.limits[name]
        return (numbers < low) | (numbers > high)

    def warnings(self, frame: pd.DataFrame) -> Iterator[str]:
        """Name the absurd numbers of the table that these were learnt from."""
        for name in self.limits:
            if (absurd := self.is_foreign(frame, name)).any():
                yield absurd_regressor_text(name, f"{absurd.sum():,}", frame[name][absurd].iloc[0])


def absurd_regressor_text(name: Any, count: str, example: Any) -> str:
    """Say that some of a regressor's numbers are left out."""
    return (
        f"exog {name!r} has values far from all others, such as {float(example):.6g} ({count} in "
        "all). They count as missing."
    )


def _limits(numbers: Array) -> tuple[float, float]:
    numbers = numbers[~np.isnan(numbers)]
    centre = float(np.median(numbers)) if len(numbers) else 0.0
    deviations = np.abs(numbers[numbers != centre] - centre)
    reach = _ABSURD * np.quantile(deviations, 0.99, method="lower") if len(deviations) else np.inf
    return centre - float(reach), centre + float(reach)


def is_regressor(column: pd.Series) -> bool:
    """Whether a column holds numbers, or a few categories."""
    kind = column.infer_objects().dtype.kind
    return kind in "biuf" or (kind not in "mM" and column.nunique() <= _MOST_LEVELS)


def _numbers(column: pd.Series, name: Any) -> Array:
    try:
        values = pd.to_numeric(column).to_numpy(float, na_value=np.nan)
    except (TypeError, ValueError) as error:
        raise ValueError(f"exog {name!r} must hold numbers: {error}") from error
    if np.isinf(values).any():
        raise ValueError(f"exog {name!r} has an infinite value")
    return values
