"""Whether the errors' mean depends on something known beforehand, or on a remote lag.

These rows have normal laws, so they need no replicates. They join the test of the near lags last.
"""

from collections.abc import Container, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import chdtrc, ndtr, stdtr

from .._core.pvalues import simes
from .._core.types import Array
from ..inputs.timeline import read_clock
from ..models.base import complete_rows, magnitude
from ..reporting.report import CLEAR
from .predictors import Calendar, Columns, Regressors, high_forecasts, shifts

REMOTE = "remote"
REASONS = {
    "calendar": "errors follow the calendar",
    "shift": "errors shift in level",
    "forecast": "errors depend on the forecast",
    "exog": "errors depend on the regressors",
}
ADVICE = {
    "calendar": "Add calendar indicators or a seasonal term to the model.",
    "shift": "Fit on the data after the shift, or add a step at that date.",
    "forecast": "Recalibrate the forecasts by regressing the actual values on them.",
    "exog": "Add the regressors to the model.",
}
_NOTHING_TO_TEST = {
    "calendar": 'predictors="calendar" needs dates that cover two days, weeks, months or years',
    "shift": 'predictors="shift" needs more points',
    "forecast": 'predictors="forecast" needs a model, and forecasts that vary',
    "exog": 'predictors="exog" needs regressors that vary, given as exog=',
}

#: A column's own error variance counts if it is so many standard errors above the pooled one.
_BEYOND_CHANCE = 2.2
#: The lags keep at least this share of the level.
_LEAST_WEIGHT = 0.35

#: A remark needs this share of the variance. Errors with more memory than this just wander.
_WORTH_A_REMARK = 0.02
_PERSISTENT = 0.5
_MOST_LAGS = 20
_ENOUGH_POINTS = 20_000

#: The weights of the near and of the remote lags. The remote row is conservative by the excess.
_NEAR_WEIGHT = 0.9
_REMOTE_WEIGHT = 0.2
#: Remote lags run from the first to the last, or to a quarter of the series.
_FIRST_REMOTE = 11
_LAST_REMOTE = 50


@dataclass(frozen=True)
class Effect:
    """What a predictor says of the errors, and the share of their variance that it explains.

    ``text`` names the strongest finding, and ``memory`` is the first autocorrelation of what that
    leaves. For the remote lags, ``correlation`` is that of the strongest ``lag``.
    """

    predictor: str
    pvalue: float
    share: float
    text: str = ""
    lag: int = 0
    correlation: float = 0.0
    memory: float = 0.0


def untested_warnings(named: Sequence[str], tested: Container[str]) -> tuple[str, ...]:
    """Say what each predictor that was named, and could not be tested, would need."""
    absent = (name for name in named if name not in tested)
    return tuple(f"{_NOTHING_TO_TEST[name]}, so it was not tested." for name in absent)


def joined(lags_pvalue: float, predictors_pvalue: float) -> float:
    """Join two independent p-values by a weighted Bonferroni rule.

    The predictors get half of the level. The lags' weight is the predictors' p-value, which is a
    half on average, and near one where a fit has left the predictors nothing to find.
    """
    return min(2 * predictors_pvalue, lags_pvalue / max(predictors_pvalue, _LEAST_WEIGHT), 1.0)


def with_remote(near_pvalue: float, remote_pvalue: float) -> float:
    """Join the near and the remote lags by a weighted Šidák rule."""
    near, remote = (
        (1 - near_pvalue) ** (1 / _NEAR_WEIGHT),
        (1 - remote_pvalue) ** (1 / _REMOTE_WEIGHT),
    )
    return min(1 - near, max(1 - remote, remote_pvalue))


def columns_of(
    predictors: Sequence[str], index: pd.Index, forecasts: Array | None = None, exog: Any = None
) -> Iterator[Columns]:
    """Yield the effects of the named predictors, as far as the data have them."""
    if "calendar" in predictors:
        times = read_clock(index).times
        yield from Calendar.of(times).columns(times)
    if "shift" in predictors:
        yield shifts(index)
    if "forecast" in predictors and forecasts is not None:
        labels = ["where the forecast is high"] * forecasts.shape[1]
        yield Columns("forecast", "the forecast", labels, high_forecasts(forecasts.T))
    if "exog" in predictors and exog is not None:
        yield Regressors.of(exog).columns(exog)


