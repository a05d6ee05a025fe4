"""Prediction intervals from the left-out errors of all series, each divided by its expected size.

That size is the series' mean error in its other windows, times a factor for the step and for how
high the forecast is. A size from a few windows is noisy, and the pooled errors carry that noise.
"""

from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtr

from .._core.checks import between
from .._core.exceptions import UntestableError
from .._core.types import Array
from .accidents import Accidents, usual_sales
from .folds import Folds
from .results import Gain
from .sparse import Sales
from .table import Backtest, Role
from .windows import divided

#: The pooled errors are kept as their quantiles at these probabilities.
_PROBABILITIES = ndtr(np.linspace(-4.5, 4.5, 361))
#: In a series' size, each fold counts for this share of the one that is a fold nearer.
_DECAY = 0.85
#: No size falls below this share of its series' mean error in all windows.
_LEAST_SIZE = 0.02
#: The size stops falling with the forecast at this share of the series' usual one.
_LEAST_FORECAST = 0.1
#: The exponents of `_columns` that hold until the errors show others.
_PRIOR = np.array([0, 0, 0, 0.5, 0])
_PRIOR_ROWS = 3
_OVERFIT = 3
_LARGEST_RATIO = 10
_ITERATIONS = 8
_DAMPING = 0.7
_BY_SERIES = ("sizes", "levels", "never_negative", "is_count")


class Bound(NamedTuple):
    """A quantile of the forecast's distribution. One that ``is_end`` of an interval holds it."""

    probability: float
    is_end: bool = True


def bounds_at(level: Any) -> dict[str, Bound]:
    """Return the ends of the intervals at levels in percent, by the ending of their columns."""
    if level is None:
        return {}
    given = list(level) if isinstance(level, Iterable) and not isinstance(level, str) else [level]
    levels = sorted({between("level", each, 0, 100) for each in given})
    if levels and levels[0] < 1:
        raise ValueError(f"level is in percent, as in level=[80, 95]; got {levels[0]:g}")
    lower = {f"-lo-{each:g}": Bound(0.5 - each / 200) for each in reversed(levels)}
    return lower | {f"-hi-{each:g}": Bound(0.5 + each / 200) for each in levels}


def errors_needed(probability: float) -> int:
    """Return the fewest errors of which one is expected beyond a quantile."""
    return int(np.ceil(1 / max(min(probability, 1 - probability), 1e-12) - 1 - 1e-6))


