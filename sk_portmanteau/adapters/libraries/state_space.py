"""statsmodels' state-space results, simulated and refitted through the library."""

import copy
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from ..._types import Array
from ...models.adapted import AdaptedModel
from ...models.gradients import varma_gradients
from ...models.leverage import unshrink
from ...models.library import LibraryModel
from ..common import BY_LIBRARY, class_names, labels, names, unestimated


def rebuilt(model: Any, endog: Array) -> Any:
    """Return the same model on other values, as many as it has or fewer."""
    exog = getattr(model, "_input_exog", model.exog)  # ARIMA adds its trend to `exog`
    options: dict[str, Any] = {}
    if exog is not None and np.size(exog):
        options["exog"] = np.asarray(exog)[: len(endog)]
    if getattr(model, "simple_differencing", False):  # it holds the differences already
        (p, _, q), (ps, _, qs, s) = model.order, model.seasonal_order
        options |= {"order": (p, 0, q), "seasonal_order": (ps, 0, qs, s if ps or qs else 0)}
    return model.clone(endog, **options)


def _filtered(model: Any, params: Array, wide: float | None) -> Any:
    if wide:
        model.initialize_default(approximate_diffuse_variance=wide)
    return model.filter(params, includes_fixed=True, cov_type="none").filter_results


def _start_up_variance(model: Any, filtered: Any) -> float | None:
    """Return a prior variance for unknown initial states, if the library's does not suit the data.

    statsmodels uses 1e6 whatever the scale. On large values the first errors then leak far past
    the burn-in and would swamp the test.
    """
    if not model.loglikelihood_burn or filtered.filter_concentrated:
        return None
    if not hasattr(model, "initialize_default"):
        return None
    variance = float(np.nanmax(np.diagonal(filtered.forecasts_error_cov[..., -1])))
    wanted = 1e4 * variance + 100 * float(np.nanmax(np.abs(model.endog))) * np.sqrt(variance)
    return None if wanted < model.ssm.initial_variance < 1e13 * variance else 100 * wanted


def standardized_errors(filtered: Any, burn: int) -> Array:
    """Return the standardized forecast errors after ``burn``; NaN at gaps and diffuse points."""
    errors = np.array(filtered.standardized_forecasts_error.T, float)
    variances = np.diagonal(filtered.forecasts_error_cov)
    errors[filtered.missing.any(axis=0)] = np.nan
    if burn:  # a gap in the burn-in leaves a state unknown for longer
        errors[(variances > 1e3 * np.median(variances[burn:], axis=0)).any(axis=1)] = np.nan
    return errors[burn:]


def estimation_sample(results: Any) -> int:
    """Return how many of the first points gave the parameters, as `append` forgets it; or 0."""
    if hasattr(results, "mlefit") or hasattr(results, "fit_details"):
        return int(results.nobs)
    model = rebuilt(results.model, results.model.endog)
    free = [name not in results.fixed_params for name in model.param_names]
    scores = np.nan_to_num(model.score_obs(np.asarray(results.params))[:, free])
    scores[: results.loglikelihood_burn] = 0
    sums = np.linalg.svd(scores, full_matrices=False)[0].cumsum(axis=0)
    distances = (sums**2).sum(axis=1)
    distances[: results.loglikelihood_burn + 10] = np.inf
    return int(distances.argmin()) + 1 if distances.min() < 1e-3 else 0


@dataclass(frozen=True)
class Refit:
    """Fits a series as the user's model was fitted, and returns its standardized errors."""

    model: Any
    fixed: dict[str, float]
    options: dict[str, Any]
    n_fit: int
    burn: int
    wide: float | None

    def __call__(self, series: Array) -> Array:
        model = rebuilt(self.model, series[: self.n_fit])
        options = copy.deepcopy(self.options)  # ARIMA writes into them
        if self.fixed:
            with model.fix_params(self.fixed):
                params = model.fit(return_params=True, **options)
        else:
            params = model.fit(return_params=True, **options)
        if self.n_fit < len(series):
            model = rebuilt(self.model, series)
        return standardized_errors(_filtered(model, np.asarray(params), self.wide), self.burn)


