"""statsmodels' autoregressions: `AutoReg`, `ARDL`, `VAR` and `VECM`."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ..._core.exceptions import UntestableError
from ..._core.types import Array
from ...models.base import AdaptedModel
from ...models.least_squares import LeastSquares
from ..common import UnknownModel, class_names, column, labels, names, through_library
from .regression import described, estimation_sample, refitted_by_ols

_VECM_OPTIONS = [
    "exog",
    "exog_coint",
    "k_ar_diff",
    "coint_rank",
    "deterministic",
    "seasons",
    "first_season",
]


def adapt_autoreg(results: Any, *, library: bool) -> AdaptedModel:
    """Adapt `AutoRegResults` or `ARDLResults`."""
    model = results.model
    if "statsmodels.UECM" in class_names(model):
        raise UnknownModel("UECM is fitted to differences; the same model as an ARDL is supported")
    series = column(model.endog)
    if np.isnan(series).any():
        raise UntestableError("the autoregression was fitted to missing values: no residuals")
    params = np.asarray(results.params)
    lags = np.array(model.ar_lags or [], int)
    design = np.asarray(model._x, float)
    # The columns are the deterministic terms, then the lags, then any regressors.
    n_deterministic = model._deterministics.in_sample().shape[1]
    lag_columns = n_deterministic + np.arange(len(lags))
    regressors = np.delete(design, lag_columns, axis=1)
    residuals = column(model._y) - design @ params[:, None]
    fitted = LeastSquares(
        series,
        residuals,
        lags,
        params[lag_columns, None, None],
        regressors,
        estimation_sample(design, residuals),
        deterministic=regressors.shape[1] == n_deterministic,
    )
    sp = model.period if model.seasonal else None
    if sp:
        fitted.seasonal_df = int((lags % sp == 0).sum())
    order = len(lags) if len(lags) == lags.max(initial=0) else lags.tolist()
    index = labels(model, fitted.start)
    adapted = described(fitted, series, index, f"AR({order})", n_params=len(params) + 1)
    adapted = replace(adapted, columns=names(model), sp=sp)
    return refitted_by_ols(adapted, regressors) if library else adapted


def adapt_var(results: Any, *, library: bool) -> AdaptedModel:
    """Adapt `VARResults`."""
    model = results.model
    series = column(model.endog)
    p = results.k_ar
    k = series.shape[1]
    design = np.asarray(results.endog_lagged, float)
    regressors = design[:, : design.shape[1] - p * k]
    fitted = LeastSquares(
        series,
        column(results.resid),
        np.arange(1, p + 1),
        np.asarray(results.coefs).reshape(p, k, k),
        regressors,
        deterministic=model.exog is None,
    )
    n_params = int(np.size(results.params)) + k
    adapted = described(fitted, series, labels(model, fitted.start), f"VAR({p})", n_params=n_params)
    adapted = replace(adapted, columns=names(model))
    return refitted_by_ols(adapted, regressors) if library else adapted


def _vecm_refit(model: Any, series: Array) -> Array:
    options = {name: getattr(model, name) for name in _VECM_OPTIONS}
    return type(model)(series, **options).fit().resid


def adapt_vecm(results: Any, *, library: bool) -> AdaptedModel:
    """Adapt `VECMResults`: simulate its VAR form, and always refit by Johansen's method."""
    model = results.model
    series = column(model.endog)
    residuals = column(np.real(results.resid))
    ar = np.real(results.var_rep)
    no_regressors = np.empty((len(residuals), 0))
    lags = np.arange(1, len(ar) + 1)
    fitted = LeastSquares(series, residuals, lags, ar, no_regressors, deterministic=False)
    k = series.shape[1]
    rank = results.coint_rank
    # The loadings are k * rank coefficients; the cointegrating vectors converge too fast to
    # count (Lütkepohl 2005, section 8.4.1).
    fitted.exact_df = model.k_ar_diff + rank / k
    fitted.model_df = model.k_ar_diff + int(rank >= k / 2)
    n_params = k * k * model.k_ar_diff + rank * (2 * k - rank) + k
    adapted = described(fitted, series, labels(model, fitted.start), "VECM", n_params=n_params)
    adapted = replace(adapted, columns=names(model), sp=model.seasons or None)
    return through_library(adapted, partial(_vecm_refit, model))
