"""Finds the accidents of a backtest: absurd cells, and periods far outside all others.

They are named in the report, and kept from deciding what happens to the rest of the panel.
"""

from collections.abc import Hashable, Iterator
from itertools import islice
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._core.types import Array
from .._core.wording import quoted, some_of, when
from .sparse import Sales
from .table import Backtest
from .windows import divided

#: An error is an outlier at this many times the panel's 95th percentile, each in its series' unit.
_OUTLIER = 10
#: A value is absurd at this many times the largest ordinary one of its series.
_ABSURD = 20
#: A fit has failed if all its forecasts of a series are this many times too large or too small.
_FAILED = 3
#: A value is absurd too that far beyond all its forecasts, if this share of the series' values are.
_RESCALED = 0.2
#: Neither is, unless the forecast and the actual value differ by this factor.
_UNFORESEEN = 5
#: Odd times stand out this many times as far as any other. They form at most so many periods.
_ODD_GAP = 2.5
_MOST_PERIODS = 2
_FEWEST_TIMES = 8
#: In units of its median error, one series must stand out by the first figure. The mean of many
#: needs less, down to the second.
_ODD_SIZE = 5
_ODD_MEAN = 0.25
#: A forecast may rightly allow for this many times the spikes that a backtest happens to have.
_MORE_SPIKES = 4


class Accidents(NamedTuple):
    """Marks on the rows of a backtest, for one model.

    ``outliers`` are single errors. Some of them have an ``absurd`` forecast or actual value, which
    no ordinary event explains. The odd ``period`` is common to the series. Together they hold
    this ``share`` of the squared error, with each series in its own one of the ``units``.
    """

    outliers: Array
    absurd: Array
    period: Array
    share: float
    units: Array

    @classmethod
    def of(cls, backtest: Backtest, model: Hashable) -> "Accidents":
        errors, series = backtest.errors(model), backtest.series
        known = ~np.isnan(errors)
        if not known.any():
            return cls(known, known, known, 0.0, np.zeros(len(backtest.keys)))
        medians = backtest.by_series(np.abs(errors), "median")
        units = np.fmax(medians, backtest.once(usual_sales))
        signed = divided(errors, units[series])
        scaled = np.abs(signed)
        bound = _OUTLIER * max(np.quantile(scaled[known], 0.95, method="lower"), 1)
        outliers = scaled > bound
        absurd = known & _is_absurd(backtest, backtest.forecasts(model), ~outliers)
        period = _odd_period(backtest, np.clip(signed, -bound, bound), known)
        outliers = (outliers & ~period) | absurd
        squares = np.minimum(scaled, 1e100) ** 2
        share = divided(squares[outliers | period].sum(), squares[known].sum())
        return cls(outliers, absurd, period, float(share), units)

    @property
    def rows(self) -> Array:
        return self.outliers | self.period

    def forecasts_without(self, backtest: Backtest, model: Hashable) -> Array:
        """Return the forecasts for a test of the other errors; NaN at the accidents.

        A sound forecast of the mean allows for spikes, and so looks biased without them. Such a
        bias is taken off, as far as the spikes could account for it.
        """
        units = self.units[backtest.series]
        scaled = divided(backtest.errors(model), units)
        others = scaled[~self.rows & ~np.isnan(scaled)]
        n = max(len(others), 1)
        allowed = -_MORE_SPIKES * scaled[self.rows & ~self.absurd].sum() / n
        bias = np.clip(others.sum() / n, min(allowed, 0), max(allowed, 0))
        return np.where(self.rows, np.nan, backtest.forecasts(model) + bias * units)

    def description(self, backtest: Backtest, model: Hashable) -> str:
        """Name the odd period and the largest outlier, in a clause; nothing if there are none."""
        texts = [_period_text(backtest, self.period)] if self.period.any() else []
        if self.outliers.any():
            rows = self.absurd if self.absurd.any() else self.outliers
            texts.append(_cells_text(backtest, model, rows))
        return ", and ".join(texts)

    def last_period_warning(self, backtest: Backtest) -> str:
        """Say so if the odd period ends the backtest, as it does when the last data are partial."""
        times, is_known = backtest.placement.ends, ~np.isnan(backtest.actual)
        if not self.period.any() or times[self.period].max() < times[is_known].max():
            return ""
        return (
            f"At the end of the backtest, {_period_text(backtest, self.period)}. Check that those "
            "actual values are complete and those forecasts intact. No correction learns from "
            "these errors or carries them forward."
        )


