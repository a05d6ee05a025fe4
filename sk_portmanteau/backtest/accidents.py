"""Finds the accidents of a backtest: absurd cells, and periods far outside all others.

They are named in the report, and kept from deciding what happens to the rest of the panel.
"""

from collections.abc import Hashable, Iterator
from functools import partial
from itertools import islice
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from .._core.types import Array
from .._core.wording import from_to, some_of, when
from ..inputs.time_axis import moments
from .panel import COUNT, Marked, Panel, row_text
from .sparse import Sales
from .table import Backtest
from .windows import divided

if TYPE_CHECKING:
    from .survey import Facts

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


class Norms(NamedTuple):
    """What a sample of the panel says of one model, by which every series' accidents are told.

    That is the size of a usual ``sale``, the scaled error beyond which one is an outlier, the
    ``largest`` ordinary value, and the moments of the ``odd`` period.
    """

    sale: float
    bound: float
    largest: float
    odd: Array

    @classmethod
    def of(cls, sample: Backtest, model: Hashable) -> "Norms":
        sizes = np.nan_to_num(np.abs(sample.actual))
        sale = float(np.median(sizes[sizes > 0])) if sizes.any() else 0.0
        signed = _scaled_errors(sample, model, sale)[0]
        known = ~np.isnan(signed)
        if not known.any():
            return cls(sale, _OUTLIER, sizes.max(), np.empty(0))
        bound = _OUTLIER * max(np.quantile(np.abs(signed[known]), 0.95, method="lower"), 1)
        largest = sizes[~(np.abs(signed) > bound)].max(initial=0)
        return cls(sale, bound, largest, _odd_period(sample, np.clip(signed, -bound, bound), known))


def _scaled_errors(backtest: Backtest, model: Hashable, sale: float) -> tuple[Array, Array]:
    """Return the errors in their series' units, and those units."""
    errors = backtest.errors(model)
    units = np.fmax(backtest.by_series(np.abs(errors), "median"), backtest.once(usual_sales, sale))
    errors /= np.where(units > 0, units, np.inf)[backtest.series]
    return errors, units


class Accidents(NamedTuple):
    """Marks on the rows of a backtest, for one model.

    ``outliers`` are single errors. Some of them have an ``absurd`` forecast or actual value, which
    no ordinary event explains. The odd ``period`` is common to the series. With each series in its
    own one of the ``units``, their errors have the first of the ``squares``, and all the second.
    """

    outliers: Array
    absurd: Array
    period: Array
    squares: Array
    units: Array

    @classmethod
    def of(cls, backtest: Backtest, model: Hashable) -> "Accidents":
        norms = backtest.facts.norms[model]
        signed, units = _scaled_errors(backtest, model, norms.sale)
        known, scaled = ~np.isnan(signed), np.abs(signed)
        outliers = scaled > norms.bound
        absurd = known & _is_absurd(backtest, backtest.forecasts(model), ~outliers, norms.largest)
        period = known & np.isin(backtest.placement.ends, norms.odd)
        outliers = (outliers & ~period) | absurd
        squares = np.minimum(scaled, 1e100) ** 2
        sums = np.array([squares[outliers | period].sum(), squares[known].sum()])
        return cls(outliers, absurd, period, sums, units)

    @property
    def rows(self) -> Array:
        return self.outliers | self.period


class Findings(NamedTuple):
    """One model's accidents in some series."""

    outliers: Marked
    absurd: Marked
    squares: Array

    @classmethod
    def of(cls, group: Backtest, model: Hashable) -> "Findings":
        found = group.once(Accidents.of, model)
        sizes = np.abs(group.errors(model)) if found.outliers.any() else 0

        def text(row: int) -> str:
            return (
                f"the forecast {row_text(group, row)} is {group.forecasts(model)[row]:.6g} and "
                f"the actual value {group.actual[row]:.6g}"
            )

        outliers, absurd = (Marked.of(group, rows, text, sizes) for rows in found[:2])
        return cls(outliers, absurd, found.squares)

    @property
    def share(self) -> float:
        """Their share of the squared error."""
        return float(divided(*self.squares))

    def description(self, facts: "Facts", model: Hashable) -> str:
        """Name the odd period and the largest outlier, in a clause; nothing if there are none."""
        texts = [_period_text(facts, model), _cells_text(self.absurd or self.outliers)]
        return ", and ".join(filter(None, texts))


