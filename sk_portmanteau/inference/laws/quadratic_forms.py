"""Tail probabilities of weighted sums of independent chi-square variables."""

import numpy as np

from ..._types import Array

_PANELS = 24
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(12)
#: In units of the largest weight: weights and values too small to matter.
_NEGLIGIBLE_WEIGHT = 1e-12
_NEGLIGIBLE_VALUE = 1e-10
#: So far past three times the mean, the tail is below the smallest float.
_UNDERFLOW = 5000
#: The saddle point lies between the poles at 0 and 1/2.
_BRACKET = 1e-9, 0.5 - 1e-13
#: The ray leans from the vertical towards the side on which exp(-s x) decays.
_DIRECTION = np.exp(0.4j * np.pi)
#: The integral runs over so many widths of the peak, and then so many lengths of that decay.
_PEAK_WIDTHS = 40
_DECAY_LENGTHS = 200


def tail_probability(x: float, weights: Array) -> float:
    """Return P(sum(weights * chi2_1) > x) for weights that are not negative.

    This is Imhof's (1961) inversion of the characteristic function, moved onto a ray through
    the saddle point, where the integrand decays without oscillating and far tails stay accurate.
    """
    from scipy.optimize import brentq

    largest = weights.max()
    x = x / largest
    weights = weights[weights > _NEGLIGIBLE_WEIGHT * largest] / largest
    if x < _NEGLIGIBLE_VALUE:
        return 1.0
    if x > 3 * weights.sum() + _UNDERFLOW:
        return 0.0

    def tilted(s: float) -> Array:
        return weights / (1 - 2 * weights * s)

    saddle = brentq(lambda s: tilted(s).sum() - x - 1 / s, *_BRACKET)
    width = (2 * (tilted(saddle) ** 2).sum() + saddle**-2) ** -0.5
    ray = width * _DIRECTION

    # Gauss-Legendre panels in u = log(1 + distance), as the decay can be slow.
    step = np.log1p(_PEAK_WIDTHS + _DECAY_LENGTHS / (x * width)) / _PANELS
    u = step * (np.arange(_PANELS)[:, None] + (_NODES + 1) / 2)
    s = saddle + np.expm1(u) * ray
    exponent = -0.5 * np.log(1 - 2 * weights * s[..., None]).sum(axis=-1) - s * x - np.log(s)
    area = ((np.exp(exponent + u) * ray).imag @ _WEIGHTS).sum() * step / 2
    return float(np.clip(area / np.pi, 0, 1))
