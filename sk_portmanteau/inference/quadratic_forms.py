"""Tail probabilities of weighted sums of independent chi-square variables."""

import numpy as np

from .._types import Array


def tail_probability(x: float, weights: Array) -> float:
    """Return P(sum(weights * chi2_1) > x) for weights that are not negative.

    This is Imhof's (1961) inversion of the characteristic function, moved onto a ray through
    the saddle point, where the integrand decays without oscillating and far tails stay accurate.
    """
    from scipy.integrate import quad
    from scipy.optimize import brentq

    largest = weights.max()
    x, weights = x / largest, weights[weights > 1e-12 * largest] / largest
    if x < 1e-10:
        return 1.0
    if x > 3 * weights.sum() + 5000:
        return 0.0
    saddle = brentq(
        lambda s: (weights / (1 - 2 * weights * s)).sum() - x - 1 / s, 1e-9, 0.5 - 1e-13
    )
    width = (2 * ((weights / (1 - 2 * weights * saddle)) ** 2).sum() + saddle**-2) ** -0.5
    ray = width * np.exp(0.4j * np.pi)

    def exponent(s: complex) -> complex:
        return -0.5 * np.log(1 - 2 * weights * s).sum() - s * x - np.log(s)

    def integrand(u: float) -> float:  # u = log(1 + distance), as the decay can be slow
        return (np.exp(exponent(saddle + np.expm1(u) * ray) - peak + u) * ray).imag

    peak = exponent(saddle)
    end = np.log1p(40 + 200 / (x * width))
    area = quad(integrand, 0, end, epsabs=0, epsrel=1e-8, limit=200, full_output=True)[0]
    return float(np.clip(area * np.exp(peak) / np.pi, 0, 1))