def accident_warnings(backtest: Backtest, accidents: dict[Any, Accidents]) -> Iterator[str]:
    """Warn of absurd values, and of an odd last period. What the models share is said once."""
    by_rows: dict[bytes, list[Any]] = {}
    for name, each in accidents.items():
        if each.absurd.any():
            by_rows.setdefault(np.flatnonzero(each.absurd).tobytes(), []).append(name)
    for first, *others in by_rows.values():
        yield (
            f"For {first!r}, {_cells_text(backtest, first, accidents[first].absurd)}. That is far "
            "beyond the series' other values, and distorts the mean errors"
            + (f", also those of {some_of(others)}." if others else ".")
        )
    texts = (each.last_period_warning(backtest) for each in accidents.values())
    yield from islice(filter(None, texts), 1)


def is_absurd_later(past: Backtest, series: Array, forecasts: Array) -> Array:
    """Mark the later forecasts that are far beyond their series' past. An unknown series is -1."""
    return np.abs(forecasts) > np.r_[past.once(largest_plausible), np.inf][series]


def has_failed(past: Backtest, series: Array, forecasts: Array) -> Array:
    """Mark the later forecasts of series in which all lie far outside the past values.

    So a fit that failed is found, such as one filled with zeros, and a foreseen peak is not.
    """
    low, high = (np.r_[each, np.nan][series] for each in past.once(_wide_ranges))
    is_outside = pd.Series((forecasts < low) | (forecasts > high)).where(~np.isnan(forecasts))
    return (is_outside.astype(float).groupby(series).transform("min") == 1).to_numpy()


def _wide_ranges(backtest: Backtest) -> tuple[Array, Array]:
    high = _FAILED * backtest.once(largest_plausible) / _ABSURD
    least = backtest.by_series(backtest.actual, "min")
    return np.where(least > 0, least / _FAILED, -high), high


def absurd_forecasts_text(later: Backtest, model: Hashable, forecasts: Array, absurd: Array) -> str:
    """Name the largest of those."""
    worst = int(np.where(absurd, np.abs(forecasts), -1).argmax())
    return (
        f"For {model!r}, the forecast {row_text(later, worst)} is {forecasts[worst]:.6g}, far "
        f"beyond the series' values in the backtest. Check it and any like it "
        f"({absurd.sum():,} in all)"
    )


def usual_sales(backtest: Backtest) -> Array:
    """Return a usual sale for the sparse series, in which a sale is no accident."""
    sales = backtest.once(Sales.of)
    if not (sales.is_sparse.any() and sales.n_sales.any()):
        return np.zeros(len(backtest.keys))
    sizes = np.abs(np.where(backtest.actual == 0, np.nan, backtest.actual))
    own = np.where(sales.n_sales > 1, backtest.by_series(sizes, "min"), 0)
    is_rare = 2 * sales.n_sales <= sales.n_times
    return sales.is_sparse * np.maximum(own, is_rare * np.nanmedian(sizes))


def largest_plausible(backtest: Backtest, ordinary: Any = True) -> Array:
    """Return the size beyond which a value is absurd in each series, by its ``ordinary`` rows."""
    largest = backtest.by_series(np.where(ordinary, np.abs(backtest.actual), np.nan), "max")
    # A series that seldom sells has not shown how much it can.
    largest = np.where(backtest.once(Sales.of).is_sparse, np.nanmax(largest, initial=0), largest)
    return _ABSURD * np.where(largest > 0, largest, np.inf)