@dataclass(frozen=True)
class Intervals:
    """What turns one model's forecasts, or their combination, into quantiles.

    Attributes
    ----------
    sizes, levels
        Each series' mean absolute error and forecast; NaN for a series that has none.
    never_negative, is_count
        What each series' actual values have been.
    exponents, quantiles, n_errors
        Those of the size's factors; the pooled errors' quantiles, and their number.
    own_factors
        By level, what makes a corrected model's own intervals cover as they should.
    """

    sizes: Array
    levels: Array
    never_negative: Array
    is_count: Array
    exponents: Array
    quantiles: Array
    n_errors: int
    own_factors: dict[float, float]

    @classmethod
    def fit(cls, backtest: Backtest, model: Hashable, left_out: Array) -> "Intervals":
        """Pool the errors of a sample's ``left_out`` forecasts."""
        left_out, errors, known, sizes, levels = _sized_errors(backtest, model, left_out)
        folds, (never_negative, is_count) = backtest.once(Folds.of), backtest.once(_kinds_of_values)
        # A dead series, whose errors add up to no sale, says nothing of those that sell.
        is_alive = 2 * folds.sums(np.abs(errors), known).sum(axis=1) > _usual_sales(backtest, model)
        rows = np.flatnonzero(known & is_alive[backtest.series])
        rows = rows[sizes[backtest.series[rows], folds.numbers[rows]] > 0]
        series, fold = backtest.series[rows], folds.numbers[rows]
        size, level = sizes[series, fold], levels[series, fold]
        steps = backtest.placement.steps[rows]
        columns = _columns(steps, left_out[rows], size, level, never_negative[series])
        exponents = _exponents(columns, np.abs(errors[rows]) / size)
        scaled = errors[rows] / (size * np.exp(columns @ exponents))
        pooled = _pooled(scaled, fold, steps) if len(rows) else np.zeros(1)
        return cls(
            sizes[:, -1],
            levels[:, -1],
            never_negative,
            is_count,
            exponents,
            np.quantile(pooled, _PROBABILITIES, method="hazen"),
            # Series that were never missed have errors too.
            len(rows) if is_alive.any() else int(known.sum()),
            {},
        )

    @staticmethod
    def by_series(group: Backtest, model: Hashable, left_out: Array) -> dict[str, Array]:
        """Return the attributes that have an entry for each series, for any of the panel's."""
        *_, sizes, levels = _sized_errors(group, model, left_out)
        values = sizes[:, -1], levels[:, -1], *group.once(_kinds_of_values)
        return dict(zip(_BY_SERIES, values, strict=True))

    def check_size(self, bounds: Iterable[Bound], whose: str) -> None:
        """Refuse a level that the backtest is too small for."""
        for probability, is_end in sorted(bounds, key=lambda each: -abs(each.probability - 0.5)):
            if self.n_errors < (needed := errors_needed(probability)):
                level = f"the quantile {probability:g}"
                if is_end:
                    level = f"intervals at {abs(200 * probability - 100):g}%"
                raise UntestableError(
                    f"the backtest is too small for {level}: that needs at least {needed:,} "
                    f"left-out errors of {whose}, and it has {self.n_errors:,}. Add windows or "
                    "series, or ask for a lower level"
                )

    def apply(
        self, series: Array, steps: Array, forecasts: Array, bound: Bound, widening: Any = 1.0
    ) -> Array:
        """Return one quantile for each forecast; NaN where its step is 0."""
        size, never_negative = self.sizes[series], self.never_negative[series]
        columns = _columns(
            np.maximum(steps, 1), forecasts, size, self.levels[series], never_negative
        )
        size = np.where(steps > 0, size * np.exp(columns @ self.exponents) * widening, np.nan)
        # The next error may lie beyond all of these, so few errors need a quantile further out.
        n = max(self.n_errors, 1)
        place = (bound.probability * (n + 1) - 0.5) / n
        values = forecasts + size * np.interp(place, _PROBABILITIES, self.quantiles)
        values = np.where(self.is_count[series], np.round(values) + 0.0, values)
        values = self._floored(series, forecasts, values)
        if not bound.is_end:
            return values
        return (np.maximum if bound.probability > 0.5 else np.minimum)(values, forecasts)

    # A corrected model's own intervals

    def with_own_factors(
        self, backtest: Backtest, model: Hashable, left_out: Array, gain: Gain
    ) -> "Intervals":
        """Find how far the bounds in the backtest should have been from the corrected forecasts."""
        accidents, own = backtest.once(Accidents.of, model), backtest.models[model]
        by_level: dict[float, list[Array]] = {}
        for (upper, text), column in own.bounds.items():
            side = 1 if upper else -1
            gaps = side * (backtest.rows[column].to_numpy() - backtest.forecasts(model))
            gaps *= _shrinkage(gain, backtest.placement.steps)
            errors = side * (backtest.actual - left_out)
            kept = (gaps > 0) & np.isfinite(gaps + errors) & ~(accidents.absurd | accidents.period)
            by_level.setdefault(float(text), []).append(errors[kept] / gaps[kept])
        factors = {}
        for level, parts in by_level.items():
            ratios, probability = np.concatenate(parts), 0.5 + level / 200
            # Near the median, a quantile may lie on either side of its forecast.
            if 50 <= level < 100 and len(ratios) >= len(parts) * errors_needed(probability):
                factors[level] = max(float(np.quantile(ratios, probability, method="weibull")), 0)
        return replace(self, own_factors=dict(sorted(factors.items())))

    def resized(
        self,
        gain: Gain,
        series: Array,
        steps: Array,
        after: Array,
        gaps: Array,
        roles: Sequence[Role],
    ) -> Array:
        """Return bounds about the forecasts ``after`` correction, from their ``gaps`` before it.

        Both are by (bound, row), and the ``roles`` give each one's side and level. If the backtest
        had no bounds, it cannot tell what they allowed for, so the pooled errors take their place.
        """
        resized = gaps * _shrinkage(gain, steps)
        for row, role in zip(resized, roles, strict=True):
            bound = Bound(probability_of(role), is_end=role.level >= 50)
            if self.own_factors:
                known = list(self.own_factors), list(self.own_factors.values())
                row *= max(np.interp(np.nan_to_num(role.level, nan=known[0][-1]), *known), 1e-9)
            elif role.level < 100 and self.n_errors >= errors_needed(bound.probability):
                pooled = self.apply(series, steps, after, bound) - after
                row[:] = np.where(np.isfinite(row + pooled), pooled, row)
        # Each level has its own factor, so the bounds are put back in the order that they had.
        order = gaps.argsort(axis=0, kind="stable")
        np.put_along_axis(resized, order, np.sort(resized, axis=0), axis=0)
        return self._floored(series, after, after + resized)

    def _floored(self, series: Array, forecasts: Array, bounds: Array) -> Array:
        """A series that was never negative gets no negative bound, unless its forecast is."""
        floors = np.where(self.never_negative[series], np.minimum(forecasts, 0), -np.inf)
        return np.maximum(bounds, floors)


def probability_of(role: Role) -> float:
    """Return which quantile a bound is; NaN if its level is unstated."""
    return 0.5 + (role.level if role.upper else -role.level) / 200


def _shrinkage(gain: Gain, steps: Array) -> Array:
    """Return the size of the left-out errors at each step, over that before the correction."""
    ratios = np.where(gain.before > 0, divided(gain.after, gain.before), 1)
    ratios = np.maximum(ratios, 1e-18)  # an infinite bound stays one
    return np.interp(steps, gain.steps, np.sqrt(ratios) if gain.loss == "squared" else ratios)


