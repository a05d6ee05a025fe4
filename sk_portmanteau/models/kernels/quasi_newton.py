"""One round of BFGS within bounds, for each search of a batch that is still going."""

import numpy as np

from ..._compile.functions import clip, copy, dot, is_finite
from ..._compile.kernels import Indices, Matrix, OutMatrix, OutVector, Vector, portable_kernel, step
from ..._compile.lanes import (
    LaneList,
    Lanes,
    absolute,
    blocks,
    chosen_rows_of,
    columns_of,
    empty,
    in_any_lane,
    repeated,
    where,
    zeros,
)

# The usual constants of Nocedal and Wright (2006), sections 3.1, 3.5 and 18.3.
_SUFFICIENT_DECREASE = 1e-4
_SHORTEST_BACKTRACK = 0.1
_LONGEST_BACKTRACK = 0.5
_BLIND_BACKTRACK = 0.25
_LEAST_BEND = 0.2

_ON_BOUND = 1e-12
# In tolerances: a promise that is never worth a step, and a gain after which the Hessian is
# too rough to trust a small promise.
_HOPELESS = 0.001
_SURPRISING = 100.0

#: The columns of ``progress``: the lowest value so far, and the share of the Newton step on trial.
LOWEST = 0
STRIDE = 1


@step
def _update_inverse(
    inverse: LaneList, move: LaneList, change: LaneList, bend: Lanes, wanted: Lanes, count: int
) -> None:
    """Apply BFGS's formula, for a ``move`` that changed the gradient by ``change``."""
    pulled = zeros(count)
    for i in range(count):
        total = repeated(0.0)
        for j in range(count):
            total += inverse[i * count + j] * change[j]
        pulled[i] = where(wanted, total, 0.0)
    weight = bend + dot(pulled, change, count)
    for i in range(count):
        along = where(wanted, (weight * move[i] / bend - pulled[i]) / bend, 0.0)
        across = where(wanted, move[i] / bend, 0.0)
        for j in range(count):
            inverse[i * count + j] += along * move[j] - across * pulled[j]


@step
def _newton_step(
    point: LaneList, gradient: LaneList, inverse: LaneList, lower: Vector, upper: Vector
) -> LaneList:
    """Walk towards the Newton step, pinning each parameter at the bound it meets.

    This uses ``inverse`` up: it becomes that of the parameters that are left free.
    """
    count = lower.shape[0]
    move = zeros(count)
    walked = zeros(count)
    for i in range(count):
        total = repeated(0.0)
        for j in range(count):
            total -= inverse[i * count + j] * gradient[j]
        move[i] = total

    for _ in range(count):
        # Find the first bound on the way. One that the gradient already presses on comes first.
        pinned = repeated(-1.0)
        share = repeated(1.0)
        target = repeated(0.0)
        for i in range(count):
            presses_down = (gradient[i] > 0.0) & (point[i] <= lower[i] + _ON_BOUND)
            presses_up = (gradient[i] < 0.0) & (point[i] >= upper[i] - _ON_BOUND)
            presses = presses_down | presses_up
            allowed = clip(move[i], lower[i] - point[i], upper[i] - point[i])
            reach = where(presses, -np.inf, (allowed - walked[i]) / (move[i] - walked[i]))
            is_first = (inverse[i * count + i] > 0.0) & (reach < share)
            pinned = where(is_first, i, pinned)
            share = where(is_first, reach, share)
            target = where(is_first, where(presses, 0.0, allowed), target)
        if not in_any_lane(pinned >= 0.0):
            break

        # Hold that parameter there, and let the others make up for it.
        row = zeros(count)
        pivot = repeated(1.0)
        miss = repeated(0.0)
        for i in range(count):
            is_pinned = pinned == i
            if in_any_lane(is_pinned):
                pivot = where(is_pinned, inverse[i * count + i], pivot)
                miss = where(is_pinned, target - move[i], miss)
                for j in range(count):
                    row[j] = where(is_pinned, inverse[i * count + j], row[j])
        share = clip(share, 0.0, 1.0)
        for i in range(count):
            factor = row[i] / pivot
            walked[i] += share * (move[i] - walked[i])
            move[i] = where(pinned == i, target, move[i] + miss * factor)
            for j in range(count):
                entry = inverse[i * count + j] - factor * row[j]
                inverse[i * count + j] = where(pinned == j, 0.0, entry)
    return move


