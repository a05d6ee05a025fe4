"""Stable Paretian laws: McCulloch's estimator and a fast sampler."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from .._exceptions import UntestableError
from .._types import Array
from . import stable_tables as tables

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
        raise UntestableError("a stable law cannot be fitted: half of the values are equal")
    tail_ratio = (q95 - q5) / (q75 - q25)
    skew_ratio = ((q95 - median) - (median - q5)) / (q95 - q5)
    side = math.copysign(1.0, skew_ratio)

    at_ratios = tables.TAIL_RATIOS, tables.SKEW_RATIOS, tail_ratio, abs(skew_ratio)
    alpha = _interpolate(tables.ALPHA, *at_ratios)
    beta = min(_interpolate(tables.BETA, *at_ratios), 1.0)
    at_shape = tables.ALPHAS, tables.BETAS, alpha, beta
    scale = (q75 - q25) / _interpolate(tables.SPREAD, *at_shape)
    location = median + side * scale * _interpolate(tables.OFFSET, *at_shape)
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
