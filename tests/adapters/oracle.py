"""The slow, obvious way to get a forecaster's one-step errors. It uses nothing of the package.

For each point, a new copy of the forecaster is fitted to the points before it and asked for one
forecast, through sktime's own `fit` and `predict`. To hold the parameters fixed, every call that
would estimate something gets back what the same call estimated on the whole series.
"""

import copy
from contextlib import ExitStack, contextmanager
from functools import partial, wraps
from unittest import mock

import numpy as np
import pandas as pd
from sklearn.linear_model import HuberRegressor, Lasso, LinearRegression, Ridge
from sklearn.pipeline import Pipeline
from sklearn.preprocessing import MinMaxScaler, PowerTransformer, StandardScaler
from sklearn.tree import DecisionTreeRegressor
from sktime.forecasting.theta import ThetaForecaster
from sktime.forecasting.trend import PolynomialTrendForecaster, TrendForecaster
from sktime.transformations.boxcox import BoxCoxTransformer
from sktime.transformations.detrend import ConditionalDeseasonalizer, Deseasonalizer
from sktime.transformations.impute import Imputer
from sktime.transformations.scaledasinh import ScaledAsinhTransformer
from statsmodels.tsa import api as sm
from statsmodels.tsa.exponential_smoothing.ets import ETSResultsWrapper
from statsmodels.tsa.statespace.mlemodel import MLEModel, MLEResultsWrapper


def _same_state(estimate, estimator, fitted, result):
    """For an estimator that keeps its parameters, and no data, as attributes."""
    state = {k: v for k, v in vars(fitted).items() if k not in ("_cutoff", "_fh")}
    vars(estimator).update(copy.deepcopy(state))
    return estimator


def _same_result(estimate, estimator, fitted, result):
    return result


def _filtered(estimate, model, fitted, results):
    return model.smooth(np.asarray(results.params))


def _smoothed(estimate, model, fitted, results):
    shorter = model._predict(h=0, **results.params)
    shorter._results.params = results.params
    return shorter


def _overwritten(names, estimate, model, fitted, results):
    """Fit to the shorter series, which sets the start of the forecast, and swap the estimates."""
    shorter = estimate()
    for name in names.split():
        value = getattr(getattr(results, "_results", results), name)
        setattr(getattr(shorter, "_results", shorter), name, value)
    return shorter


_SCIKIT_LEARN = (DecisionTreeRegressor, HuberRegressor, Lasso, LinearRegression, Pipeline, Ridge)
_SCALERS = (MinMaxScaler, PowerTransformer, StandardScaler)
_TRENDS = (PolynomialTrendForecaster, TrendForecaster)
_TRANSFORMERS = (BoxCoxTransformer, ConditionalDeseasonalizer, Deseasonalizer, Imputer)
_VECM = "alpha beta gamma det_coef det_coef_coint const const_coint lin_trend lin_trend_coint"
#: Every method that estimates, and how to replay it.
ESTIMATING = [
    *((cls, "fit", _same_state) for cls in (*_SCIKIT_LEARN, *_SCALERS)),
    *((cls, "_fit", _same_state) for cls in (*_TRENDS, *_TRANSFORMERS, ScaledAsinhTransformer)),
    (ThetaForecaster, "_compute_trend", _same_result),
    *((cls, "fit", _filtered) for cls in (MLEModel, sm.ARIMA, sm.ETSModel)),
    (sm.ExponentialSmoothing, "fit", _smoothed),
    *((cls, "fit", partial(_overwritten, "_params")) for cls in (sm.AutoReg, sm.ARDL)),
    (sm.VAR, "fit", partial(_overwritten, "params coefs coefs_exog intercept")),
    (sm.VECM, "fit", partial(_overwritten, f"{_VECM} seasonal exog_coefs")),
]


