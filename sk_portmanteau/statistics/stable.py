"""Stable Paretian laws: McCulloch's estimator and a fast sampler.

The tables, for beta from 0 up, are from
J. H. McCulloch (1986), "Simple consistent estimators of stable distribution parameters",
Communications in Statistics: Simulation and Computation 15, 1109-1136. The values are as SciPy
tabulates them, which has no public function for this estimator.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from .._core.exceptions import UntestableError
from .._core.types import Array

# fmt: off
#: The rows and columns of ALPHA and BETA: (q95 - q5) / (q75 - q25), and
#: (q95 + q5 - 2 q50) / (q95 - q5).
TAIL_RATIOS = [2.439, 2.5, 2.6, 2.7, 2.8, 3, 3.2, 3.5, 4, 5, 6, 8, 10, 15, 25]
SKEW_RATIOS = [0, 0.1, 0.2, 0.3, 0.5, 0.7, 1]

#: Table III.
ALPHA = [
    [2.000, 2.000, 2.000, 2.000, 2.000, 2.000, 2.000],
    [1.916, 1.924, 1.924, 1.924, 1.924, 1.924, 1.924],
    [1.808, 1.813, 1.829, 1.829, 1.829, 1.829, 1.829],
    [1.729, 1.730, 1.737, 1.745, 1.745, 1.745, 1.745],
    [1.664, 1.663, 1.663, 1.668, 1.676, 1.676, 1.676],
    [1.563, 1.560, 1.553, 1.548, 1.547, 1.547, 1.547],
    [1.484, 1.480, 1.471, 1.460, 1.448, 1.438, 1.438],
    [1.391, 1.386, 1.378, 1.364, 1.337, 1.318, 1.318],
    [1.279, 1.273, 1.266, 1.250, 1.210, 1.184, 1.150],
    [1.128, 1.121, 1.114, 1.101, 1.067, 1.027, 0.973],
    [1.029, 1.021, 1.014, 1.004, 0.974, 0.935, 0.874],
    [0.896, 0.892, 0.884, 0.883, 0.855, 0.823, 0.769],
    [0.818, 0.812, 0.806, 0.801, 0.780, 0.756, 0.691],
    [0.698, 0.695, 0.692, 0.689, 0.676, 0.656, 0.597],
    [0.593, 0.590, 0.588, 0.586, 0.579, 0.563, 0.513],
]

#: Table IV. Values above one serve the interpolation alone.
BETA = [
    [0.000, 2.160, 1.000, 1.000, 1.000, 1.000, 1.000],
    [0.000, 1.592, 3.390, 1.000, 1.000, 1.000, 1.000],
    [0.000, 0.759, 1.800, 1.000, 1.000, 1.000, 1.000],
    [0.000, 0.482, 1.048, 1.694, 1.000, 1.000, 1.000],
    [0.000, 0.360, 0.760, 1.232, 2.229, 1.000, 1.000],
    [0.000, 0.253, 0.518, 0.823, 1.575, 1.000, 1.000],
    [0.000, 0.203, 0.410, 0.632, 1.244, 1.906, 1.000],
    [0.000, 0.165, 0.332, 0.499, 0.943, 1.560, 1.000],
    [0.000, 0.136, 0.271, 0.404, 0.689, 1.230, 2.195],
    [0.000, 0.109, 0.216, 0.323, 0.539, 0.827, 1.917],
    [0.000, 0.096, 0.190, 0.284, 0.472, 0.693, 1.759],
    [0.000, 0.082, 0.163, 0.243, 0.412, 0.601, 1.596],
    [0.000, 0.074, 0.147, 0.220, 0.377, 0.546, 1.482],
    [0.000, 0.064, 0.128, 0.191, 0.330, 0.478, 1.362],
    [0.000, 0.056, 0.112, 0.167, 0.285, 0.428, 1.274],
]

#: The rows and columns of SPREAD and OFFSET.
ALPHAS = [0.5, 0.6, 0.7, 0.8, 0.9, 1, 1.1, 1.2, 1.3, 1.4, 1.5, 1.6, 1.7, 1.8, 1.9, 2]
BETAS = [0, 0.25, 0.5, 0.75, 1]

#: Table V: the interquartile range, in scales.
SPREAD = [
    [2.588, 3.073, 4.534, 6.636, 9.144],
    [2.337, 2.634, 3.542, 4.808, 6.247],
    [2.189, 2.392, 3.004, 3.844, 4.775],
    [2.098, 2.244, 2.676, 3.265, 3.912],
    [2.040, 2.149, 2.461, 2.886, 3.356],
    [2.000, 2.085, 2.311, 2.624, 2.973],
    [1.980, 2.040, 2.205, 2.435, 2.696],
    [1.965, 2.007, 2.125, 2.294, 2.491],
    [1.955, 1.984, 2.067, 2.188, 2.333],
    [1.946, 1.967, 2.022, 2.106, 2.211],
    [1.939, 1.952, 1.988, 2.045, 2.116],
    [1.933, 1.940, 1.962, 1.997, 2.043],
    [1.927, 1.930, 1.943, 1.961, 1.987],
    [1.921, 1.922, 1.927, 1.936, 1.947],
    [1.914, 1.915, 1.916, 1.918, 1.921],
    [1.908, 1.908, 1.908, 1.908, 1.908],
]

#: Table VII: the location less the median, in scales.
OFFSET = [
    [ 0.000, -0.061, -0.279, -0.659, -1.198],
    [ 0.000, -0.078, -0.272, -0.581, -0.997],
    [ 0.000, -0.089, -0.262, -0.520, -0.853],
    [ 0.000, -0.096, -0.250, -0.469, -0.742],
    [ 0.000, -0.099, -0.237, -0.424, -0.652],
    [ 0.000, -0.098, -0.223, -0.380, -0.576],
    [ 0.000, -0.095, -0.208, -0.346, -0.508],
    [ 0.000, -0.090, -0.192, -0.310, -0.447],
    [ 0.000, -0.084, -0.173, -0.276, -0.390],
    [ 0.000, -0.075, -0.154, -0.241, -0.335],
    [ 0.000, -0.066, -0.134, -0.206, -0.283],
    [ 0.000, -0.056, -0.111, -0.170, -0.232],
    [ 0.000, -0.043, -0.088, -0.132, -0.179],
    [ 0.000, -0.030, -0.061, -0.092, -0.123],
    [ 0.000, -0.017, -0.032, -0.049, -0.064],
    [ 0.000,  0.000,  0.000,  0.000,  0.000],
]
# fmt: on

#: Closer to alpha = 1 than this, the general sampler loses its digits.
_NEAR_CAUCHY = 1e-6


class StableParameters(NamedTuple):
    """A stable law in Nolan's S0 form, which is continuous at ``alpha = 1``."""

    alpha: Any
    beta: Any
    scale: Any
    location: Any


