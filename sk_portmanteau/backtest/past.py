"""What a model's backtest says of each series, for the forecasts within it and those that follow.

Training and prediction take their units, predictors and bounds from the same methods.
"""

from collections.abc import Hashable
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from .._core.types import Array
from .accidents import Accidents
from .features import FEWEST_RECENT, INTERCEPT, REACH, History, Targets
from .sparse import Sales
from .table import Backtest
from .windows import divided

#: A series has died if its last run of zeros had less than this chance.
_DEAD = 0.01
#: A model's zeros are right if the values there are below this share of their series' mean.
_RIGHT_ZEROS = 0.1


class Forecasts(NamedTuple):
    """Past or later forecasts, and the ``sizes`` that their errors are expected to have.

    Each knew the errors up to the grid point ``known_until``.
    """

    targets: Targets
    known_until: Array
    values: Array
    sizes: Array


class Zeros(NamedTuple):
    """What a sample of the panel says of one model's zeros and sparse series.

    ``usual_square`` is that of their ordinary sales. The ``error_per_unit`` of such a series is far
    below one where its zeros can be foreseen, as those of the night can. ``are_right`` says that
    the actual values are near zero where the model forecasts zero.
    """

    usual_square: float = 0.0
    error_per_unit: float = 0.0
    are_right: bool = False

    @classmethod
    def of(cls, sample: Backtest, model: Hashable) -> "Zeros":
        past = Past(sample, model, (), cls())
        past.zeros = cls(past.sales.usual_square)
        rows, actual = past.is_ordinary, np.abs(sample.actual)
        units = past.sparse_units(sample.series[rows], sample.actual[rows])
        scaled = divided(past.errors[rows], units)[units > 0]
        shares = divided(actual, sample.by_series(actual[rows], "mean", rows)[sample.series])
        at_zeros = shares[rows & (past.forecasts == 0) & (past.sales.n_sales[sample.series] > 0)]
        return past.zeros._replace(
            error_per_unit=float(np.sqrt(np.mean(scaled**2))) if len(scaled) else 0.0,
            are_right=bool(len(at_zeros) and at_zeros.mean() < _RIGHT_ZEROS),
        )


