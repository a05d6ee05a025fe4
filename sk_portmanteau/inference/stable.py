"""Stable Paretian laws: McCulloch's estimator and a fast sampler."""

from typing import Any, NamedTuple

import numpy as np

from .._exceptions import UntestableError
from .._types import Array


class StableParameters(NamedTuple):
    """A stable law in Nolan's S0 form, which is continuous at ``alpha = 1``."""

    alpha: Any
    beta: Any
    scale: Any
    location: Any


class _StartingValues(Exception):
    pass


def mcculloch(values: Array) -> StableParameters:
    """Estimate a stable law from five quantiles of a sample."""
    from scipy.stats import levy_stable

    low, median, high = np.percentile(values, [25, 50, 75])
    if not high > low:
        raise UntestableError("a stable law cannot be fitted: half of the values are equal")

    # SciPy starts its (slow) likelihood search from McCulloch's estimates; take them and leave.
    def intercept(function: Any, start: Array, **options: Any) -> None:
        raise _StartingValues(*start)

    law = type(levy_stable)(name="stable")  # the shared instance's form is a global setting
    law.parameterization = "S0"
    try:
        law.fit((values - median) / (high - low), optimizer=intercept)
    except _StartingValues as found:
        alpha, beta, location, scale = map(float, found.args)
    spread = float(high - low)
    # Skewness means nothing at alpha = 2.
    return StableParameters(alpha, beta * (alpha < 2), scale * spread, median + location * spread)


def draw_stable(rng: np.random.Generator, alpha: float, beta: float, shape: Any) -> Array:
    """Draw from the standard S0 law by the method of Chambers, Mallows and Stuck (1976)."""
    angle = np.pi * (rng.random(shape) - 0.5)
    wait = rng.standard_exponential(shape)
    if abs(alpha - 1) < 1e-6:
        arm = np.pi / 2 + beta * angle
        logarithm = np.log(np.pi / 2 * wait * np.cos(angle) / arm)
        return 2 / np.pi * (arm * np.tan(angle) - beta * logarithm)
    skew = beta * np.tan(np.pi * alpha / 2)
    turned = alpha * angle + np.arctan(skew)
    cosine = np.cos(angle)
    power = (np.cos(angle - turned) / (wait * cosine)) ** ((1 - alpha) / alpha)
    return (1 + skew**2) ** (0.5 / alpha) * np.sin(turned) / cosine * power - skew
