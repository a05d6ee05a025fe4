"""statsmodels' regressions with weights or correlated errors, and recursive least squares."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from ..._core.types import Array
from ...models.base import AdaptedModel, LibraryModel, WhiteNoise
from ...models.lagged_design import LaggedDesign
from ...models.polynomials import Factor, arma_gradients
from ..common import (
    BY_LIBRARY,
    ROUNDING_GROWTH,
    UnknownModel,
    after_start_up,
    known_base,
    labels,
    names,
)
from .regression import adapt_ols, own_lags, row_times

#: GLSAR's rho counts as estimated if it is this near to what its residuals give, in standard
#: errors. A loop written by hand leaves no other trace.
_ESTIMATED_RHO = 0.25
#: Rounds of a refit whose original was iterated by hand.
_ITERATIONS = 10


@dataclass(frozen=True)
class _Whitening:
    """How a regression's errors relate to its innovations.

    ``colour`` maps a batch of innovations to errors, ``fit(target, design)`` refits and returns
    the innovations, and ``factors`` holds any estimated autoregression of the errors.
    """

    residuals: Array
    source: str
    colour: Callable[[Array], Array]
    fit: Callable[[Array, Array], Array]
    factors: tuple[Factor, ...] = ()


def _weighted_fit(weights: Array, target: Array, design: Array) -> Array:
    from statsmodels.regression.linear_model import WLS

    return WLS(target, design, weights).fit().wresid


def _by_weights(results: Any, weights: Array, order: Array | slice) -> _Whitening:
    weights = np.broadcast_to(weights, len(results.resid))[order]
    # A row without weight has an infinite variance, and so no standardized residual.
    roots = np.sqrt(np.where(weights > 0, weights, np.nan))
    return _Whitening(
        np.asarray(results.resid)[order] * roots,
        f"weighted residuals of {type(results.model).__name__}",
        partial(np.multiply, np.nan_to_num(1 / roots)),
        partial(_weighted_fit, weights),
    )


def _whitened_fit(whitener: Array, target: Array, design: Array) -> Array:
    from statsmodels.regression.linear_model import OLS

    return OLS(whitener @ target, whitener @ design).fit().resid


def _coloured(root: Array, innovations: Array) -> Array:
    return innovations @ root.T


def _by_covariance(results: Any) -> _Whitening:
    # A lower-triangular root makes each residual the error of a forecast from earlier ones.
    root = np.linalg.cholesky(results.model.sigma)
    whitener = np.linalg.inv(root)
    return _Whitening(
        whitener @ np.asarray(results.resid),
        "standardized one-step errors of GLS, under its given covariance",
        partial(_coloured, root),
        partial(_whitened_fit, whitener),
    )


def _autoregressive_fit(rho: Array, iterations: int, target: Array, design: Array) -> Array:
    from statsmodels.regression.linear_model import GLSAR

    if not iterations:
        return GLSAR(target, design, rho).fit().wresid
    return GLSAR(target, design, len(rho)).iterative_fit(iterations).wresid


def _autocorrelated(rho: Array, innovations: Array) -> Array:
    from scipy.signal import lfilter

    return lfilter([1.0], np.r_[1, -rho], np.pad(innovations, ((0, 0), (len(rho), 0))))


def _iterations(results: Any) -> int:
    """Return how many rounds estimated GLSAR's rho; 0 if it was given."""
    from statsmodels.regression.linear_model import yule_walker

    rho = results.model.rho
    if not rho.any():
        return 0
    if len(getattr(results, "history", {}).get("rho", ())) > 1:
        return len(results.history["rho"])
    implied, _ = yule_walker(results.resid, order=len(rho), result_object=False)
    estimated = np.abs(implied - rho).max() < _ESTIMATED_RHO / np.sqrt(len(results.resid))
    return _ITERATIONS if estimated else 0


