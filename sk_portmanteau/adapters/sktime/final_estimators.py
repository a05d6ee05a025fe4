"""The forecasters at the bottom of a composition: formulas, reductions and wrapped libraries."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ..._core.exceptions import UntestableError
from ..._core.types import Array
from ...inputs.observations import Observations, column_names, matrix
from ...models.base import AdaptedModel, FittedModel, WhiteNoise
from ...models.wrappers import Settling
from ..common import (
    UnknownModel,
    after_start_up,
    class_name,
    class_names,
    column,
    left_untested,
    same_values,
)
from ..libraries.results import adapt_results, training_values
from . import transformers
from .compositions import Branch, Select
from .transformers import DIFFERENCER, IMPUTER, Transform, check_on_values, missing

NOT_THE_SERIES = "y is not the series that the forecaster was fitted to"
#: A pipeline may have worked in float32, whose rounding differencing magnifies to this share of
#: the spread.
_TRANSFORMED_ROUNDING = 1e-3

#: A difference of two values has at most this many times their rounding error.
_ROUNDING_GROWTH = 10
#: At the usual weight of 0.1, this many demands leave 1.5% of a start.
_SETTLING_DEMANDS = 40


def steps_in_time(data: Observations) -> Array | None:
    """Return each point's step in time as sktime counts it; None if no step is skipped."""
    if getattr(data.index, "freq", None) is not None and data.index.dtype.kind == "M":
        return None  # such as business hours, which only look as if they had gaps
    return data.timeline.positions


def unbroken(data: Observations, width: int) -> Array:
    """Mark the points from ``width`` on whose last ``width`` steps skip none."""
    positions = steps_in_time(data)
    if positions is None:
        return np.ones(max(len(data.index) - width, 0), bool)
    return np.asarray(positions[width:] - positions[:-width] == width)


@dataclass(frozen=True)
class FinalEstimator:
    """A fitted forecaster that composes no others.

    Attributes
    ----------
    data
        The user's series after the ``transforms``, at all of its times.
    imputed
        Which of those values an `Imputer` made up.
    training
        The series that the forecaster remembers, or else ``data`` from its first real value.
    library
        Whether replicates are to be refitted by the forecaster's library.
    """

    forecaster: Any
    transforms: tuple[Transform, ...]
    data: Observations
    imputed: Array
    training: Observations
    library: bool

    def check_holds(self, rows: Array, values: Array) -> None:
        """Refuse ``values`` that are not the series at these rows."""
        if not len(rows) or rows.max() >= len(self.data.index):
            raise UntestableError(NOT_THE_SERIES)
        ours = self.data.values[rows]
        if ours.shape != values.shape:
            raise UntestableError(NOT_THE_SERIES)
        slack = _TRANSFORMED_ROUNDING * np.nan_to_num(values).std() if self.transforms else 0.0
        if not same_values(np.where(self.imputed[rows], values, ours), values, slack):
            raise UntestableError(NOT_THE_SERIES)


def _check_remembered(step: Transform, data: Observations) -> None:
    """Notice another level, which a `Differencer` hides from the forecaster but keeps itself."""
    kept = getattr(step.first, "_X", None)
    if kept is None or len(step.copies) > 1:
        return
    rows = data.index.get_indexer(kept.index)
    if not same_values(data.values[rows[rows >= 0]], matrix(kept, "y")[rows >= 0]):
        raise UntestableError(NOT_THE_SERIES)


def _training(branch: Branch, data: Observations, n_dropped: int) -> Observations:
    if branch.seen is None:
        if not n_dropped:
            return data
        later = data.relabelled(data.index[n_dropped:])
        return replace(later, values=data.values[n_dropped:])
    if not branch.seen.index.equals(data.index):
        data = data.relabelled(branch.seen.index)
    return replace(data, values=matrix(branch.seen, "y"), columns=column_names(branch.seen))