def _is_absurd(backtest: Backtest, forecasts: Array, ordinary: Array) -> Array:
    """Mark the values far beyond their series' others. A peak that was foreseen is none."""
    series, actual = backtest.series, backtest.actual
    smaller, larger = np.sort(np.abs([forecasts, actual]), axis=0)
    beyond = larger > largest_plausible(backtest, ordinary)[series]
    # Many actual values may be in another unit, and so seem ordinary.
    is_positive = backtest.by_series(np.minimum(forecasts, actual), "min") > 0
    limits = np.where(is_positive, _ABSURD * backtest.by_series(forecasts, "max"), np.inf)
    rescaled = actual > limits[series]
    rescaled &= (backtest.by_series(rescaled, "mean") > _RESCALED)[series]
    return (beyond | rescaled) & (larger > _UNFORESEEN * smaller)


def _odd_period(backtest: Backtest, scaled: Array, known: Array) -> Array:
    """Mark the few times that stand clear of all others, by their errors' mean or their size."""
    times = backtest.placement.ends
    by_time = pd.Series(scaled[known]).groupby(times[known])
    counts = by_time.size()
    counts = counts[counts >= counts.median() / 2]
    if len(counts) < _FEWEST_TIMES:
        return np.zeros(len(times), bool)
    means = by_time.mean()[counts.index]
    sizes = pd.Series(np.abs(scaled[known])).groupby(times[known]).quantile(0.8)[counts.index]
    n_series = counts.median() * backtest.is_first_of_its_time.mean()
    least_mean = max(_ODD_SIZE / np.sqrt(n_series), _ODD_MEAN)
    horizon = len(pd.unique(backtest.placement.steps[known]))
    seasons = backtest.placement.seasons[known.argmax()]
    odd = np.union1d(
        _odd_times((means - means.median()).abs().to_numpy(), least_mean, horizon, seasons),
        _odd_times(sizes.to_numpy(), _ODD_SIZE, horizon, seasons),
    )
    return known & np.isin(times, counts.index[odd])


def _odd_times(levels: Array, least: float, horizon: int, seasons: tuple[int, ...]) -> Array:
    """Return the places of the highest levels, if a gap sets them apart and they are no pattern.

    A period may last two windows, since the first may spoil the second.
    """
    order = np.argsort(-levels, kind="stable")
    ranked = levels[order]
    is_clear = ranked[:-1] > np.maximum(_ODD_GAP * ranked[1:], least)
    for count in np.flatnonzero(is_clear[: len(levels) // 3])[::-1] + 1:
        places = np.sort(order[:count])
        periods = _periods(places)
        distance = periods[-1][0] - periods[0][0]
        if (
            len(periods) <= _MOST_PERIODS
            and max(map(np.ptp, periods)) < 2 * horizon
            and distance not in seasons
        ):
            return places
    return order[:0]


def _periods(places: Array) -> list[Array]:
    """Divide increasing places into runs. One ordinary time does not end a run."""
    return np.split(places, np.flatnonzero(np.diff(places) > 2) + 1)


def _period_text(backtest: Backtest, rows: Array) -> str:
    every = backtest.times.unique().sort_values()
    places = np.flatnonzero(every.isin(backtest.times[rows]))
    texts = [
        f"from {when(every[each[0]])} to {when(every[each[-1]])}"
        if len(each) > 1
        else f"at {when(every[each[0]])}"
        for each in _periods(places)
    ]
    return f"the errors {' and '.join(texts)} are far outside all others"


def row_text(backtest: Backtest, row: int) -> str:
    """Say which series and time a row is of."""
    time = f"at {when(backtest.times[row])}"
    if not backtest.columns.group:
        return time
    return f"of series {quoted(backtest.keys[[backtest.series[row]]].to_list()[0])} {time}"


def _cells_text(backtest: Backtest, model: Hashable, rows: Array) -> str:
    """Name the largest error among some rows, and count the others."""
    worst = int(np.where(rows, np.abs(backtest.errors(model)), -1).argmax())
    text = (
        f"the forecast {row_text(backtest, worst)} is {backtest.forecasts(model)[worst]:.6g} and "
        f"the actual value {backtest.actual[worst]:.6g}"
    )
    if rows.sum() > 1:
        text += (
            f" ({rows.sum():,} such errors, in {len(np.unique(backtest.series[rows])):,} series)"
        )
    return text