class Estimates:
    """What each estimating call found on the whole series, in order of calling."""

    def __init__(self):
        self.calls = []
        self._replayed = []
        self._inside = False

    @contextmanager
    def _patched(self, handle):
        def replacement(original, replay):
            @wraps(original)  # sktime reads the signature
            def method(estimator, *args, **kwargs):
                estimate = partial(original.__get__(estimator), *args, **kwargs)
                if self._inside:  # a step of an estimate that is handled as a whole
                    return estimate()
                self._inside = True
                try:
                    return handle(estimate, estimator, replay)
                finally:
                    self._inside = False

            return method

        with ExitStack() as stack:
            for cls, name, replay in ESTIMATING:
                original = next(vars(base)[name] for base in cls.__mro__ if name in vars(base))
                stack.enter_context(mock.patch.object(cls, name, replacement(original, replay)))
            yield

    def recording(self):
        def record(estimate, estimator, replay):
            result = estimate()
            self.calls.append((type(estimator), copy.copy(estimator), result))
            return result

        return self._patched(record)

    def replaying(self):
        remaining = list(self.calls)
        self._replayed = []

        def repeat(estimate, estimator, replay):
            call = next((call for call in remaining if call[0] is type(estimator)), None)
            if call is None:  # such as the trend that an Imputer fits to what it remembers
                return estimate()
            remaining[:] = [other for other in remaining if other is not call]
            self._replayed.append(replay(estimate, estimator, *call[1:]))
            return self._replayed[-1]

        return self._patched(repeat)

    def results(self):
        """Return the state-space and ETS results of the latest replay."""
        kinds = MLEResultsWrapper | ETSResultsWrapper
        return [result for result in self._replayed if isinstance(result, kinds)]


def _rows(frame, rows):
    return None if frame is None else frame.iloc[rows].copy()


def _standardized(error, forecast, results, steps_from_end):
    """Put an error in the units in which the model takes it to have a constant variance."""
    if not results:
        return error
    if isinstance(results[0], ETSResultsWrapper):
        return error / forecast if results[0].model.error == "mul" else error
    variances = [each.forecasts_error_cov[..., -steps_from_end] for each in results]
    if len(results) > 1:  # a model for each variable
        return error / np.sqrt(np.ravel(variances))
    return np.linalg.solve(np.linalg.cholesky(variances[0]), error)


def one_step_errors(forecaster, y, exog, points, scale=None, fitted_on=None, horizon=1):
    """Return the errors at some ``points`` of a forecaster fitted to the first ``fitted_on``.

    ``scale`` is the transformer on whose output the forecaster's model works, if any. The first
    of ``horizon`` forecasts is taken, since a seasonal `Differencer` needs a whole season.
    """
    n_fit = fitted_on or len(y)
    steps = list(range(1, horizon + 1))
    estimates = Estimates()
    with estimates.recording():
        forecaster.clone().fit(_rows(y, slice(n_fit)), X=_rows(exog, slice(n_fit)), fh=[1])
    with estimates.replaying():
        forecaster.clone().fit(y.copy(), X=exog, fh=[1])
    results = estimates.results()
    if scale is not None:
        scale = scale.clone().fit(_rows(y, slice(n_fit)))

    def last_on_scale(series):
        scaled = series if scale is None else scale.transform(series.copy())
        return np.atleast_1d(np.asarray(scaled.iloc[-1], float))

    errors = {}
    for t in points:
        with estimates.replaying():
            past = forecaster.clone().fit(_rows(y, slice(t)), X=_rows(exog, slice(t)), fh=steps)
        forecast = past.predict(X=_rows(exog, slice(t, t + horizon))).iloc[:1]
        if forecast.index[0] != y.index[t]:  # a period is skipped, so this is no one-step error
            continue
        if y.ndim == 2:
            forecast = forecast[y.columns]
        as_forecast = y.iloc[: t + 1].copy()
        as_forecast.iloc[-1] = np.squeeze(forecast.to_numpy())
        predicted = last_on_scale(as_forecast)
        error = last_on_scale(y.iloc[: t + 1]) - predicted
        errors[y.index[t]] = _standardized(error, predicted, results, len(y) - t)
    return pd.DataFrame(errors).T