@portable_kernel
def advance(
    active: Indices,
    trial_values: Vector,
    trial_gradients: Matrix,
    lower: Vector,
    upper: Vector,
    tolerance: float,
    best_points: OutMatrix,
    best_gradients: OutMatrix,
    inverse_hessians: OutMatrix,
    trial_points: OutMatrix,
    progress: OutMatrix,
    goes_on: OutVector,
) -> None:
    """Accept or shorten each trial step, propose the next, and mark with 1 who goes on.

    The state of the searches has a row for each. The values and gradients at the trial points,
    and ``goes_on``, have a column for each active one.
    """
    count = lower.shape[0]
    point = empty(count)
    gradient = empty(count)
    move = empty(count)
    change = empty(count)
    inverse = empty(count * count)
    for first in blocks(active.shape[0]):
        stored_point = chosen_rows_of(best_points, active, first)
        stored_gradient = chosen_rows_of(best_gradients, active, first)
        stored_inverse = chosen_rows_of(inverse_hessians, active, first)
        trial = chosen_rows_of(trial_points, active, first)
        record = chosen_rows_of(progress, active, first)
        lowest = record[LOWEST]
        stride = record[STRIDE]
        value = columns_of(trial_values, first)[0]
        copy(stored_point, point, count)
        copy(stored_gradient, gradient, count)
        copy(columns_of(trial_gradients, first), change, count)

        # Judge the trial point. If it is poor, a parabola says how far to go back.
        checksum = value
        for i in range(count):
            move[i] = trial[i] - point[i]
            change[i] -= gradient[i]
            checksum += change[i]
        slope = dot(gradient, move, count)
        accepted = is_finite(checksum) & (value <= lowest + _SUFFICIENT_DECREASE * slope)
        vertex = -0.5 * slope / (value - lowest - slope)
        shrink = clip(vertex, _SHORTEST_BACKTRACK, _LONGEST_BACKTRACK)
        shrink = where(is_finite(vertex), shrink, _BLIND_BACKTRACK)

        # Powell's damping keeps the Hessian positive where the likelihood is not concave.
        bend = dot(change, move, count)
        expected = -stride * slope
        damping = (1.0 - _LEAST_BEND) * expected / (expected - bend)
        mix = where(bend >= _LEAST_BEND * expected, 1.0, damping)
        bend = mix * bend + (1.0 - mix) * expected
        for i in range(count):
            before = gradient[i]
            gradient[i] = stored_gradient[i] = where(accepted, before + change[i], before)
            change[i] = mix * change[i] - (1.0 - mix) * stride * before
            point[i] = where(accepted, trial[i], point[i])
        copy(stored_inverse, inverse, count * count)
        _update_inverse(inverse, move, change, bend, accepted & (bend > 0.0), count)
        copy(inverse, stored_inverse, count * count)

        # Propose the next step. No parameter moves by more than one.
        newton = _newton_step(point, gradient, inverse, lower, upper)
        promise = -0.5 * dot(gradient, newton, count)
        longest = repeated(1.0)
        for i in range(count):
            longest = where(absolute(newton[i]) > longest, absolute(newton[i]), longest)
        needed = where(lowest - value > _SURPRISING * tolerance, _HOPELESS * tolerance, tolerance)
        # A last step this small is taken unchecked.
        is_last = accepted & (promise <= needed) & (promise > 0.0) & (longest == 1.0)
        for i in range(count):
            onwards = clip(point[i] + newton[i] / longest, lower[i], upper[i])
            trial[i] = where(accepted, onwards, point[i] + shrink * move[i])
            stored_point[i] = where(is_last, onwards, point[i])

        record[LOWEST] = where(accepted, value, lowest)
        record[STRIDE] = where(accepted, 1.0 / longest, stride * shrink)
        margin = where(accepted, promise - needed, -slope * shrink - _HOPELESS * tolerance)
        columns_of(goes_on, first)[0] = where(margin > 0.0, 1.0, 0.0)
