"""Tail probabilities of weighted sums of independent chi-square variables."""

import numpy as np

from ..._types import Array

_PANELS = 24
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(12)


def tail_probability(x: float, weights: Array) -> float:
    """Return P(sum(weights * chi2_1) > x) for weights that are not negative.

    This is Imhof's (1961) inversion of the characteristic function, moved onto a ray through
    the saddle point, where the integrand decays without oscillating and far tails stay accurate.
    """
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

    # Gauss-Legendre panels in u = log(1 + distance), as the decay can be slow.
    step = np.log1p(40 + 200 / (x * width)) / _PANELS
    u = step * (np.arange(_PANELS)[:, None] + (_NODES + 1) / 2)
    s = saddle + np.expm1(u) * ray
    exponent = -0.5 * np.log(1 - 2 * weights * s[..., None]).sum(axis=-1) - s * x - np.log(s)
    area = ((np.exp(exponent + u) * ray).imag @ _WEIGHTS).sum() * step / 2
    return float(np.clip(area / np.pi, 0, 1))
