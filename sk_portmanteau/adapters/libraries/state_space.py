"""statsmodels' state-space results, filtered, simulated and refitted through the library."""

import copy
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from ..._core.types import Array
from ..._core.warnings import recorded_warnings
from ...models.base import AdaptedModel, LibraryModel, adjust_for_leverage
from ...models.polynomials import varma_gradients
from ..common import BY_LIBRARY, after_start_up, class_names, labels, names, unestimated
from .convergence import with_rescaling_advice

#: A start-up variance is wide if it is this many times the innovations', and this many times
#: their size times the data's. Past the last ratio the filter loses its digits.
_OVER_VARIANCE = 1e4
_OVER_LEVEL = 100
_TOO_WIDE = 1e13
#: The replacement is this much wider than what would just do.
_MARGIN = 100
#: A forecast variance this many times the usual one comes from a state that is still unknown.
_STILL_DIFFUSE = 1e3

#: Parameters named so belong to the mean or the start, and leave the autocorrelations alone.
_STATIC = ("beta.", "intercept", "drift", "trend.", "initial_")
#: How closely a sample's scores must give back the stored variances of the estimates.
_SAME_VARIANCES = 1e-4
#: Scores sum to zero on the estimation sample, within this many squared standard errors.
_ZERO_SCORE = 1e-3
#: No model was estimated on fewer points than this, past its start-up.
_SHORTEST_SAMPLE = 10


def given_regressors(model: Any) -> Any:
    """Return the regressors that the user passed, to which ARIMA adds its trend in ``exog``."""
    is_arima = "statsmodels.ARIMA" in class_names(model)
    return model._input_exog if is_arima else getattr(model, "exog", None)


def rebuilt(model: Any, endog: Array) -> Any:
    """Return the same model on other values, as many as it has or fewer."""
    exog = given_regressors(model)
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


@dataclass(frozen=True)
class Filtered:
    """An adapted model, with what its filter showed about the units of the data.

    ``spread`` is the size of the innovations, and ``output`` the filter's.
    """

    adapted: AdaptedModel
    refit: Refit
    output: Any
    spread: float


def _sample_by_covariance(results: Any, scores: Array, free: Array) -> int:
    """Find the sample whose scores give the stored covariance, converged or not; or 0."""
    if results.cov_params_default is None:
        return 0
    covariance = np.asarray(results.cov_params_default)[np.ix_(free, free)]
    variances = np.diag(covariance)
    usable = variances > 0
    if not usable.any():
        return 0
    # The default covariance C inverts the scores' outer product G, so C G C = C.
    implied = ((scores @ covariance[:, usable]) ** 2).cumsum(axis=0)
    distances = np.abs(implied / variances[usable] - 1).max(axis=1)
    return int(distances.argmin()) + 1 if distances.min() < _SAME_VARIANCES else 0


def _sample_by_score(scores: Array, burn: int) -> int:
    """Find the sample on which the parameters are an optimum; or 0."""
    sums = np.linalg.svd(scores, full_matrices=False)[0].cumsum(axis=0)
    distances = (sums**2).sum(axis=1)
    distances[: burn + _SHORTEST_SAMPLE] = np.inf
    return int(distances.argmin()) + 1 if distances.min() < _ZERO_SCORE else 0


def estimation_sample(results: Any) -> int:
    """Return how many of the first points gave the parameters, as `append` forgets it; or 0."""
    if hasattr(results, "mlefit") or hasattr(results, "fit_details"):
        return int(results.nobs)
    model = rebuilt(results.model, results.model.endog)
    free = np.array([name not in results.fixed_params for name in model.param_names], bool)
    if not free.any():
        return 0
    burn = results.loglikelihood_burn
    scores = np.nan_to_num(model.score_obs(np.asarray(results.params))[:, free])
    scores[:burn] = 0
    # `append` carries the covariance over. One of all the points may be `filter`'s own.
    if 0 < (n_fit := _sample_by_covariance(results, scores, free)) < len(scores):
        return n_fit
    return _sample_by_score(scores, burn)


def _fit_options(results: Any) -> dict[str, Any]:
    settings = getattr(results, "mle_settings", None) or {}
    options = {
        "disp": False,
        "maxiter": settings.get("maxiter", 50),  # statsmodels' defaults
        "method": settings.get("optimizer", "lbfgs"),
    }
    if "statsmodels.ARIMA" in class_names(results.model):
        return {"method_kwargs": options}
    return options