def without_accidents(panel: Panel, model: Hashable) -> Panel:
    """Return one model's panel for a test of its other errors; NaN at the accidents.

    A sound forecast of the mean allows for spikes, and so looks biased without them. Such a bias is
    taken off, as far as the spikes could account for it.
    """
    total, count, spikes = panel.total(_error_sums, model)
    allowed = -_MORE_SPIKES * spikes / max(count, 1)
    bias = np.clip(total / max(count, 1), min(allowed, 0), max(allowed, 0))
    own = panel.outline.models[model]
    return panel.changed(partial(_without, model, bias), models={model: own})


def _error_sums(group: Backtest, model: Hashable) -> Array:
    accidents = group.once(Accidents.of, model)
    scaled = divided(group.errors(model), accidents.units[group.series])
    others = scaled[~accidents.rows & ~np.isnan(scaled)]
    return np.array([others.sum(), len(others), scaled[accidents.rows & ~accidents.absurd].sum()])


def _without(model: Hashable, bias: float, group: Backtest) -> Backtest:
    accidents, own = group.once(Accidents.of, model), group.models[model]
    forecasts = group.forecasts(model) + bias * accidents.units[group.series]
    rows = group.rows.assign(**{own.column: np.where(accidents.rows, np.nan, forecasts)})
    return group.with_rows(rows, group.placement, models={model: own})


def last_period_warning(facts: "Facts", model: Hashable) -> str:
    """Say so if the odd period ends the backtest, as it does when the last data are partial."""
    odd = facts.norms[model].odd
    if not len(odd) or odd.max() < facts.last_known:
        return ""
    return (
        f"At the end of the backtest, {_period_text(facts, model)}. Check that those "
        "actual values are complete and those forecasts intact. No correction learns from "
        "these errors or carries them forward."
    )


def accident_warnings(facts: "Facts", findings: dict[Any, Findings]) -> Iterator[str]:
    """Warn of absurd values, and of an odd last period. What the models share is said once."""
    by_rows: dict[tuple[int, int], list[Any]] = {}
    for name, each in findings.items():
        if each.absurd:
            by_rows.setdefault((each.absurd.count, each.absurd.checksum), []).append(name)
    for first, *others in by_rows.values():
        yield (
            f"For {first!r}, {_cells_text(findings[first].absurd)}. That is far "
            "beyond the series' other values, and distorts the mean errors"
            + (f", also those of {some_of(others)}." if others else ".")
        )
    yield from islice(filter(None, (last_period_warning(facts, name) for name in findings)), 1)


def is_absurd_later(past: Backtest, series: Array, forecasts: Array) -> Array:
    """Mark the later forecasts that are far beyond their series' past. An unknown series is -1."""
    limits = past.once(largest_plausible, past.facts.largest)
    return np.abs(forecasts) > np.r_[limits, np.inf][series]


def has_failed(past: Backtest, series: Array, forecasts: Array) -> Array:
    """Mark the later forecasts of series in which all lie far outside the past values.

    So a fit that failed is found, such as one filled with zeros, and a foreseen peak is not.
    """
    low, high = (np.r_[each, np.nan][series] for each in past.once(_wide_ranges))
    is_outside = pd.Series((forecasts < low) | (forecasts > high)).where(~np.isnan(forecasts))
    return (is_outside.astype(float).groupby(series).transform("min") == 1).to_numpy()


def _wide_ranges(backtest: Backtest) -> tuple[Array, Array]:
    high = _FAILED * backtest.once(largest_plausible, backtest.facts.largest) / _ABSURD
    least = backtest.by_series(backtest.actual, "min")
    return np.where(least > 0, least / _FAILED, -high), high


def absurd_forecasts(later: Backtest, model: Hashable, forecasts: Array, absurd: Array) -> Marked:
    """Name the largest of those."""

    def text(row: int) -> str:
        return (
            f"For {model!r}, the forecast {row_text(later, row)} is {forecasts[row]:.6g}, far "
            f"beyond the series' values in the backtest. Check the model, which made {COUNT} "
            "forecasts like that"
        )

    return Marked.of(later, absurd, text, np.abs(forecasts))