def effects_of(residuals: Array, columns: Sequence[Columns], n_lags: int) -> list[Effect]:
    """Test each predictor. Errors may correlate over ``n_lags`` lags without being taken for it."""
    observed = complete_rows(residuals)
    errors = residuals[observed] / magnitude(residuals)
    found: dict[str, list[Effect]] = {}
    for effect in columns:
        values = np.asarray(effect.values[:, observed], float)
        for variable in errors.T:
            if tested := _tested(effect._replace(values=values), variable, n_lags):
                found.setdefault(effect.predictor, []).append(tested)
    effects = []
    for each in found.values():
        strongest = min(each, key=lambda effect: effect.pvalue)
        pvalue = simes(effect.pvalue for effect in each)
        effects.append(replace(strongest, pvalue=pvalue))
    return effects


def _tested(effect: Columns, errors: Array, n_lags: int) -> Effect | None:
    """Regress the errors on each column alone, with White's standard errors."""
    n = len(errors)
    values, labels = _varying(effect)
    if not len(values):
        return None
    if effect.predictor != "forecast":  # its mean would hold later errors
        values = values - values.mean(axis=1, keepdims=True)
        errors = errors - errors.mean()
    weights = values**2
    norms = weights.sum(axis=1)
    slopes = values @ errors / norms
    left = errors - slopes[:, None] * values
    pooled = (left**2).sum(axis=1) / (n - 2)
    # A few points that happen to be calm, as sparse errors often are, prove no small variance.
    n_points = norms**2 / (weights**2).sum(axis=1)
    own = (weights * left**2).sum(axis=1) / norms
    own *= n_points / np.maximum(n_points - 1, 1)
    own = np.where(own > pooled * (1 + _BEYOND_CHANCE * np.sqrt(2 / n_points)), own, pooled)
    if effect.predictor == "exog":
        # A slope can follow a few far points. The errors themselves still show their variance.
        ends = (values == values.min(axis=1, keepdims=True)) | (
            values == values.max(axis=1, keepdims=True)
        )
        own = np.where(ends.all(axis=1), own, weights @ errors**2 / norms)
    variances = np.maximum(own, pooled) / norms * _inflation(values, left, n_lags)
    scores = slopes / np.sqrt(np.maximum(variances, 1e-300))
    pvalue = simes(2 * stdtr(n - 2, -np.abs(scores)))
    shares = slopes**2 * norms / (errors @ errors) - 1 / n
    best = int(np.abs(scores).argmax())
    share = shares[best]
    text = f"{'higher' if scores[best] > 0 else 'lower'} {labels[best]}"
    if effect.predictor == "calendar" and (k := len(values)) > 2:  # a pattern over all categories
        # The two tests overlap so much that their weights may sum to more than one.
        pvalue = min(pvalue / 0.9, float(chdtrc(k - 1, (scores**2).sum() * (k - 1) / k)) / 0.4, 1.0)
        if (whole := shares.sum() * (k - 1) / k) > 1.5 * share:
            share, text = whole, f"{text}, and vary with {effect.name}"
    memory = left[best, 1:] @ left[best, :-1] / max(left[best] @ left[best], 1e-300)
    return Effect(effect.predictor, pvalue, float(np.clip(share, 0, 1)), text, memory=float(memory))


def _varying(effect: Columns) -> tuple[Array, list[str]]:
    """Fill the missing values with their column's mean, and drop the constant columns."""
    values = effect.values
    known = ~np.isnan(values)
    if not known.all():
        means = np.where(known, values, 0).sum(axis=1) / np.maximum(known.sum(axis=1), 1)
        values = np.where(known, values, means[:, None])
    sizes = np.abs(values).max(axis=1)
    kept = np.flatnonzero(np.ptp(values, axis=1) > 1e-12 * sizes)
    return values[kept] / sizes[kept, None], [effect.labels[i] for i in kept]


