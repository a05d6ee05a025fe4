"""Finds the accidents of a backtest: absurd cells, and one period far outside all others.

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
#: In an odd period, a fifth of the errors are this many times as large as at any other time, and
#: so many times their series' median.
_ODD_GAP = 2
_ODD_SIZE = 5
_FEWEST_TIMES = 8


class Accidents(NamedTuple):
    """Marks on the rows of a backtest, for one model.

    ``outliers`` are single errors. Some of them have an ``absurd`` forecast or actual value, which
    no ordinary event explains. The odd ``period`` is common to the series. Together they hold
    this ``share`` of the squared error, with each series in its own unit.
    """

    outliers: Array
    absurd: Array
    period: Array
    share: float

    @classmethod
    def of(cls, backtest: Backtest, model: Hashable) -> "Accidents":
        errors, series = np.abs(backtest.errors(model)), backtest.series
        known = ~np.isnan(errors)
        if not known.any():
            return cls(known, known, known, 0.0)
        sales = Sales.of(backtest)
        medians = backtest.by_series(errors, "median")
        scaled = divided(errors, np.fmax(medians, _least_units(backtest, sales))[series])
        bound = _OUTLIER * max(np.quantile(scaled[known], 0.95, method="lower"), 1)
        outliers = scaled > bound
        values = np.fmax(np.abs(backtest.forecasts(model)), np.abs(backtest.actual))
        absurd = known & (values > _largest_plausible(backtest, sales, ~outliers)[series])
        period = _odd_period(backtest, scaled, known)
        outliers = (outliers & ~period) | absurd
        squares = np.minimum(scaled, 1e100) ** 2
        share = divided(squares[outliers | period].sum(), squares[known].sum())
        return cls(outliers, absurd, period, float(share))

    @property
    def rows(self) -> Array:
        return self.outliers | self.period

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


def absurd_forecasts_warning(
    past: Backtest, later: Backtest, model: Hashable, forecasts: Array
) -> Iterator[str]:
    """Name the largest of the ``later`` forecasts that are far beyond their series' past."""
    # The last entry is for the unknown series.
    limits = np.r_[_largest_plausible(past, Sales.of(past), np.ones(len(past.rows), bool)), np.inf]
    absurd = np.abs(forecasts) > limits[later.series]
    if absurd.any():
        worst = int(np.where(absurd, np.abs(forecasts), 0).argmax())
        yield (
            f"For {model!r}, the forecast {row_text(later, worst)} is {forecasts[worst]:.6g}, far "
            f"beyond the series' values in the backtest. Check it and any like it "
            f"({absurd.sum():,} in all); no correction fixes them."
        )


def _least_units(backtest: Backtest, sales: Sales) -> Array:
    """Return a usual sale for the sparse series, in which a sale is no accident."""
    sizes = np.abs(np.where(backtest.actual == 0, np.nan, backtest.actual))
    if not (sales.is_sparse.any() and sales.n_sales.any()):
        return np.zeros(len(backtest.keys))
    own = np.where(sales.n_sales > 1, backtest.by_series(sizes, "min"), 0)
    is_rare = 2 * sales.n_sales <= sales.n_times
    return sales.is_sparse * np.maximum(own, is_rare * np.nanmedian(sizes))


def _largest_plausible(backtest: Backtest, sales: Sales, ordinary: Array) -> Array:
    """Return the size beyond which a value is absurd in each series, by its ``ordinary`` rows."""
    largest = backtest.by_series(np.where(ordinary, np.abs(backtest.actual), np.nan), "max")
    # A series that seldom sells has not shown how much it can.
    largest = np.where(sales.is_sparse, np.nanmax(largest, initial=0), largest)
    return _ABSURD * np.where(largest > 0, largest, np.inf)


def _odd_period(backtest: Backtest, scaled: Array, known: Array) -> Array:
    """Mark the few times whose errors stand clear of all others, if they lie within two windows.

    The second window may be spoilt by the first. Times that recur are a pattern, and no accident.
    """
    times = backtest.placement.ends
    by_time = pd.Series(scaled[known]).groupby(times[known])
    counts = by_time.size()
    levels = by_time.quantile(0.8)[counts >= counts.median() / 2]
    if len(levels) < _FEWEST_TIMES:
        return np.zeros(len(times), bool)
    order = np.argsort(-levels.to_numpy(), kind="stable")
    ranked = levels.to_numpy()[order]
    spans = np.maximum.accumulate(order) - np.minimum.accumulate(order) + 1
    longest = min(2 * len(pd.unique(backtest.placement.steps[known])), len(levels) // 3)
    clear = (ranked[:-1] > np.maximum(_ODD_GAP * ranked[1:], _ODD_SIZE)) & (spans[:-1] <= longest)
    count = np.flatnonzero(clear).max(initial=-1) + 1
    return known & np.isin(times, levels.index[order[:count]])


def _period_text(backtest: Backtest, rows: Array) -> str:
    first, last = (when(each) for each in (backtest.times[rows].min(), backtest.times[rows].max()))
    times = f"at {first}" if first == last else f"from {first} to {last}"
    return f"the errors {times} are far larger than all others"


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
