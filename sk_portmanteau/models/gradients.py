"""Derivatives of residuals by ARMA parameters, as filters of past innovations."""

from collections.abc import Sequence

import numpy as np

from .._types import Array
from .polynomials import Factor


def arma_gradients(factors: Sequence[Factor], length: int) -> Array:
    """For one variable: the coefficient at lag j of a factor f gives the filter B^j / f(B)."""
    from scipy.signal import lfilter

    lags = np.arange(1, length + 1)
    columns = [
        lfilter([1.0], factor.polynomial(), (lags == lag).astype(float))
        for factor in factors
        for lag in factor.lags[factor.free]
    ]
    return np.reshape(columns, (len(columns), length)).T[:, None, None, :]


def impulse_responses(ar: Array, ma: Array, length: int) -> Array:
    """Return the first ``length`` weights of (I - sum(ar B^i))^-1 (I + sum(ma B^j))."""
    k = ar.shape[1]
    weights = np.zeros((length + len(ma), k, k))
    weights[0] = np.eye(k)
    weights[1 : len(ma) + 1] = ma
    for lag in range(1, length):
        used = min(lag, len(ar))
        weights[lag] += (ar[:used] @ weights[lag - used : lag][::-1]).sum(axis=0)
    return weights[:length]


def varma_gradients(ar: Array, ma: Array, residuals: Array, length: int) -> Array:
    """For several variables, with every entry of every lag matrix free."""
    from scipy.signal import fftconvolve

    k = ar.shape[1]
    covariance = np.ma.cov(np.ma.masked_invalid(residuals), rowvar=False).data
    root = np.linalg.cholesky(covariance)
    # A coefficient acts on past values (AR) or innovations (MA). Its effect then passes through
    # the inverse of the MA polynomial, and is whitened.
    passing = np.linalg.solve(root, impulse_responses(-ma, ma[:0], length))
    past_values = impulse_responses(ar, ma, length) @ root
    past_innovations = root[None]
    columns = [np.zeros((length, k, k, 0))]
    for n_lags, past in ((len(ar), past_values), (len(ma), past_innovations)):
        # Entry (a, b) of a lag matrix gives passing[:, a] convolved with past[b, :].
        left = passing[:, :, None, :, None]
        right = past.swapaxes(1, 2)[:, None, :, None, :]
        filters = fftconvolve(left, right, axes=0)[:length].reshape(length, k, k, k * k)
        for delay in range(n_lags):
            columns.append(np.concatenate([np.zeros((delay, k, k, k * k)), filters])[:length])
    return np.concatenate(columns, axis=-1)