def reach(branch: Branch, data: Observations, *, library: bool) -> FinalEstimator:
    """Take the series down to a final estimator, and check it against what that remembers."""
    applied: list[Transform] = []
    imputed = np.zeros(data.values.shape, bool)
    for step in branch.steps:
        if isinstance(step, Select):
            if max(step.positions) >= len(data.columns):
                raise UntestableError(NOT_THE_SERIES)
            data = transformers.selected(data, step.positions)
            imputed = imputed[:, list(step.positions)]
            continue
        check_on_values(step.first, data.values[transformers.n_filled(applied) :])
        if step.kind == IMPUTER:
            imputed |= missing(step.first, data.values)
        if step.kind == DIFFERENCER and not imputed.any():
            _check_remembered(step, data)
        output = step(data)
        transformers.check_invertible(step, data, output)
        data = output
        applied.append(step)

    dropping = [s for s in applied if s.kind == DIFFERENCER and s.first.na_handling == "drop_na"]
    training = _training(branch, data, transformers.n_filled(dropping))
    final = FinalEstimator(branch.forecaster, tuple(applied), data, imputed, training, library)
    if branch.seen is not None:
        rows = data.index.get_indexer(training.index)
        if rows[0] < 0 and training.index[0] < data.index[0]:  # y lacks the beginning
            raise UntestableError(NOT_THE_SERIES)
        try:
            final.check_holds(rows[rows >= 0], training.values[rows >= 0])
        except UntestableError:
            if any(step.missed_updates(data) for step in applied):
                raise UnknownModel(
                    "its Differencer passed on wrong differences in updates"
                ) from None
            raise
    return final


def _seasonal_means(final: FinalEstimator, y: pd.Series, sp: int) -> AdaptedModel:
    """Adapt the mean of the whole series, or of each season, as the regression that it is."""
    from ..libraries.regression import LinearFit, adapt_design

    if sp > 1 and steps_in_time(final.training) is not None:
        raise UnknownModel("NaiveForecaster mixes up the seasons before a skipped period")
    known = y.notna().to_numpy()
    season = y.index.to_numpy() % sp
    means = y.groupby(season).mean().reindex(range(sp)).fillna(0).to_numpy()
    fit = LinearFit(np.eye(sp)[season][known], means, "the naive forecast (mean)")
    return adapt_design(
        fit, y.to_numpy()[known], final.training.index[known], library=final.library
    )