def _simulate(filtered: Any, endog: Array, errors: Array, innovations: Array) -> Array:
    """Run the filter backwards: from other errors to the series that would have had them."""

    def at(matrix: Array, t: int) -> Array:
        return matrix[..., t if matrix.shape[-1] > 1 else 0]

    series = np.tile(endog, (len(innovations), 1, 1))
    state = np.zeros((len(innovations), filtered.transition.shape[0]))
    for i, t in enumerate(range(len(endog) - len(errors), len(endog))):
        design = at(filtered.design, t)
        series[:, t] += state @ design.T
        if not np.isnan(errors[i]).any():
            variance = filtered.forecasts_error_cov[..., t]
            surprise = (innovations[:, i] - errors[i]) @ np.linalg.cholesky(variance).T
            series[:, t] += surprise
            state += surprise @ np.linalg.solve(
                variance, design @ filtered.predicted_state_cov[..., t]
            )
        state = state @ at(filtered.transition, t).T
    return series


def _fit_options(results: Any) -> dict[str, Any]:
    settings = getattr(results, "mle_settings", None) or {}
    options = {"disp": False, "maxiter": settings.get("maxiter", 50)}
    options["method"] = settings.get("optimizer", "lbfgs")
    return (
        {"method_kwargs": options} if "statsmodels.ARIMA" in class_names(results.model) else options
    )


def adapt(
    results: Any, library: bool, n_fit: int | None = None, options: dict[str, Any] | None = None
) -> AdaptedModel:
    """Adapt any `MLEResults`, estimated on ``n_fit`` points; ``options`` go to its `fit`."""
    model, filtered, params = results.model, results.filter_results, np.asarray(results.params)
    if filtered.standardized_forecasts_error is None or filtered.predicted_state_cov is None:
        filtered = _filtered(rebuilt(model, model.endog), params, None)  # after low_memory=True
    wide, warnings = _start_up_variance(model, filtered), []
    if wide:
        filtered = _filtered(rebuilt(model, model.endog), params, wide)
        warnings.append(
            "statsmodels' start-up variance does not suit the scale of these data, which can "
            "distort its estimates; the errors were recomputed with one that does. Rescale the "
            "series to be sure."
        )
    burn = int(max(results.loglikelihood_burn, results.nobs_diffuse))
    errors = standardized_errors(filtered, burn)
    fixed = {
        n: v for n, v in zip(model.param_names, params, strict=True) if n in results.fixed_params
    }
    n_fit = estimation_sample(results) if n_fit is None else n_fit
    refit = Refit(model, fixed, options or _fit_options(results), n_fit, burn, wide)
    n_params = len(params) - len(fixed) + int(filtered.filter_concentrated)
    # One variance sets the scale; regression terms are not dynamic.
    static = sum(n.startswith(("beta.", "intercept", "drift", "trend.")) for n in model.param_names)
    model_df, gradients = max(n_params - static - model.k_endog, 0) // model.k_endog**2, None
    if "statsmodels.VARMAX" in class_names(model):
        model_df = model.k_ar + model.k_ma
        if not (fixed or model.measurement_error or model.exog is not None):
            k = model.k_endog
            sides = results.coefficient_matrices_var, results.coefficient_matrices_vma
            ar, ma = (np.zeros((0, k, k)) if side is None else np.array(side) for side in sides)
            gradients = partial(varma_gradients, ar, ma, filtered.forecasts_error.T.copy())
    simulate = partial(_simulate, filtered, np.array(model.endog, float), errors)
    # A vector autoregression with as many lag matrices has about the same leverages.
    lags, constant = np.arange(1, model_df + 1), np.ones((len(errors), 1))
    unshrunk = unshrink(errors, model.endog, lags, constant, n_fit - burn)
    seasons = getattr(model, "seasonal_periods", 0) or 0
    adapted = AdaptedModel(
        LibraryModel(errors, simulate, refit, model_df, gradients, unshrunk),
        labels(model, burn),
        f"standardized one-step forecast errors of {type(model).__name__}"
        + (f", after {burn} start-up point{'s' * (burn > 1)}" if burn else ""),
        BY_LIBRARY,
        names(model),
        sp=int(seasons) if seasons > 1 else None,
        n_params=n_params,
        warnings=tuple(warnings),
    )
    if 0 < n_fit < len(model.endog):
        adapted = replace(adapted, source=f"{adapted.source}, estimated on the first {n_fit}")
    return adapted if n_fit else unestimated(adapted)