class Past:
    """One model's backtest of some series, without its accidents."""

    def __init__(
        self, backtest: Backtest, model: Hashable, seasons: tuple[int, ...], zeros: Zeros
    ) -> None:
        self.backtest = backtest
        self.model = model
        self.seasons = seasons
        self.zeros = zeros
        self.forecasts = backtest.forecasts(model)
        self.errors = backtest.errors(model)
        self.accidents = backtest.once(Accidents.of, model)
        self.is_known = ~np.isnan(self.errors)
        self.is_ordinary = self.is_known & ~self.accidents.rows
        self.sales = Sales.of(backtest, ~self.accidents.rows)
        self.n_recent = max(backtest.facts.n_steps[model], FEWEST_RECENT)

    # The sizes of errors

    def _by_series(self, values: Array, statistic: str) -> Array:
        return self.backtest.by_series(values[self.is_ordinary], statistic, self.is_ordinary)

    def _mean_sizes(self, errors: Array) -> Array:
        """Return each series' mean size. The largest counts as the second, lest a spike set it."""
        series, sizes = self.backtest.series[self.is_ordinary], np.abs(errors[self.is_ordinary])
        by_series = partial(self.backtest.by_series, rows=self.is_ordinary)
        largest = np.flatnonzero(sizes == by_series(sizes, "max")[series])
        largest = largest[np.diff(series[largest], prepend=-1) > 0]
        sizes[largest] = 0
        sizes[largest] = by_series(sizes, "max")[series[largest]]
        return np.nan_to_num(by_series(sizes, "mean"))

    def _sparse_sizes(self, series: Array, left_out: Array) -> Array:
        if not self.sales.is_sparse.any():
            return np.full(len(series), np.nan)
        return self.sparse_units(series, left_out) * self.zeros.error_per_unit

    def sparse_units(self, series: Array, left_out: Array) -> Array:
        """An item that has stopped selling may still have large forecasts."""
        units = self.sales.units(series, left_out, self.zeros.usual_square)
        return np.maximum(units, self._mean_forecasts[series])

    @cached_property
    def _mean_forecasts(self) -> Array:
        return self._mean_sizes(self.forecasts)

    @cached_property
    def sizes(self) -> Array:
        """Each series' size. A sparse one's only sale is left out, lest a spike set it."""
        sales = self.sales
        only_sale = np.sqrt(sales.squares) * (sales.n_sales == 1)
        sparse = self._sparse_sizes(np.arange(len(only_sale)), only_sale)
        return np.where(sales.is_sparse, sparse, self._mean_sizes(self.errors))

    @cached_property
    def volumes(self) -> Array:
        """The sizes, but a positive series whose errors exceed its own level is merely broken."""
        level = np.minimum(self._mean_forecasts, self._mean_sizes(self.backtest.actual))
        return np.where(self.is_positive, np.minimum(self.sizes, level), self.sizes)

    @cached_property
    def _relative_sizes(self) -> Array:
        return self._mean_sizes(divided(self.errors, self.forecasts))

    @cached_property
    def _least_actual(self) -> Array:
        return self._by_series(self.backtest.actual, "min")

    @cached_property
    def is_positive(self) -> Array:
        return (self._least_actual > 0) & (self._by_series(self.forecasts, "min") > 0)

    def units(self, rows: Forecasts, *, by_factor: bool) -> Array:
        """Return the sizes, which ``by_factor`` follow the forecasts of a positive series."""
        if not by_factor:
            return rows.sizes
        series = rows.targets.series
        relative = self._relative_sizes[series] * np.maximum(rows.values, 0)
        return np.where(self.is_positive[series], relative, rows.sizes)

    # The forecasts

    def at(self, rows: Array) -> Forecasts:
        """Return the forecasts in some rows of the backtest."""
        placed, series = self.backtest.placement, self.backtest.series[rows]
        targets = Targets(series, placed.origins[rows], placed.steps[rows])
        sizes = self._sparse_sizes(series, self.backtest.actual[rows] * self.is_ordinary[rows])
        sizes = np.where(sizes > 0, sizes, self.sizes[series])
        return Forecasts(targets, targets.cutoffs, self.forecasts[rows], sizes)

    def following(self, series: Array, steps: Array, values: Array) -> Forecasts:
        """Return forecasts that were made at their series' last time."""
        known, placed = np.flatnonzero(self.is_known), self.backtest.placement
        past = Targets(self.backtest.series[known], placed.origins[known], placed.steps[known])
        times = 1.0 * (past.cutoffs + past.steps)
        ends = self.backtest.by_series(times, "max", known)[series].astype(np.int64)
        # Where windows have gaps between them, skip the latest steps, as training did.
        every = History.of(past, times, times, 0, ())
        start, stop = every.known_span(past.series, past.cutoffs)
        waits = np.where(stop > start, past.cutoffs - every.actual[stop - 1], np.nan)
        waits = np.nan_to_num(self.backtest.by_series(waits, "median", known)).astype(np.int64)
        targets = Targets(series, ends, steps)
        return Forecasts(targets, ends - waits[series], values, self.sizes[series])

    # What they knew

    def history(self, rows: Array, explained: Array, *, by_factor: bool) -> History:
        """Return the errors and values of some rows, less what the effects have ``explained``."""
        earlier = self.at(rows)
        series = earlier.targets.series
        units = self.units(earlier._replace(sizes=self.sizes[series]), by_factor=by_factor)
        reach = REACH * self.sales.reach[series]
        errors = np.clip(divided(self.errors[rows] - explained, units), -reach, reach)
        actual = self.backtest.actual[rows] - explained
        return History.of(earlier.targets, errors, actual, self.n_recent, self.seasons)

    @cached_property
    def _plain_rows(self) -> Array:
        """These keep the outliers, since the first zeros of an item that has died are such."""
        return np.flatnonzero(self.is_known & ~self.accidents.period & ~self.accidents.absurd)

    @cached_property
    def plain_history(self) -> History:
        return self.history(self._plain_rows, np.zeros(len(self._plain_rows)), by_factor=False)

    def knew_an_error(self, rows: Array) -> Array:
        """Mark which of some rows of the backtest have a history to be corrected from."""
        return (
            self.backtest.placement.origins[rows] >= self._first_times[self.backtest.series[rows]]
        )

    @cached_property
    def _first_times(self) -> Array:
        placed, rows = self.backtest.placement, self._plain_rows
        return self.backtest.by_series((placed.origins + placed.steps)[rows], "min", rows)

    @cached_property
    def has_ordinary_rows(self) -> Array:
        return np.logical_or.reduceat(self.is_ordinary, self.backtest.edges[:-1])

    def ordinary_rows(self, series: Array) -> Array:
        """Return the rows of some series that have an error, and no accident."""
        wanted = np.bincount(series, minlength=len(self.sizes)) > 0
        return np.flatnonzero(self.is_ordinary & wanted[self.backtest.series])

    def predictors(
        self, history: History, rows: Forecasts, units: Array, mean_log_step: float
    ) -> tuple[Array, Array]:
        """Return the predictors' codes, and their values by (row, column), in the rows' units.

        Each comes twice: alone, and times the step's logarithm, so that it may fade or grow.
        """
        series = rows.targets.series
        span = history.known_span(series, rows.known_until)
        rescaling = divided(self.sizes[series], rows.sizes)
        reach = 2 * REACH * self.sales.reach[series]
        of_errors = history.of_cutoffs(span) | history.of_seasons(rows.targets)
        found = [
            (code, column if code == INTERCEPT else column * rescaling)
            for code, columns in of_errors.items()
            for column in columns
        ]
        found += [
            (code, np.clip(divided(column, units), -reach, reach))
            for code, columns in history.of_values(rows.targets, span, rows.values).items()
            for column in columns
        ]
        codes, columns = zip(*found, strict=True)
        values = np.column_stack(columns)
        log_steps = np.log(rows.targets.steps) - mean_log_step
        return np.array(codes * 2), np.hstack([values, values * log_steps[:, None]])

    def bounds(self, rows: Forecasts) -> tuple[Array, Array]:
        """Return how low and how high a correction may take each forecast.

        A series that was never negative is not taken below half of its least value, unless the
        forecast is lower already. One that has stopped selling is not raised. Neither is a forecast
        of zero, if its series never sold or the model's zeros have been right, as at night.
        """
        least = self._least_actual[rows.targets.series]
        low = np.where(least >= 0, np.minimum(rows.values, least / 2), -np.inf)
        stays = self._has_died(rows) | ((rows.values == 0) & self.zeros.are_right)
        return low, np.where(stays, rows.values, np.inf)

    def _has_died(self, rows: Forecasts) -> Array:
        if not self.backtest.once(_has_zeros):
            return np.zeros(len(rows.values), bool)
        start, stop = self.plain_history.known_span(rows.targets.series, rows.known_until)
        sold, longest_gaps = self._sales_so_far
        last_sale = np.maximum(np.searchsorted(sold, sold[stop]), start)
        rate = (sold[stop] - sold[start]) / (last_sale - start + 1)
        zeros = stop - last_sale
        # Nights and weekends are no death, so the run must be far longer than any between sales.
        longest = longest_gaps[sold[stop]]
        has_stopped = ((1 - rate) ** zeros < _DEAD) & (zeros >= 2 * longest)
        return np.where(rate > 0, has_stopped, (rows.values <= 0) & (zeros >= FEWEST_RECENT))

    @cached_property
    def _sales_so_far(self) -> tuple[Array, Array]:
        """The number of sales before each entry of the history, and by it the longest gap yet."""
        history = self.plain_history
        sales = np.flatnonzero(history.actual)
        series = history.keys[sales] // max(len(history.times), 1)
        gaps = pd.Series(sales).groupby(series).diff().fillna(1).groupby(series).cummax()
        return np.r_[0, np.cumsum(history.actual != 0)], np.r_[0, gaps]


def _has_zeros(backtest: Backtest) -> bool:
    return bool((backtest.actual == 0).any())