def naive_forecasts(
    y: pd.Series, strategy: str, sp: int, window: int, training: pd.Series
) -> pd.Series:
    """Forecast a series that has a point for every step in time; ``training`` gives a drift."""
    if strategy == "last":
        return y.shift(sp)
    if strategy == "mean":
        by_season = y.groupby(y.index % sp)
        return by_season.transform(lambda season: season.shift().rolling(window // sp).mean())
    if window:
        return y.shift() + y.shift().diff(window - 1) / (window - 1)
    known = training.dropna()
    return y.shift() + (known.iloc[-1] - known.iloc[0]) / (known.index[-1] - known.index[0])


def season_of(forecaster: Any) -> int:
    """Return the season that a naive forecast uses."""
    return 1 if forecaster.strategy == "drift" else int(forecaster.sp or 1)


def window_of(forecaster: Any) -> int:
    """Return the length of the window in steps; 0 if it is the whole series."""
    if not forecaster.window_length:
        return 0
    length = forecaster.window_length_
    if not isinstance(length, int | np.integer):
        raise UnknownModel("NaiveForecaster's window is a span of time, not a number of points")
    return int(length)


def _naive_errors(final: FinalEstimator, y: pd.Series, sp: int, window: int) -> AdaptedModel:
    strategy = final.forecaster.strategy
    # sktime looks back by the calendar, so a skipped period must keep its place.
    every_step = y.reindex(range(y.index[-1] + 1))
    errors = y - naive_forecasts(every_step, strategy, sp, window, y)[y.index]
    if strategy == "mean" and sp > 1:  # but a window that skips one mixes up the seasons
        errors.iloc[window:] = errors.iloc[window:].where(unbroken(final.training, window))
    start_up = {"last": sp, "mean": window // sp * sp, "drift": window or 1}[strategy]
    start = int(y.index.searchsorted(start_up))
    estimates_slope = strategy == "drift" and not window
    return AdaptedModel(
        WhiteNoise(errors.to_numpy()[start:, None]),
        final.training.index[start:],
        f"one-step errors of the naive forecast ({strategy}){after_start_up(start)}",
        n_params=1 + estimates_slope,
        size=_ROUNDING_GROWTH * y.abs().max(),
    )


def naive(final: FinalEstimator) -> AdaptedModel:
    """Adapt `NaiveForecaster`."""
    forecaster = final.forecaster
    y = pd.Series(final.training.values[:, 0], index=steps_in_time(final.training))
    sp = season_of(forecaster)
    window = window_of(forecaster)
    if forecaster.strategy == "mean" and not window:
        adapted = _seasonal_means(final, y, sp)
    else:
        adapted = _naive_errors(final, y, sp, window)
    return replace(adapted, sp=sp) if sp > 1 else adapted


def _rows_behind(final: FinalEstimator, forecasts: np.ndarray) -> slice:
    """Find the points that gave these forecasts: all, or with updates the first or the last."""
    n = len(forecasts) - 1
    n_given = len(final.training.index)
    y = final.training.to_pandas()
    for rows in (slice(0, n), slice(n_given - n, n_given)) if n <= n_given else ():
        if same_values(final.forecaster.clone().fit(y.iloc[rows])._f, forecasts):
            return rows
    raise UntestableError(NOT_THE_SERIES)


def _settled_errors(forecaster: Any, demand: np.ndarray) -> np.ndarray:
    """Return the errors that follow a long run of this demand's mean size at its mean interval.

    One demand sets the real start, and its trace in the errors would pass for autocorrelation.
    """
    sizes = demand[demand > 0]
    places = (np.arange(_SETTLING_DEMANDS) * len(demand) / len(sizes)).astype(int)
    run_in = np.zeros(places[-1] + 1)
    run_in[places] = sizes.mean()
    forecasts = forecaster.clone().fit(pd.Series(np.r_[run_in, demand]))._f
    return demand - forecasts[len(run_in) : -1]


def intermittent(final: FinalEstimator) -> AdaptedModel:
    """Adapt `Croston` or `TSB`, which estimate nothing and keep every one-step forecast."""
    forecasts = np.asarray(final.forecaster._f, float)
    rows = _rows_behind(final, forecasts)
    y = final.training.values[rows, 0]
    # The recursion starts from the first demand, so until then it has seen the future.
    start = int(np.argmax(y > 0)) + 1
    name = type(final.forecaster).__name__
    errors = (y - forecasts[:-1])[start:, None]
    model: FittedModel = WhiteNoise(errors)
    refitted = None
    if (y[start:] > 0).any() and not np.isnan(y).any():
        model = Settling(errors, _settled_errors(final.forecaster, y[start:])[:, None])
        refitted = "given the fading trace of the forecaster's start"
    return AdaptedModel(
        model,
        final.training.index[rows][start:],
        f"one-step errors of {name}, after the first demand",
        refitted,
        n_params=1,
        size=_ROUNDING_GROWTH * np.nanmax(np.abs(y)),
    )


def windows(table: Array, width: int) -> Array:
    """Return what a reduction sees before each row from ``width`` on: (row, variable, lag)."""
    return np.lib.stride_tricks.sliding_window_view(table[:-1], width, axis=0)


def _check_own_trend(adapted: AdaptedModel, final: FinalEstimator, times: Array, y: Array) -> None:
    """Refuse another series, which a trend forecaster shows only by not fitting it."""
    from sklearn.base import clone

    from ..libraries.regressors import same_predictions

    regressor = final.forecaster.regressor
    least_squares = regressor is None or class_name(type(regressor)) == "sklearn.LinearRegression"
    if adapted.refitted or not least_squares:
        return
    # A high degree can lose so many digits that its own residuals are not orthogonal.
    again = clone(final.forecaster).fit(final.training.to_pandas().iloc[-len(y) :])
    if not same_predictions(
        again.regressor_.predict(times), final.forecaster.regressor_.predict(times)
    ):
        raise UntestableError(NOT_THE_SERIES)


def trend(final: FinalEstimator) -> AdaptedModel:
    """Adapt `TrendForecaster` or `PolynomialTrendForecaster`."""
    from sktime.forecasting.trend._util import _get_X_numpy_int_from_pandas

    from ..libraries.regressors import adapt_regressor

    forecaster = final.forecaster
    times = _get_X_numpy_int_from_pandas(final.training.index) - forecaster._trend_origin_
    if times[0, 0] > 0:  # y lacks the beginning
        raise UntestableError(NOT_THE_SERIES)
    start = int((times < 0).sum())  # it was refitted on a window
    times = times[start:]
    y = final.training.values[start:, 0]
    index = final.training.index[start:]
    adapted = adapt_regressor(forecaster.regressor_, times, y, index, library=final.library)
    _check_own_trend(adapted, final, times, y)
    return replace(adapted, source=f"{adapted.source} on time")


def _regressors(final: FinalEstimator) -> Any:
    return final.forecaster._cur_X.loc[final.training.index]


def recursive(final: FinalEstimator) -> AdaptedModel:
    """Adapt a recursive reduction to a linear regressor."""
    from ..libraries.regressors import adapt_regressor

    forecaster = final.forecaster
    width = forecaster.window_length_
    table = final.training.values
    if forecaster._cur_X is not None:
        table = np.hstack([table, _regressors(final).to_numpy(float)])
    if np.isnan(table).any():
        raise UnknownModel("the reduction's windows have missing values")
    features = windows(table, width).reshape(len(table) - width, -1)
    index = final.training.index[width:]
    adapted = adapt_regressor(
        forecaster.estimator_, features, table[width:, 0], index, library=final.library
    )
    # It is fitted row by row, but makes no forecast from a window that skips a period.
    return left_untested(adapted, ~unbroken(final.training, width))


def y_from_x(final: FinalEstimator) -> AdaptedModel:
    """Adapt `YfromX` with a linear regressor."""
    from sktime.utils.sklearn import prep_skl_df

    from ..libraries.regressors import adapt_regressor

    if final.forecaster._cur_X is None:
        raise UnknownModel("YfromX was fitted without regressors")
    return adapt_regressor(
        final.forecaster.estimator_,
        prep_skl_df(_regressors(final), copy_df=True),
        final.training.values[:, 0],
        final.training.index,
        library=final.library,
        positions=steps_in_time(final.training),
    )


def _held_rows(final: FinalEstimator, fitted: Any) -> np.ndarray:
    """Return the rows that the library holds, updates included, and check their values."""
    values = training_values(fitted)
    assert values is not None
    rows = final.data.index.get_loc(final.training.index[0]) + np.arange(len(values))
    final.check_holds(rows, values)
    return rows


def _check_forecasts_levels(forecaster: Any, model: Any) -> None:
    if getattr(model, "simple_differencing", False) and len(model.orig_endog) > len(model.endog):
        raise UnknownModel(
            f"with simple_differencing, {type(forecaster).__name__} forecasts the differences"
        )


def _asks_by_calendar(final: FinalEstimator) -> bool:
    """Whether sktime asks for a step of the calendar, where statsmodels counts only the rows."""
    if final.training.index.dtype.kind == "M":  # without a frequency it cannot ask at all
        return False
    return not {"sktime.VAR", "sktime.VECM"} & set(class_names(final.forecaster))


def statsmodels(final: FinalEstimator) -> AdaptedModel:
    """Adapt the results that a statsmodels wrapper holds."""
    forecaster = final.forecaster
    results = forecaster._fitted_forecaster
    _check_forecasts_levels(forecaster, results.model)
    if steps_in_time(final.training) is not None and _asks_by_calendar(final):
        raise UnknownModel(
            f"after a skipped period {type(forecaster).__name__} forecasts further ahead than it "
            "was asked to; give the series a row for every period"
        )
    if column(results.model.endog).shape[1] != len(final.data.columns):
        raise UnknownModel(f"sktime invents a second variable for {type(forecaster).__name__}")
    if "statsmodels.MLEResultsWrapper" not in class_names(results):
        return adapt_results(results, library=final.library)
    if results.nobs > len(final.training.index):
        _held_rows(final, results)
    # `update` appends without estimating again.
    n_fit = min(forecaster._y_len, results.nobs)
    return adapt_results(results, library=final.library, n_fit=n_fit)


def _at_last_rows(final: FinalEstimator, fitted: Any) -> AdaptedModel:
    """Adapt a library that may have dropped the time index."""
    adapted = adapt_results(fitted, library=final.library)
    rows = _held_rows(final, fitted)
    return replace(adapted, index=final.data.index[rows[-len(adapted.index)] : rows[-1] + 1])


def pmdarima(final: FinalEstimator) -> AdaptedModel:
    """Adapt `ARIMA` or `AutoARIMA`."""
    from ..libraries.pmdarima import chosen_arima

    fitted = final.forecaster._forecaster
    _check_forecasts_levels(final.forecaster, chosen_arima(fitted).arima_res_.model)
    return _at_last_rows(final, fitted)


def statsforecast(final: FinalEstimator) -> AdaptedModel:
    """Adapt `StatsForecastAutoARIMA` or `StatsForecastAutoETS`."""
    return _at_last_rows(final, final.forecaster._fitted_forecaster)


def theta(final: FinalEstimator) -> AdaptedModel:
    """Adapt `ThetaForecaster`: simple exponential smoothing with a drift, after the season."""
    from ..libraries.theta import lag_of_level, with_drift

    forecaster = final.forecaster
    steps = []
    if forecaster.deseasonalizer_ is not None:
        steps = transformers.transforms(forecaster.deseasonalizer_, None)
    steps = [step for step in steps if getattr(step.first, "sp", None) != 1]
    if any(step.kind in (DIFFERENCER, IMPUTER) for step in steps):
        raise UnknownModel("ThetaForecaster's deseasonalizer does more than remove a season")
    adapted = statsmodels(final)
    alpha = forecaster.initial_level_  # sktime's name for the smoothing weight
    n = len(adapted.index)
    lag = np.zeros((n, 1)) if np.isclose(alpha, 0) else lag_of_level(alpha, n)
    adapted = with_drift(adapted, forecaster.trend_ * (1 + lag))
    return transformers.adjusted(adapted, steps, final.training.values)
