"""statsmodels' state-space results, simulated and refitted through the library."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from ..._types import Array
from ..._warnings import recorded_warnings
from ...models.adapted import AdaptedModel
from ...models.gradients import varma_gradients
from ...models.leverage import unshrink
from ...models.library import LibraryModel
from ..common import BY_LIBRARY, after_start_up, class_names, labels, names, unestimated
from . import filtering
from .convergence import with_scale_misfit
from .filtering import Refit, rebuilt

#: Parameters named so belong to the mean or the start, and leave the autocorrelations alone.
_STATIC = ("beta.", "intercept", "drift", "trend.", "initial_")
#: How closely a sample's scores must give back the stored variances of the estimates.
_SAME_VARIANCES = 1e-4
#: Scores sum to zero on the estimation sample, within this many squared standard errors.
_ZERO_SCORE = 1e-3
#: No model was estimated on fewer points than this, past its start-up.
_SHORTEST_SAMPLE = 10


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


def filter_results(results: Any, n_fit: int, options: dict[str, Any] | None = None) -> Filtered:
    """Adapt any `MLEResults`, estimated on ``n_fit`` points; ``options`` go to its `fit`."""
    model = results.model
    params = np.asarray(results.params)
    output = filtering.full_output(results)
    start_variance = filtering.start_up_variance(model, output)
    if start_variance:
        output = filtering.run_filter(rebuilt(model, model.endog), params, start_variance)
    burn = int(max(results.loglikelihood_burn, results.nobs_diffuse))
    errors = filtering.standardized_errors(output, burn)

    by_name = zip(model.param_names, params, strict=True)
    fixed = {name: value for name, value in by_name if name in results.fixed_params}
    free = [name for name in model.param_names if name not in fixed]
    n_params = len(free) + int(output.filter_concentrated)
    refit = Refit(model, fixed, options or _fit_options(results), n_fit, burn, start_variance)
    simulate = partial(filtering.simulate, output, np.array(model.endog, float), errors)
    fitted = LibraryModel(errors, simulate, refit, gradients=_varma_gradients(results, output))
    _count_dynamics(fitted, model, free, n_params=n_params)
    # A vector autoregression with as many lag matrices has about the same leverages.
    lags = np.arange(1, fitted.model_df + 1)
    fitted.enlarged = unshrink(errors, model.endog, lags, np.ones((len(errors), 1)), n_fit - burn)

    source = f"standardized one-step forecast errors of {type(model).__name__}"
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
    return Filtered(adapted, refit, output, filtering.innovation_size(output))


def _gain_from_rescaling(filtered: Filtered, start_variance: float) -> float:
    """Return the log likelihood that the library gains on the series in friendlier units."""
    refit = filtered.refit
    scaled = rebuilt(refit.model, refit.model.endog[: refit.n_fit] / filtered.spread)
    with recorded_warnings():
        try:
            params = refit.estimate(scaled)
            better = filtering.run_filter(scaled, params, start_variance / filtered.spread**2)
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
    return with_scale_misfit(filtered.adapted, gain, "statsmodels", filtered.spread)


def adapt(results: Any, *, library: bool, n_fit: int | None = None) -> AdaptedModel:
    """Adapt any `MLEResults`; ``n_fit`` points gave its parameters, if that is known."""
    if n_fit is None:
        n_fit = estimation_sample(results)
    return checked_for_scale(filter_results(results, n_fit))
