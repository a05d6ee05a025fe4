"""BFGS within bounds, run on a whole batch of likelihoods in step.

SciPy minimizes one function at a time, and its overhead alone exceeds the cost of a refit.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._types import Array
from .kernels.quasi_newton import LOWEST, STRIDE, advance

_MAX_STEPS = 200


@dataclass(frozen=True)
class Box:
    """Where the search starts and its bounds; equal bounds fix a parameter.

    Parameters should be scaled so that a step of one is long.
    """

    start: Array
    lower: Array
    upper: Array

    @cached_property
    def free(self) -> Array:
        """The positions of the parameters that are searched."""
        return np.flatnonzero(self.lower < self.upper)

    def starts(self, size: int) -> Array:
        """Return the start, as a column for each of so many series."""
        return np.repeat(self.start[:, None], size, axis=1)


@dataclass(frozen=True)
class Evaluation:
    """Negative log likelihoods, and a column for each with its slopes by the free parameters."""

    values: Array
    gradients: Array


def minimize(
    evaluate: Callable[[Array, Array], Evaluation],
    size: int,
    box: Box,
    hessian: Array,
    tolerance: float,
) -> Array:
    """Minimize ``size`` negative log likelihoods; return a column of parameters for each.

    ``evaluate(rows, params)`` takes column i of ``params`` to series ``rows[i]``. ``hessian`` is
    a guess at the one of the free parameters. A search that finds no finite value gives NaN.
    """
    params = box.starts(size)
    free = box.free
    if not len(free):
        return params
    bounds = box.lower[free], box.upper[free]
    best = np.tile(box.start[free], (size, 1))
    trial = best.copy()
    gradients = np.zeros_like(best)
    inverses = np.tile(np.linalg.inv(hessian).ravel(), (size, 1))
    progress = np.empty((size, 2))
    progress[:, LOWEST] = np.inf
    progress[:, STRIDE] = 1.0
    state = best, gradients, inverses, trial, progress

    active = np.arange(size)
    with np.errstate(all="ignore"):
        for _ in range(_MAX_STEPS):
            points = box.starts(len(active))
            points[free] = trial.take(active, axis=0).T
            at_trial = evaluate(active, points)
            goes_on = np.empty(len(active))
            advance(
                active, at_trial.values, at_trial.gradients, *bounds, tolerance, *state, goes_on
            )
            active = active[goes_on > 0]
            if not len(active):
                break
    params[free] = np.where(np.isfinite(progress[:, LOWEST]), best.T, np.nan)
    return params