def _interpolate(
    table: Sequence[Sequence[float]],
    rows: Sequence[float],
    columns: Sequence[float],
    row: float,
    column: float,
) -> float:
    """Read a table bilinearly; beyond an edge, read the edge."""
    return float(np.interp(row, rows, [np.interp(column, columns, line) for line in table]))


def mcculloch(values: Array) -> StableParameters:
    """Estimate a stable law from five quantiles of a sample, by McCulloch's (1986) tables."""
    q5, q25, median, q75, q95 = np.percentile(values, [5, 25, 50, 75, 95]).tolist()
    if not q75 > q25:
        raise UntestableError(
            "a stable distribution cannot be fitted: half of the values are equal"
        )
    tail_ratio = (q95 - q5) / (q75 - q25)
    skew_ratio = ((q95 - median) - (median - q5)) / (q95 - q5)
    side = math.copysign(1.0, skew_ratio)

    at_ratios = TAIL_RATIOS, SKEW_RATIOS, tail_ratio, abs(skew_ratio)
    alpha = _interpolate(ALPHA, *at_ratios)
    beta = min(_interpolate(BETA, *at_ratios), 1.0)
    at_shape = ALPHAS, BETAS, alpha, beta
    scale = (q75 - q25) / _interpolate(SPREAD, *at_shape)
    location = median + side * scale * _interpolate(OFFSET, *at_shape)
    if alpha == 2:  # the law is Gaussian, whatever beta is
        return StableParameters(alpha, 0.0, scale, location)
    return StableParameters(alpha, side * beta, scale, location)


def draw_stable(
    rng: np.random.Generator, alpha: float, beta: float, shape: int | tuple[int, ...]
) -> Array:
    """Draw from the standard S0 law by the method of Chambers, Mallows and Stuck (1976)."""
    angle = np.pi * (rng.random(shape) - 0.5)
    wait = rng.standard_exponential(shape)
    if abs(alpha - 1) < _NEAR_CAUCHY:
        arm = np.pi / 2 + beta * angle
        logarithm = np.log(np.pi / 2 * wait * np.cos(angle) / arm)
        return 2 / np.pi * (arm * np.tan(angle) - beta * logarithm)
    skew = beta * np.tan(np.pi * alpha / 2)
    turned = alpha * angle + np.arctan(skew)
    cosine = np.cos(angle)
    power = (np.cos(angle - turned) / (wait * cosine)) ** ((1 - alpha) / alpha)
    return (1 + skew**2) ** (0.5 / alpha) * np.sin(turned) / cosine * power - skew
