"""Lag polynomials. Coefficients run down the first axis, so a batch is a matrix."""

from dataclasses import dataclass

import numpy as np

from .._types import Array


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
