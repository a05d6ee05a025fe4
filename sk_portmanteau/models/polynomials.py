"""Lag polynomials, and the derivatives of residuals by their coefficients.

Coefficients run down the first axis, so a batch is a matrix.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from .._core.types import Array


def from_partials(partials: Array) -> Array:
    """Return the autoregression with these partial autocorrelations."""
    ar = partials.copy()
    for lag in range(1, len(ar)):
        ar[:lag] -= ar[lag] * ar[:lag][::-1]
    return ar


def to_partials(ar: Array) -> Array:
    """Invert `from_partials`; all lie inside (-1, 1) only if the autoregression is stationary."""
    partials = ar.astype(float)
    with np.errstate(all="ignore"):
        for lag in range(len(ar) - 1, 0, -1):
            last = partials[lag]
            partials[:lag] = (partials[:lag] + last * partials[:lag][::-1]) / (1 - last**2)
    return partials


def differencing(d: int, seasonal_d: int = 0, sp: int = 1) -> Array:
    """Return (1 - B)^d (1 - B^sp)^D, constant term first."""
    polynomial = np.ones(1)
    for lag in [1] * d + [sp] * seasonal_d:
        polynomial = np.convolve(polynomial, np.r_[1, np.zeros(lag - 1), -1])
    return polynomial


def apply_filter(polynomial: Array, series: Array) -> Array:
    """Filter along the last axis, dropping the points that lack a full past."""
    order = len(polynomial) - 1
    n = series.shape[-1]
    filtered = series[..., order:].copy()
    for lag in np.flatnonzero(polynomial)[1:]:
        filtered += polynomial[lag] * series[..., order - lag : n - lag]
    return filtered


@dataclass(frozen=True)
class Factor:
    """One factor of a lag polynomial: 1 - sum(values B^lags) if AR, 1 + the same if MA."""

    autoregressive: bool
    lags: Array
    values: Array
    #: Which of the values were estimated.
    free: Array

    @classmethod
    def all_free(cls, lags: Array, values: Array, *, autoregressive: bool) -> "Factor":
        """Return a factor whose coefficients were all estimated."""
        return cls(autoregressive, lags, values, np.ones(len(lags), bool))

    @property
    def sign(self) -> int:
        return -1 if self.autoregressive else 1

    @property
    def complete(self) -> bool:
        """Whether every multiple of the first lag, up to the last, has a free coefficient."""
        evenly = self.lags == self.lags[0] * np.arange(1, len(self.lags) + 1)
        return bool(evenly.all() and self.free.all())

    def polynomial(self) -> Array:
        """Return all coefficients, constant term first."""
        coefficients = np.r_[1.0, np.zeros(self.lags[-1])]
        coefficients[self.lags] = self.sign * self.values
        return coefficients


def multiply(polynomial: Array, lags: Array, values: Array) -> Array:
    """Multiply a batch of polynomials by 1 + sum(values B^lags)."""
    product = np.zeros((len(polynomial) + lags[-1], polynomial.shape[1]))
    product[: len(polynomial)] = polynomial
    for lag, value in zip(lags, values, strict=True):
        product[lag : lag + len(polynomial)] += value * polynomial
    return product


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
