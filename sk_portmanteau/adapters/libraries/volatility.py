"""Results of the arch package."""

import copy
import inspect
from functools import partial
from typing import Any

import numpy as np

from ..._types import Array
from ...models.adapted import AdaptedModel
from ...models.base import FittedModel
from ...models.garch import Garch
from ...models.library import LibraryModel
from ..common import BY_LIBRARY, unestimated

_LINEAR_MEANS = ("ZeroMean", "ConstantMean", "ARX", "HARX", "LS")


def _compiled(results: Any, series: Array, lags: Array, residuals: Array) -> Garch | None:
    """Return the compiled model, if it covers this one and reproduces its residuals."""
    model, params = results.model, np.asarray(results.params)
    volatility, law = model.volatility, type(model.distribution).__name__
    if type(model).__name__ not in _LINEAR_MEANS or law not in ("Normal", "StudentsT"):
        return None
    if type(volatility).__name__ not in ("GARCH", "ARCH") or volatility.power != 2:
        return None
    steps = np.arange(lags.max(initial=0))[:, None]
    weights = ((steps >= lags[0]) & (steps < lags[1])) / (lags[1] - lags[0])
    own = int(model.constant) + np.arange(lags.shape[1])
    regressors = np.delete(model.regressors[slice(*model._fit_indices)], own, axis=1)
    sizes = np.cumsum([model.num_params, 1, volatility.p, volatility.o, volatility.q])
    mean, omega, alpha, gamma, beta, nu = np.split(params, sizes)
    mean = np.r_[mean[own], np.delete(mean, own)]
    shape = nu[0] if len(nu) else None
    fitted = Garch(series, weights, regressors, mean, omega[0], alpha, gamma, beta, shape)
    return fitted if np.allclose(fitted.residuals, residuals, rtol=1e-3, atol=1e-3) else None


def _simulate(model: Any, params: Array, series: Array, x: Any, innovations: Array) -> Array:
    model = copy.deepcopy(model)
    start = len(series) - innovations.shape[1]
    options = {"initial_value": series[:start]} if start and hasattr(model, "_lags") else {}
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
    options = {n: getattr(model, n) for n in ("lags", "constant", "form") if n in accepted}
    if type(model).__name__ != "HARX" and np.ndim(options.get("lags", 0)) == 2:
        options["lags"] = options["lags"][1]  # ARX rewrites its lags as ranges
    options |= {} if x is None else {"x": x}
    parts = {n: copy.deepcopy(getattr(model, n)) for n in ("volatility", "distribution")}
    new = type(model)(series[:, 0], rescale=False, **options, **parts)
    return new.fit(disp="off", show_warning=False).std_resid


def adapt(results: Any, library: bool) -> AdaptedModel:
    """Adapt `ARCHModelResult`, or the result of `fix`."""
    model = results.model
    start, stop = model._fit_indices
    residuals = np.asarray(results.std_resid, float)[start:stop, None]
    lags = np.asarray(getattr(model, "_lags", np.empty((2, 0))), int).reshape(2, -1)
    span = slice(start - lags.max(initial=0), stop)
    series = np.asarray(model._y, float)[span]
    fitted: FittedModel | None = None if library else _compiled(results, series, lags, residuals)
    how = "simulated from the model and refitted by maximum likelihood (compiled)"
    if fitted is None:
        x: Any = getattr(model, "x", None)
        x = np.asarray(x, float).reshape(len(model._y), -1)[span] if np.size(x) > 1 else None
        simulate = partial(_simulate, model, np.asarray(results.params), series, x)
        model_df = lags.shape[1] if hasattr(model, "_lags") else model.lags
        fitted, how = (
            LibraryModel(residuals, simulate, partial(_refit, model, x), model_df),
            BY_LIBRARY,
        )
        if type(model.volatility).__name__ != "ConstantVariance":
            p, o, q = (getattr(model.volatility, name, 0) for name in "poq")
            fitted.arch_terms = max(p, o) + q
    fitted.residuals = residuals
    adapted = AdaptedModel(
        fitted,
        model._y_series.index[start:stop],
        f"standardized residuals of {model.volatility} with {model.name} as the mean",
        how,
        (model._y_series.name,),
        n_params=len(results.params),
    )
    return adapted if hasattr(results, "optimization_result") else unestimated(adapted)