def _count_dynamics(fitted: LibraryModel, model: Any, free: list[str], *, n_params: int) -> None:
    """Set the degrees of freedom that the fit takes from the autocorrelations."""
    k = model.k_endog
    if "statsmodels.VARMAX" in class_names(model):
        fitted.model_df = model.k_ar + model.k_ma
        fitted.exact_df = sum(name.startswith("L") for name in free) / k**2
        return
    n_static = sum(name.startswith(_STATIC) for name in free)
    # One variance for each variable only sets its scale.
    fitted.model_df = max(n_params - n_static - k, 0) // k**2
    if "statsmodels.ExponentialSmoothing" in class_names(model):
        fitted.seasonal_df = int("smoothing_seasonal" in free)


def _varma_gradients(results: Any, output: Any) -> Callable[[int], Array | None] | None:
    model = results.model
    if "statsmodels.VARMAX" not in class_names(model):
        return None
    if results.fixed_params or model.measurement_error or model.exog is not None:
        return None
    no_lags = np.zeros((0, model.k_endog, model.k_endog))
    sides = results.coefficient_matrices_var, results.coefficient_matrices_vma
    ar, ma = (no_lags if side is None else np.array(side) for side in sides)
    return partial(varma_gradients, ar, ma, output.forecasts_error.T.copy())


def filter_results(
    results: Any, n_fit: int, title: str, options: dict[str, Any] | None = None
) -> Filtered:
    """Adapt any `MLEResults`, estimated on ``n_fit`` points; ``options`` go to its `fit`."""
    model = results.model
    params = np.asarray(results.params)
    output = full_output(results)
    start_variance = start_up_variance(model, output)
    if start_variance:
        output = run_filter(rebuilt(model, model.endog), params, start_variance)
    burn = int(max(results.loglikelihood_burn, results.nobs_diffuse))
    errors = standardized_errors(output, burn)

    by_name = zip(model.param_names, params, strict=True)
    fixed = {name: value for name, value in by_name if name in results.fixed_params}
    free = [name for name in model.param_names if name not in fixed]
    n_params = len(free) + int(output.filter_concentrated)
    refit = Refit(model, fixed, options or _fit_options(results), n_fit, burn, start_variance)
    series_from = partial(simulate, output, np.array(model.endog, float), errors)
    fitted = LibraryModel(errors, series_from, refit, gradients=_varma_gradients(results, output))
    _count_dynamics(fitted, model, free, n_params=n_params)
    # A vector autoregression with as many lag matrices has about the same leverages.
    lags = np.arange(1, fitted.model_df + 1)
    fitted.adjusted_residuals = adjust_for_leverage(
        errors, model.endog, lags, np.ones((len(errors), 1)), n_fit - burn
    )

    source = f"standardized one-step forecast errors of {title}"
    source += after_start_up(burn)
    if 0 < n_fit < len(model.endog):
        source += f", estimated on the first {n_fit}"
    sp = int(getattr(model, "seasonal_periods", 0) or 0)
    adapted = AdaptedModel(
        fitted, labels(model, burn), source, BY_LIBRARY, names(model), n_params=n_params
    )
    if sp > 1:
        adapted = replace(adapted, sp=sp)
    if not n_fit:
        adapted = unestimated(adapted)
    return Filtered(adapted, refit, output, innovation_size(output))


def _gain_from_rescaling(filtered: Filtered, start_variance: float) -> float:
    """Return the log likelihood that the library gains on the series in friendlier units."""
    refit = filtered.refit
    scaled = rebuilt(refit.model, refit.model.endog[: refit.n_fit] / filtered.spread)
    with recorded_warnings():
        try:
            params = refit.estimate(scaled)
            better = run_filter(scaled, params, start_variance / filtered.spread**2)
        except (ValueError, np.linalg.LinAlgError):  # then there is no better fit to point to
            return 0.0
    scored = slice(refit.burn, refit.n_fit)
    n_values = np.isfinite(refit.model.endog[scored]).sum()
    rescaled = better.llf_obs[scored].sum() - n_values * np.log(filtered.spread)
    return float(rescaled - filtered.output.llf_obs[scored].sum())


def checked_for_scale(filtered: Filtered) -> AdaptedModel:
    """Advise rescaling if statsmodels' start-up variance really spoilt the estimates."""
    refit = filtered.refit
    # Fixed parameters are in the units of the data, so they cannot be rescaled with them.
    if not (refit.start_variance and refit.n_fit) or refit.fixed:
        return filtered.adapted
    gain = _gain_from_rescaling(filtered, refit.start_variance)
    return with_rescaling_advice(filtered.adapted, gain, "statsmodels", filtered.spread)


def adapt(results: Any, *, library: bool, n_fit: int | None = None) -> AdaptedModel:
    """Adapt any `MLEResults`; ``n_fit`` points gave its parameters, if that is known."""
    if n_fit is None:
        n_fit = estimation_sample(results)
    return checked_for_scale(filter_results(results, n_fit, type(results.model).__name__))
