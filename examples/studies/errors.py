"""The random processes of the studies. Those in ERRORS are uncorrelated, and take (rng, n)."""

from functools import cache

import numpy as np
from scipy.linalg import cholesky, toeplitz


def gaussian(rng, n):
    return rng.standard_normal(n)


def student(rng, n):
    return rng.standard_t(4, n) / np.sqrt(2)


def skewed(rng, n):
    return rng.standard_exponential(n) - 1


def stable(rng, n, alpha=1.5, beta=0.0):
    """Chambers, Mallows and Stuck's method: SciPy's sampler would dominate the run time."""
    angle, wait = np.pi * (rng.random(n) - 0.5), rng.standard_exponential(n)
    skew = beta * np.tan(np.pi * alpha / 2)
    turned = alpha * angle + np.arctan(skew)
    power = (np.cos(angle - turned) / (wait * np.cos(angle))) ** (1 / alpha - 1)
    return (1 + skew**2) ** (0.5 / alpha) * np.sin(turned) / np.cos(angle) * power


def volatile(shocks, omega, alpha, beta):
    """Drive a GARCH(1,1) with the shocks, from its mean variance."""
    errors, variance = [], omega / (1 - alpha - beta)
    for shock in shocks.tolist():
        errors.append(shock * variance**0.5)
        variance = omega + alpha * errors[-1] ** 2 + beta * variance
    return np.array(errors)


@cache
def fractional(n, d):
    """Return the matrix that turns n shocks into stationary fractionally integrated noise."""
    lags = np.arange(1, n)
    return cholesky(toeplitz(np.cumprod(np.r_[1, (lags - 1 + d) / (lags - d)])), True)


def garch(rng, n):
    return volatile(rng.standard_normal(n + 100), 0.05, 0.15, 0.8)[100:]


def variance_break(rng, n):
    return rng.standard_normal(n) * np.where(np.arange(n) < 0.8 * n, 1, 4)


def outliers(rng, n):
    return rng.standard_normal(n) * np.where(rng.random(n) < 0.02, 10, 1)


def sparse_counts(rng, n):
    return (rng.poisson(0.2, n) - 0.2) / np.sqrt(0.2)


ERRORS = {
    "Gaussian": gaussian,
    "t": student,
    "skewed": skewed,
    "stable": stable,
    "GARCH": garch,
    "break": variance_break,
    "outliers": outliers,
    "counts": sparse_counts,
}