def _by_autoregression(results: Any) -> _Whitening:
    rho = np.array(results.model.rho, float)
    order = len(rho)
    iterations = _iterations(results)
    source = f"one-step errors of GLSAR({order}){after_start_up(order)}"
    factors: tuple[Factor, ...] = ()
    if iterations:
        factors = (Factor(True, np.arange(1, order + 1), rho, np.ones(order, bool)),)
    else:
        source += ", with rho as given"
    return _Whitening(
        np.asarray(results.wresid),
        source,
        partial(_autocorrelated, rho),
        partial(_autoregressive_fit, rho, iterations),
        factors,
    )


def _simulate(lagged: LaggedDesign, whitening: _Whitening, innovations: Array) -> Array:
    changes = np.nan_to_num(innovations[..., 0] - whitening.residuals)
    return lagged.targets(whitening.colour(changes))[..., None]


def _refit(lagged: LaggedDesign, whitening: _Whitening, series: Array) -> Array:
    return whitening.fit(series[:, 0], lagged.design_for(series[:, 0]))


def adapt_regression(results: Any, *, library: bool) -> AdaptedModel:
    """Adapt the results of `OLS`, `WLS`, `GLS` or `GLSAR`; the last three refit by statsmodels."""
    model = results.model
    family = known_base(model, [f"statsmodels.{name}" for name in ("OLS", "WLS", "GLS", "GLSAR")])
    if family is None:
        raise UnknownModel(f"this package cannot read the residuals of {type(model).__name__}")
    if family == "statsmodels.OLS" or (family == "statsmodels.GLS" and model.sigma is None):
        return adapt_ols(results, library=library)

    line = row_times(model)
    order = line.order
    if family == "statsmodels.WLS":
        whitening = _by_weights(results, model.weights, order)
    elif family == "statsmodels.GLS" and model.sigma.ndim == 1:
        whitening = _by_weights(results, 1 / model.sigma, order)
    elif not isinstance(order, slice):
        raise ValueError(
            f"{type(model).__name__} takes its rows to be in time order, and these were not; "
            "sort them and fit again"
        )
    elif family == "statsmodels.GLS":
        whitening = _by_covariance(results)
    else:
        whitening = _by_autoregression(results)

    design = np.asarray(model.exog, float)[order]
    target = np.asarray(model.endog, float)[order]
    lags = own_lags(design, target, line.positions)
    lagged = LaggedDesign(design, target, np.asarray(results.params), lags)
    n_rho = sum(len(factor.lags) for factor in whitening.factors)
    fitted = LibraryModel(
        whitening.residuals[:, None],
        partial(_simulate, lagged, whitening),
        partial(_refit, lagged, whitening),
        model_df=len(lags) + n_rho,
        gradients=None if lags else partial(arma_gradients, whitening.factors),
    )
    # Whitening changes the units, and with them the size of a rounding error.
    units = np.nanmax(np.abs(whitening.residuals)) / (np.abs(results.resid).max() or 1.0)
    return AdaptedModel(
        fitted,
        labels(model)[order][len(target) - len(whitening.residuals) :],
        whitening.source,
        BY_LIBRARY,
        names(model),
        n_params=design.shape[1] + n_rho + 1,
        size=ROUNDING_GROWTH * np.abs(target).max() * units,
    )


def adapt_recursive(results: Any, *, library: bool) -> AdaptedModel:
    """Adapt `RecursiveLSResults`, whose every residual comes from a fit to earlier rows.

    Those are white noise under the model (Brown, Durbin and Evans, 1975), so need no refit.
    """
    model = results.model
    start = int(max(results.loglikelihood_burn, results.nobs_diffuse))
    target = np.asarray(model.endog, float)[:, 0]
    residuals = np.where(np.isnan(target), np.nan, results.resid_recursive)
    return AdaptedModel(
        WhiteNoise(residuals[start:, None]),
        labels(model, start),
        f"recursive residuals of RecursiveLS{after_start_up(start)}",
        columns=names(model),
        n_params=model.k_exog - model.k_constraints + 1,
        size=ROUNDING_GROWTH * np.nanmax(np.abs(target)),
    )
