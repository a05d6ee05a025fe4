"""Results of the arch package."""

import copy
import inspect
from functools import partial
from typing import Any

import numpy as np

from ..._core.types import Array
from ...models.base import AdaptedModel, FittedModel, LibraryModel
from ...models.garch import Garch
from ..common import BY_LIBRARY, class_name, class_names, unestimated
from .convergence import awkward_units, with_convergence_advice, with_rescaling_advice

_LINEAR_MEANS = {"arch.ZeroMean", "arch.ConstantMean", "arch.ARX", "arch.HARX", "arch.LS"}
_COMPILED_LAWS = {"arch.Normal", "arch.StudentsT"}
_COMPILED_VARIANCES = {"arch.GARCH", "arch.ARCH"}
_BY_LIKELIHOOD = "simulated from the model and refitted by maximum likelihood (compiled)"
_ADVICE = "Fit again with other starting_values."
#: Our start-up variance differs a little from arch's, and so do the standardized residuals.
_SAME_RESIDUALS = 1e-3


def _has_lags(model: Any) -> bool:
    return "arch.HARX" in class_names(model)


def _compiled(results: Any, series: Array, lags: Array, residuals: Array) -> Garch | None:
    """Return the compiled model, if it covers this one and reproduces its residuals."""
    model = results.model
    volatility = model.volatility
    covered = (
        class_name(type(model)) in _LINEAR_MEANS
        and class_name(type(model.distribution)) in _COMPILED_LAWS
        and class_name(type(volatility)) in _COMPILED_VARIANCES
        and volatility.power == 2
    )
    if not covered:
        return None
    # Each lagged term is the mean of the values from lags[0] up to lags[1] steps back.
    steps = np.arange(lags.max(initial=0))[:, None]
    weights = ((steps >= lags[0]) & (steps < lags[1])) / (lags[1] - lags[0])
    lagged = int(model.constant) + np.arange(lags.shape[1])
    regressors = np.delete(model.regressors[slice(*model._fit_indices)], lagged, axis=1)
    sizes = np.cumsum([model.num_params, 1, volatility.p, volatility.o, volatility.q])
    mean, omega, alpha, gamma, beta, nu = np.split(np.asarray(results.params), sizes)
    mean = np.r_[mean[lagged], np.delete(mean, lagged)]
    shape = nu[0] if len(nu) else None
    fitted = Garch(series, weights, regressors, mean, omega[0], alpha, gamma, beta, shape)
    if not np.allclose(fitted.residuals, residuals, rtol=_SAME_RESIDUALS, atol=_SAME_RESIDUALS):
        return None
    return fitted


def _simulate(model: Any, params: Array, series: Array, x: Any, innovations: Array) -> Array:
    model = copy.deepcopy(model)
    start = len(series) - innovations.shape[1]
    options = {}
    if start and _has_lags(model):
        options["initial_value"] = series[:start]
    simulated = []
    for shocks in innovations[..., 0]:
        # arch draws from its distribution, so stand the innovations in for it.
        model.distribution.simulate = lambda _, drawn=shocks: (
            lambda size: np.resize(drawn[::-1], size)[::-1]
        )
        simulated.append(model.simulate(params, len(series), burn=0, x=x, **options)["data"])
    return np.array(simulated)[..., None]


def _refit(model: Any, x: Any, series: Array) -> Array:
    accepted = inspect.signature(type(model)).parameters
    kept = [name for name in ("lags", "constant", "form") if name in accepted]
    options = {name: getattr(model, name) for name in kept}
    if type(model).__name__ != "HARX" and np.ndim(options.get("lags", 0)) == 2:
        options["lags"] = options["lags"][1]  # ARX rewrites its lags as ranges
    if x is not None:
        options["x"] = x
    new = type(model)(
        series[:, 0],
        volatility=copy.deepcopy(model.volatility),
        distribution=copy.deepcopy(model.distribution),
        rescale=False,
        **options,
    )
    return new.fit(disp="off", show_warning=False).std_resid


def _arch_terms(volatility: Any) -> int | None:
    """Count the fitted lagged terms of the variance equation; None if it is constant."""
    name = type(volatility).__name__
    if name == "ConstantVariance":
        return None
    if hasattr(volatility, "o"):  # an asymmetric term shares its lag with a symmetric one
        return max(volatility.p, volatility.o) + volatility.q
    return sum(name not in ("omega", "scale") for name in volatility.parameter_names())


def _by_library(results: Any, span: slice, lags: Array, residuals: Array) -> FittedModel:
    model = results.model
    series = np.asarray(model._y, float)[span]
    x = None
    if np.size(getattr(model, "x", ())) > 1:
        x = np.asarray(model.x, float).reshape(len(model._y), -1)[span]
    simulate = partial(_simulate, model, np.asarray(results.params), series, x)
    model_df = lags.shape[1] if _has_lags(model) else model.lags
    fitted = LibraryModel(residuals, simulate, partial(_refit, model, x), model_df)
    fitted.arch_terms = _arch_terms(model.volatility)
    return fitted


def _checked_for_convergence(adapted: AdaptedModel, compiled: Garch, results: Any) -> AdaptedModel:
    spread = float(np.nanstd(results.resid))
    if awkward_units(spread):
        return with_rescaling_advice(adapted, compiled.shortfall(), "arch", spread)
    return with_convergence_advice(adapted, compiled.shortfall, "arch", _ADVICE)


def adapt(results: Any, *, library: bool) -> AdaptedModel:
    """Adapt `ARCHModelResult`, or the result of `fix`."""
    model = results.model
    start, stop = model._fit_indices
    residuals = np.asarray(results.std_resid, float)[start:stop, None]
    lags = np.asarray(model._lags if _has_lags(model) else (), int).reshape(2, -1)
    span = slice(start - lags.max(initial=0), stop)
    compiled = _compiled(results, np.asarray(model._y, float)[span], lags, residuals)
    if compiled is None or library:
        fitted = _by_library(results, span, lags, residuals)
        refitted = BY_LIBRARY
    else:
        fitted = compiled
        fitted.residuals = residuals
        refitted = _BY_LIKELIHOOD
    adapted = AdaptedModel(
        fitted,
        model._y_series.index[start:stop],
        f"standardized residuals of {model.volatility} with {model.name} as the mean",
        refitted,
        (model._y_series.name,),
        n_params=len(results.params),
    )
    if not hasattr(results, "optimization_result"):
        return unestimated(adapted)
    return adapted if compiled is None else _checked_for_convergence(adapted, compiled, results)
