"""BFGS within bounds, run on a whole batch of likelihoods in step.

SciPy minimizes one function at a time, and its overhead alone exceeds the cost of a refit.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from .._compile import summing_kernel
from .._types import Array

_MAX_STEPS = 200


@dataclass(frozen=True)
class Box:
    """Where the search starts and its bounds; equal bounds fix a parameter.

    Parameters should be scaled so that a step of one is long.
    """

    start: Array
    lower: Array
    upper: Array


def minimize(
    objective: Callable[[Array, Array], Array],
    size: int,
    box: Box,
    curvature: Array,
    tolerance: float,
) -> Array:
    """Minimize ``size`` negative log likelihoods; return parameters by series, NaN on failure.

    ``objective(rows, params)`` evaluates column i of ``params`` on series ``rows[i]``.
    ``curvature`` guesses the Hessian in the free parameters.
    """
    free = np.flatnonzero(box.lower < box.upper)
    count = len(free)
    lower, upper = box.lower[free], box.upper[free]
    # The ridge keeps the first step short where the likelihood is flat.
    curvature = curvature + 4 * np.eye(count)
    nudge = 1e-4 / np.sqrt(np.diag(curvature))
    inverse = np.tile(np.linalg.inv(curvature), (size, 1, 1))
    best = np.tile(box.start[free], (size, 1))
    trial, gradient = best.copy(), np.zeros_like(best)
    lowest, stride = np.full(size, np.inf), np.ones(size)
    active = np.arange(size if count else 0)
    for _ in range(_MAX_STEPS):
        if not len(active):
            break
        points = _probes(box.start, free, trial, active, nudge, upper)
        with np.errstate(all="ignore"):
            values = objective(np.repeat(active, count + 1), points).reshape(-1, count + 1)
        state = best, lowest, gradient, inverse, trial, stride
        active = active[_advance(values, active, tolerance, nudge, lower, upper, *state)]
    params = np.tile(box.start[:, None], size)
    params[free] = np.where(np.isfinite(lowest), best.T, np.nan)
    return params


@summing_kernel
def _probes(
    start: Array, free: Array, trial: Array, active: Array, nudge: Array, upper: Array
) -> Array:
    """Lay out each trial point, followed by one neighbour for each forward difference."""
    width = len(free) + 1
    points = np.empty((len(start), len(active) * width))
    for i in range(len(start)):
        for c in range(points.shape[1]):
            points[i, c] = start[i]
    for i in range(len(free)):
        for a in range(len(active)):
            x = trial[active[a], i]
            for c in range(width):
                points[free[i], a * width + c] = x
            points[free[i], a * width + i + 1] += -nudge[i] if x + nudge[i] > upper[i] else nudge[i]
    return points


@summing_kernel
def _advance(
    values: Array,
    active: Array,
    tolerance: float,
    nudge: Array,
    lower: Array,
    upper: Array,
    best: Array,
    lowest: Array,
    gradient: Array,
    inverse: Array,
    trial: Array,
    stride: Array,
) -> Array:
    """Accept or shorten each trial step and propose the next; return who goes on."""
    count = len(nudge)
    going = np.zeros(len(active), np.bool_)
    step, change, pulled = np.empty(count), np.empty(count), np.empty(count)
    scratch = np.empty((count, count))
    for a in range(len(active)):
        b = active[a]
        x, g, h, value = best[b], gradient[b], inverse[b], values[a, 0]
        slope, total = 0.0, value
        for i in range(count):
            step[i] = trial[b, i] - x[i]
            slope += g[i] * step[i]
            total += values[a, i + 1]
        if not (np.isfinite(total) and value <= lowest[b] + 1e-4 * slope):
            shrink = -0.5 * slope / (value - lowest[b] - slope)
            shrink = min(max(shrink, 0.1), 0.5) if np.isfinite(shrink) else 0.25
            stride[b] *= shrink
            for i in range(count):
                trial[b, i] = x[i] + shrink * step[i]
            going[a] = -slope * shrink > 0.001 * tolerance
            continue
        gained, bend = lowest[b] - value, 0.0
        for i in range(count):
            signed = -nudge[i] if trial[b, i] + nudge[i] > upper[i] else nudge[i]
            change[i] = (values[a, i + 1] - value) / signed - g[i]
            bend += change[i] * step[i]
        # Powell's damping keeps the Hessian positive where the likelihood is not concave.
        expected = -stride[b] * slope
        mix = 1.0 if bend >= 0.2 * expected else 0.8 * expected / (expected - bend)
        bend = mix * bend + (1 - mix) * expected
        for i in range(count):
            before = g[i]
            g[i] += change[i]
            change[i] = mix * change[i] - (1 - mix) * stride[b] * before
            x[i] = trial[b, i]
        lowest[b] = value
        if bend > 0:
            weight = bend
            for i in range(count):
                total = 0.0
                for j in range(count):
                    total += h[i, j] * change[j]
                pulled[i] = total
                weight += total * change[i]
            for i in range(count):
                along, across = (weight * step[i] / bend - pulled[i]) / bend, step[i] / bend
                for j in range(count):
                    h[i, j] += along * step[j] - across * pulled[j]
        _newton_step(x, g, h, lower, upper, step, change, pulled, scratch)
        promise, longest = 0.0, 1.0
        for i in range(count):
            promise -= 0.5 * g[i] * step[i]
            longest = max(longest, abs(step[i]))
        stride[b] = 1 / longest
        for i in range(count):
            trial[b, i] = min(max(x[i] + step[i] / longest, lower[i]), upper[i])
        going[a] = promise > tolerance or (promise > 0.001 * tolerance and gained > 100 * tolerance)
        if not going[a] and promise > 0 and longest == 1:  # too small a step to need checking
            for i in range(count):
                x[i] = trial[b, i]
    return going


@summing_kernel
def _newton_step(
    x: Array,
    g: Array,
    inverse: Array,
    lower: Array,
    upper: Array,
    step: Array,
    reached: Array,
    column: Array,
    h: Array,
) -> None:
    """Walk towards the Newton step, pinning each parameter at the bound it meets."""
    count = len(x)
    for i in range(count):
        total = 0.0
        for j in range(count):
            h[i, j] = inverse[i, j]
            total -= h[i, j] * g[j]
        step[i], reached[i] = total, 0.0
    for _ in range(count):
        pinned, share, target = -1, 1.0, 0.0
        for i in range(count):
            if h[i, i] <= 0:
                continue
            if (g[i] > 0 and x[i] <= lower[i] + 1e-12) or (g[i] < 0 and x[i] >= upper[i] - 1e-12):
                pinned, share, target = i, 0.0, 0.0
                break
            allowed = min(max(step[i], lower[i] - x[i]), upper[i] - x[i])
            if allowed != step[i] and (allowed - reached[i]) / (step[i] - reached[i]) < share:
                pinned, share, target = i, (allowed - reached[i]) / (step[i] - reached[i]), allowed
        if pinned < 0:
            return
        shift = (target - step[pinned]) / h[pinned, pinned]
        for i in range(count):
            column[i] = h[pinned, i]
            reached[i] += share * (step[i] - reached[i])
            step[i] += shift * column[i]
        for i in range(count):
            factor = column[i] / column[pinned]
            for j in range(count):
                h[i, j] -= factor * column[j]
        for i in range(count):
            h[i, pinned] = h[pinned, i] = 0.0
        step[pinned] = target