def usual_sales(backtest: Backtest, of_panel: float) -> Array:
    """Return a usual sale for the sparse series, in which a sale is no accident."""
    sales = backtest.once(Sales.of)
    if not sales.is_sparse.any():
        return np.zeros(len(backtest.keys))
    sizes = np.abs(np.where(backtest.actual == 0, np.nan, backtest.actual))
    own = np.where(sales.n_sales > 1, backtest.by_series(sizes, "min"), 0)
    is_rare = 2 * sales.n_sales <= sales.n_times
    return sales.is_sparse * np.maximum(own, is_rare * of_panel)


def largest_plausible(backtest: Backtest, of_panel: float, ordinary: Any = True) -> Array:
    """Return the size beyond which a value is absurd in each series, by its ``ordinary`` rows."""
    largest = backtest.by_series(np.where(ordinary, np.abs(backtest.actual), np.nan), "max")
    # A series that seldom sells has not shown how much it can.
    largest = np.where(backtest.once(Sales.of).is_sparse, np.fmax(largest, of_panel), largest)
    return _ABSURD * np.where(largest > 0, largest, np.inf)


def _is_absurd(backtest: Backtest, forecasts: Array, ordinary: Array, largest: float) -> Array:
    """Mark the values far beyond their series' others. A peak that was foreseen is none."""
    series, actual = backtest.series, backtest.actual
    sizes = np.abs(forecasts), np.abs(actual)
    larger = np.maximum(*sizes)
    unforeseen = larger / _UNFORESEEN > np.minimum(*sizes)
    if not unforeseen.any():
        return unforeseen
    beyond = larger > largest_plausible(backtest, largest, ordinary)[series]
    # Many actual values may be in another unit, and so seem ordinary.
    is_positive = backtest.by_series(np.minimum(forecasts, actual), "min") > 0
    limits = np.where(is_positive, _ABSURD * backtest.by_series(forecasts, "max"), np.inf)
    rescaled = actual > limits[series]
    rescaled &= (backtest.by_series(rescaled, "mean") > _RESCALED)[series]
    return (beyond | rescaled) & unforeseen


def _odd_period(backtest: Backtest, scaled: Array, known: Array) -> Array:
    """Return the few times that stand clear of all others, by their errors' mean or their size."""
    places, times = pd.factorize(backtest.placement.ends[known], sort=True)
    counts = np.bincount(places)
    usual = np.flatnonzero(counts >= np.median(counts) / 2)
    if len(usual) < _FEWEST_TIMES:
        return times[:0]
    means = (np.bincount(places, scaled[known]) / counts)[usual]
    sizes = pd.Series(np.abs(scaled[known])).groupby(places).quantile(0.8).to_numpy()[usual]
    n_series = np.median(counts[usual]) * backtest.is_first_of_its_time.mean()
    least_mean = max(_ODD_SIZE / np.sqrt(n_series), _ODD_MEAN)
    horizon = len(np.flatnonzero(np.bincount(backtest.placement.steps[known])))
    seasons = backtest.placement.seasons[known.argmax()]
    odd = np.union1d(
        _odd_times(np.abs(means - np.median(means)), least_mean, horizon, seasons),
        _odd_times(sizes, _ODD_SIZE, horizon, seasons),
    )
    return times[usual[odd]]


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


def _period_text(facts: "Facts", model: Hashable) -> str:
    every = facts.times
    places = np.flatnonzero(np.isin(moments(every), facts.norms[model].odd))
    if not len(places):
        return ""
    texts = [
        from_to(every[each[0]], every[each[-1]]) if len(each) > 1 else f"at {when(every[each[0]])}"
        for each in _periods(places)
    ]
    return f"the errors {' and '.join(texts)} are far larger than at any other time"


def _cells_text(cells: Marked) -> str:
    """Name the largest error among some rows, and count the others."""
    others = f" ({cells.count:,} such errors, in {cells.n_series:,} series)"
    return cells.text + others * (cells.count > 1)
