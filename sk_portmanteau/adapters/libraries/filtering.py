"""Running statsmodels' Kalman filter again: on other values, and from a wider start."""

import copy
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..._types import Array

#: A start-up variance is wide if it is this many times the innovations', and this many times
#: their size times the data's. Past the last ratio the filter loses its digits.
_OVER_VARIANCE = 1e4
_OVER_LEVEL = 100
_TOO_WIDE = 1e13
#: The replacement is this much wider than what would just do.
_MARGIN = 100
#: A forecast variance this many times the usual one comes from a state that is still unknown.
_STILL_DIFFUSE = 1e3


def rebuilt(model: Any, endog: Array) -> Any:
    """Return the same model on other values, as many as it has or fewer."""
    exog = getattr(model, "_input_exog", model.exog)  # ARIMA adds its trend to `exog`
    options: dict[str, Any] = {}
    if exog is not None and np.size(exog):
        options["exog"] = np.asarray(exog)[: len(endog)]
    if getattr(model, "simple_differencing", False):  # it holds the differences already
        p, _, q = model.order
        seasonal_p, _, seasonal_q, sp = model.seasonal_order
        options["order"] = (p, 0, q)
        options["seasonal_order"] = (seasonal_p, 0, seasonal_q, sp)
        if not (seasonal_p or seasonal_q):
            options["seasonal_order"] = (0, 0, 0, 0)
    return model.clone(endog, **options)


def run_filter(model: Any, params: Array, start_variance: float | None = None) -> Any:
    """Filter a model of our own making, which this changes."""
    if start_variance:
        model.initialize_default(approximate_diffuse_variance=start_variance)
    return model.filter(params, includes_fixed=True, cov_type="none").filter_results


def full_output(results: Any) -> Any:
    """Return the filter's output at every point, which ``low_memory=True`` does not keep."""
    filtered = results.filter_results
    if not filtered.conserve_memory:
        return filtered
    return run_filter(rebuilt(results.model, results.model.endog), np.asarray(results.params))


def innovation_size(filtered: Any) -> float:
    """Return the largest standard deviation of a one-step error, once the filter has settled."""
    return float(np.sqrt(np.nanmax(np.diagonal(filtered.forecasts_error_cov[..., -1]))))


def start_up_variance(model: Any, filtered: Any) -> float | None:
    """Return a prior variance for unknown initial states, if the library's does not suit the data.

    statsmodels uses 1e6 whatever the scale. On large values the first errors then leak far past
    the burn-in and would swamp the test.
    """
    if not model.loglikelihood_burn or filtered.filter_concentrated:
        return None
    if not hasattr(model, "initialize_default"):
        return None
    variance = float(np.nanmax(np.diagonal(filtered.forecasts_error_cov[..., -1])))
    level = float(np.nanmax(np.abs(model.endog)))
    needed = _OVER_VARIANCE * variance + _OVER_LEVEL * level * np.sqrt(variance)
    if needed < model.ssm.initial_variance < _TOO_WIDE * variance:
        return None
    return _MARGIN * needed


def standardized_errors(filtered: Any, burn: int) -> Array:
    """Return the standardized forecast errors after ``burn``; NaN at gaps and diffuse points."""
    errors = np.array(filtered.standardized_forecasts_error.T, float)
    variances = np.diagonal(filtered.forecasts_error_cov)
    errors[filtered.missing.any(axis=0)] = np.nan
    if burn:  # a gap in the burn-in leaves a state unknown for longer
        usual = np.median(variances[burn:], axis=0)
        errors[(variances > _STILL_DIFFUSE * usual).any(axis=1)] = np.nan
    return errors[burn:]


@dataclass(frozen=True)
class Refit:
    """Fits a series as the user's model was fitted, and returns its standardized errors."""

    model: Any
    fixed: dict[str, float]
    options: dict[str, Any]
    n_fit: int
    burn: int
    start_variance: float | None

    def estimate(self, model: Any) -> Array:
        """Return the parameters that the library finds for a rebuilt model."""
        options = copy.deepcopy(self.options)  # ARIMA writes into them
        if not self.fixed:
            return np.asarray(model.fit(return_params=True, **options))
        with model.fix_params(self.fixed):
            return np.asarray(model.fit(return_params=True, **options))

    def __call__(self, series: Array) -> Array:
        model = rebuilt(self.model, series[: self.n_fit])
        params = self.estimate(model)
        if self.n_fit < len(series):
            model = rebuilt(self.model, series)
        return standardized_errors(run_filter(model, params, self.start_variance), self.burn)


def simulate(filtered: Any, endog: Array, errors: Array, innovations: Array) -> Array:
    """Run the filter backwards: from other errors to the series that would have had them."""

    def at(matrix: Array, t: int) -> Array:
        return matrix[..., t if matrix.shape[-1] > 1 else 0]

    series = np.tile(endog, (len(innovations), 1, 1))
    # How far each replicate's state is from the observed series' state.
    state = np.zeros((len(innovations), filtered.transition.shape[0]))
    for i, t in enumerate(range(len(endog) - len(errors), len(endog))):
        design = at(filtered.design, t)
        series[:, t] += state @ design.T
        if not np.isnan(errors[i]).any():
            variance = filtered.forecasts_error_cov[..., t]
            surprise = (innovations[:, i] - errors[i]) @ np.linalg.cholesky(variance).T
            gain = np.linalg.solve(variance, design @ filtered.predicted_state_cov[..., t])
            series[:, t] += surprise
            state += surprise @ gain
        state = state @ at(filtered.transition, t).T
    return series
