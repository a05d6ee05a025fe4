"""How much it matters: the share of the errors' variance that their own past predicts."""

import numpy as np

from .._types import Array
from ..statistics.correlogram import Correlogram
from .prepared import PreparedTest

#: Replicates whose mean share stands for chance.
_N_FOR_CHANCE = 64
#: Lags at which chance alone leaves less of the variance than this say nothing more.
_LEAST_LEFT = 0.1


def removable_shares(test: PreparedTest, correlations: Array, replicates: Array | None) -> Array:
    """Return the share, beyond chance, for each view of `Measured.correlations`."""
    kept = kept_after_near_lags(test, correlations, replicates)
    if test.measure.far_lags:
        kept = kept * _kept_after_far_lags(test, correlations)
    if test.bias:
        kept = kept * (1 - test.bias.share)
    return np.clip(1 - kept, 0.0, 1.0)


def unpredicted(correlations: Array, n: int) -> Array:
    """Return the variance that autoregressions of order 1..m leave, as a share of the whole.

    For several variables that is the ratio of the determinants, to the power 1/k.
    """
    with np.errstate(all="ignore"):
        determinants = Correlogram(correlations, n).log_determinants
    steps = determinants.copy()
    steps[:, 1:] -= determinants[:, :-1]
    return np.exp(steps / correlations.shape[-1])


def kept_after_near_lags(
    test: PreparedTest, correlations: Array, replicates: Array | None
) -> Array:
    """Return the share of the variance, beyond chance, that lags 1..m leave in each view."""
    m = test.measure.m
    shape = test.shape
    batch = correlations[None]
    if replicates is not None:
        batch = np.concatenate([batch, replicates[:_N_FOR_CHANCE]])
    flat = batch[:, :, : m + 1].reshape(-1, m + 1, shape.k, shape.k)
    left = unpredicted(flat, shape.n).reshape(len(batch), -1, m)
    if len(batch) > 1:
        by_chance = left[1:].mean(axis=0)
    else:
        free_lags = np.maximum(np.arange(1, m + 1) - shape.model_df, 0)
        by_chance = np.exp(-shape.k * free_lags[None] / shape.n)
    telling = (by_chance > _LEAST_LEFT) & np.isfinite(left[0])
    last = max(int(telling.all(axis=0).sum()) - 1, 0)
    return np.minimum(left[0, :, last] / by_chance[:, last], 1.0)


def _kept_after_far_lags(test: PreparedTest, correlations: Array) -> Array:
    """Correlate at each far lag what the near lags leave, so that nothing counts twice."""
    measure = test.measure
    residuals = test.adapted.model.residuals[None]
    kept = np.ones(len(correlations))
    for i, view in enumerate(measure.views):
        series = measure.prepared(residuals, view.transform, steady=view.steady)[0]
        autocorrelations = np.einsum("ljj->jl", correlations[i, : measure.m + 1])
        columns = list(map(_prewhitened, series.T, autocorrelations))
        for lag in measure.far_lags:
            squares = [(x[lag:] @ x[:-lag] / (x @ x)) ** 2 for x in columns]
            kept[i] *= 1 - max(float(np.mean(squares)) - 1 / test.shape.n, 0.0)
    return kept


def _prewhitened(values: Array, autocorrelations: Array) -> Array:
    from scipy.linalg import solve_toeplitz
    from scipy.signal import fftconvolve

    centred = np.nan_to_num(values - np.nanmean(values))
    ar = solve_toeplitz(autocorrelations[:-1], autocorrelations[1:])
    return fftconvolve(centred, np.r_[1.0, -ar])[: len(centred)]