def _kinds_of_values(backtest: Backtest) -> tuple[Array, Array]:
    """Mark the series that were never negative, and those of sparse counts."""
    actual, n_series = np.nan_to_num(backtest.actual), len(backtest.keys)
    negative, fractional = (
        np.bincount(backtest.series, each, n_series) > 0 for each in (actual < 0, actual % 1 != 0)
    )
    return ~negative, ~negative & ~fractional & backtest.once(Sales.of).is_sparse


def _usual_sales(backtest: Backtest, model: Hashable) -> Array:
    return backtest.once(usual_sales, backtest.facts.norms[model].sale)


def _sized_errors(backtest: Backtest, model: Hashable, left_out: Array) -> tuple[Array, ...]:
    """Return the forecasts, their errors, marks on those to pool, and their sizes and levels.

    The ``model``'s absurd values and odd periods are left out. Its other outliers are pooled, but
    set no size. Its own forecasts serve for a series that has no others.
    """
    accidents = backtest.once(Accidents.of, model)
    has_none = np.isnan(backtest.by_series(left_out + backtest.actual, "max"))
    left_out = np.where(has_none[backtest.series], backtest.forecasts(model), left_out)
    errors = backtest.actual - left_out
    known = ~np.isnan(errors) & (backtest.placement.steps > 0)
    known &= ~(accidents.absurd | accidents.period)
    sizes = _by_other_folds(backtest, model, errors, left_out, known & ~accidents.outliers)
    return left_out, errors, known, *sizes


def _by_other_folds(
    backtest: Backtest, model: Hashable, errors: Array, forecasts: Array, rows: Array
) -> tuple[Array, Array]:
    """Return the mean absolute error and forecast that each fold may know, by (series, fold).

    One more fold follows for the future, which knows them all.
    """
    folds = backtest.once(Folds.of)
    counts, sizes, levels = (folds.sums(np.abs(each), rows) for each in (1.0, errors, forecasts))
    known = np.vstack([folds.apart(counts.any(axis=0)), np.ones(folds.n_folds)])
    places = np.arange(folds.n_folds + 1)
    nearness = (known * _DECAY ** np.abs(places[:, None] - places[:-1])).T
    n = counts @ nearness
    n[n == 0] = np.nan
    in_all = np.maximum(counts.sum(axis=1, keepdims=True), 1)
    # A sparse series may just not have sold yet, so it is given one more sale.
    least = (_LEAST_SIZE * sizes.sum(axis=1) + _usual_sales(backtest, model))[:, None] / in_all
    return sizes @ nearness / n + least, levels @ nearness / n + least


def _columns(
    steps: Array, forecasts: Array, sizes: Array, levels: Array, has_level: Array
) -> Array:
    """Return the logarithms of a size's factors, by (row, factor).

    The last one pulls a series' error, as a share of its level, towards that of the others.
    """
    has_level = has_level & (sizes > 0)
    heights = divided(np.maximum(forecasts, 0), levels) + _LEAST_FORECAST
    ratios = np.where(has_level, [heights, divided(levels, sizes)], 1)
    return np.column_stack([np.ones(len(steps)), has_level, np.log(steps), *np.log(ratios)])


def _exponents(columns: Array, ratios: Array) -> Array:
    """Fit a gamma regression with a log link, in which no outlier counts for much."""
    centres = columns.sum(axis=0) / max(len(columns), 1) * (np.arange(len(_PRIOR)) > 0)
    centred = columns - centres
    inverse = np.linalg.inv(centred.T @ centred + _PRIOR_ROWS * np.eye(len(_PRIOR)))
    exponents = _PRIOR.copy()
    for _ in range(_ITERATIONS):
        residuals = np.minimum(ratios * np.exp(-centred @ exponents), _LARGEST_RATIO) - 1
        exponents += _DAMPING * inverse @ (residuals @ centred - _PRIOR_ROWS * (exponents - _PRIOR))
    exponents[0] -= centres @ exponents
    return exponents


def _pooled(scaled: Array, folds: Array, steps: Array) -> Array:
    """Return the errors twice: as they were, and with the other sign for their shared shocks.

    A few windows hold few such shocks, so these are enlarged as Student's t is. They are shared
    within a fold and step; where that has one error, as in a single series, within the fold.
    """
    clipped, shared = np.clip(scaled, -_LARGEST_RATIO, _LARGEST_RATIO), np.zeros(len(scaled))
    for keys in (folds * (steps.max() + 1) + steps, folds):
        _, cells, counts = np.unique(keys, return_inverse=True, return_counts=True)
        if len(scaled) >= 2 * len(counts):
            means = (np.bincount(cells, clipped) / counts)[cells]
            noise = ((clipped - means) ** 2).sum() / (len(scaled) - len(counts)) * len(counts)
            shared = means * max(1 - float(divided(noise, means @ means)), 0)
            break
    larger = shared * (1 + 1 / max(len(counts) - 1, 1))
    # The exponents were fitted to these errors, which matters where they are few.
    return (np.r_[larger, -larger] + np.tile(scaled - shared, 2)) * (1 + _OVERFIT / len(scaled))