def _inflation(values: Array, errors: Array, n_lags: int) -> Array:
    """Return the factor by which autocorrelation raises the variance of each sum of products."""
    factors, largest = np.ones((2, len(values)))
    norms = np.maximum(np.vecdot(values, values) * np.vecdot(errors, errors), 1e-300)
    for lag in range(1, min(n_lags, values.shape[1] - 1) + 1):
        both = np.vecdot(values[:, lag:], values[:, :-lag]) * np.vecdot(
            errors[:, lag:], errors[:, :-lag]
        )
        factors += 2 * both / norms
        largest = np.maximum(largest, factors)  # the far terms are noisy, and biased downwards
    return largest


@dataclass(frozen=True, eq=False)
class _ByValue:
    """Lets equal labels, as a panel's series mostly have, share an entry in a cache."""

    index: pd.Index

    def __hash__(self) -> int:
        return len(self.index)

    def __eq__(self, other: Any) -> bool:
        return self.index.dtype == other.index.dtype and self.index.equals(other.index)


@lru_cache(1)
def _unasked_columns(labels: _ByValue) -> list[Columns]:
    return list(columns_of(("calendar", "shift"), labels.index[-_ENOUGH_POINTS:]))


def clear_effects(residuals: Array, index: pd.Index, among: int = 1) -> list[Effect]:
    """Return the calendar effect or shift that chance cannot explain, for the worst of so many.

    Unlike the test, this allows for any autocorrelation, which would pass for either.
    """
    residuals, columns = residuals[-_ENOUGH_POINTS:], _unasked_columns(_ByValue(index))
    level = CLEAR / among
    clear = []
    for effect in effects_of(residuals, columns, 0):
        if effect.pvalue < level and effect.share >= _WORTH_A_REMARK:
            own = [each for each in columns if each.predictor == effect.predictor]
            clear += effects_of(residuals, own, min(len(index) // 5, _MOST_LAGS))
    return [effect for effect in clear if effect.pvalue < level and effect.memory < _PERSISTENT]


def remote_lags(series: Array, after: int) -> list[Effect | None]:
    """Test the largest standardized autocorrelation past the lags that other rows have.

    ``series`` has a row for each; they have their gaps in the same places.
    """
    observed = ~np.isnan(series[0])
    n = int(observed.sum())
    first, last = max(after + 1, _FIRST_REMOTE), min(_LAST_REMOTE, n // 4)
    if last < first:
        return [None] * len(series)
    errors = series / magnitude(series.T)[:, None]
    errors = np.where(observed, errors - errors.compress(observed, 1).mean(1, keepdims=True), 0.0)
    length = errors.shape[1]
    padded = np.zeros((3, len(errors), length + last))
    padded[0, :, :length] = errors
    padded[1, :, :length] = errors**2
    padded[2, :, :length] = observed
    later = np.lib.stride_tricks.sliding_window_view(padded, length, axis=2)[:, :, first:]
    sums, squares, pairs = np.vecdot(later, padded[:, :, None, :length])
    # The larger of the variances under random signs and under a random order.
    variances = np.vecdot(errors, errors) / n
    scores = sums / np.sqrt(
        np.maximum(np.maximum(squares, pairs * variances[:, None] ** 2), 1e-300)
    )
    best = np.abs(scores).argmax(axis=1)
    pvalues = np.minimum(2 * scores.shape[1] * ndtr(-np.abs(scores).max(axis=1)), 1.0)
    correlations = sums[np.arange(len(sums)), best] / (n * variances)
    return [
        Effect(REMOTE, pvalue, max(correlation**2 - 1 / n, 0.0), "", first + place, correlation)
        for pvalue, correlation, place in zip(
            pvalues.tolist(), correlations.tolist(), best.tolist(), strict=True
        )
    ]
