"""The e-detector of Shin, Ramdas and Rinaldo, betting on bias and on autocorrelation.

Each error z is scaled by the past alone. A bet b, also from the past, multiplies its wealth by
exp(x - (x² + 2b²)/6) with x = b·z, which has mean at most one if z has mean zero and variance
at most one. A unit is added to each bet at every point, so that a late change is seen too.
"""

import numpy as np

from ..._compile.kernels import Indices, OutCube, OutMatrix, Vector, kernel, step
from ..._types import Array

# The columns of a series' row of numbers. Stored states have them in this order.
COUNT = 0
N_POSITIVE = 1
RECENT_VARIANCE = 2
SUM_OF_SQUARES = 3
LAST_ERROR = 4
N_CHANGES = 5
LAG_1 = 6
LAG_2 = 7
LAST_TIME = 8
EVIDENCE = 9
ALARM_TIME = 10
ALARM_BET = 11
ALARM_SINCE = 12
RESTARTED_AFTER = 13
SUM_OF_ERRORS = 14
SUM_OF_SIZES = 15
N_COLUMNS = 16
# What is kept for each bet. Its best run since some start dates the change.
WEALTH = 0
BEST_RUN = 1
RUN_START = 2

#: Each signal (bias, lag 1, lag 2 and the season) has a bet at each of these stakes.
STAKES = (0.25, 0.5, 1.0, -0.25, -0.5, -1.0)
WARM_UP = 20
#: Errors that are all equal may be sparse demand before its first sale, so they wait longer.
FLAT_WARM_UP = 300
_NEWEST_WEIGHT = 0.06
_LAG_WEIGHT = 0.7
_LAG_CLIP = 2.0
#: An outlier enters the scale at this many deviations, or it would deafen the monitor for good.
_SCALE_CLIP = 6.0
#: Below this share of either sign the errors are sparse, and their spikes are their variance.
_RARE_SIGN = 0.2
#: Errors that mostly repeat owe their variance to a few events. With this many changes of value
#: it is doubled, to allow for larger events that have not come yet.
_DOUBTFUL_CHANGES = 30
_MOST_WEALTH = 1e100


@step
def _variance(row: Array) -> float:
    variance = max(row[RECENT_VARIANCE], row[SUM_OF_SQUARES] / max(row[COUNT], 1.0))
    if 0 < row[N_CHANGES] < row[COUNT] / 2:
        variance *= 1 + _DOUBTFUL_CHANGES / row[N_CHANGES]
    return variance


@step
def _is_warm(row: Array) -> bool:
    needed = WARM_UP if row[N_CHANGES] > 0 else FLAT_WARM_UP
    return row[COUNT] >= needed and _variance(row) > 0


@step
def _remember(row: Array, error: float) -> None:
    """Take an error into the scale."""
    square = error * error
    rarer = min(row[N_POSITIVE], row[COUNT] - row[N_POSITIVE])
    if _is_warm(row) and rarer >= _RARE_SIGN * row[COUNT]:
        square = min(square, _SCALE_CLIP**2 * _variance(row))
    if row[COUNT] > 0 and error != row[LAST_ERROR]:
        row[N_CHANGES] += 1
    row[COUNT] += 1
    row[N_POSITIVE] += 1.0 if error > 0 else 0.0
    row[SUM_OF_SQUARES] += square
    row[SUM_OF_ERRORS] += error
    row[SUM_OF_SIZES] += abs(error)
    weight = max(_NEWEST_WEIGHT, 1 / row[COUNT])
    row[RECENT_VARIANCE] += weight * (square - row[RECENT_VARIANCE])
    row[LAST_ERROR] = error


@step
def _settle(bets: Array, signal: int, value: float, z: float, time: float) -> None:
    """Settle the bets on one signal, whose present value is known from the past."""
    for i in range(len(STAKES)):
        bet = signal * len(STAKES) + i
        stake = STAKES[i] * value
        gain = stake * z
        factor = np.exp(gain - (gain * gain + 2 * stake * stake) / 6)
        bets[WEALTH, bet] = min((bets[WEALTH, bet] + 1) * factor, _MOST_WEALTH)
        if bets[BEST_RUN, bet] <= 1:
            bets[RUN_START, bet] = time
        bets[BEST_RUN, bet] = min(max(bets[BEST_RUN, bet], 1.0) * factor, _MOST_WEALTH)


@step
def _judge(row: Array, bets: Array, time: float, threshold: float) -> None:
    """Average the bets' wealth, and note the first alarm."""
    total = 0.0
    richest = 0
    for bet in range(bets.shape[1]):
        total += bets[WEALTH, bet]
        if bets[WEALTH, bet] > bets[WEALTH, richest]:
            richest = bet
    row[EVIDENCE] = total / bets.shape[1]
    if row[EVIDENCE] >= threshold and np.isnan(row[ALARM_TIME]):
        row[ALARM_TIME] = time
        row[ALARM_BET] = richest
        row[ALARM_SINCE] = bets[RUN_START, richest]


@kernel
def advance(
    rows: OutMatrix,
    bets: OutCube,
    last_season: OutMatrix,
    series: Indices,
    times: Vector,
    errors: Vector,
    phases: Indices,
    thresholds: Vector,
) -> Array:
    """Take in points, each series' in time order, and return the evidence after each.

    ``phases`` are places in the season; -1 counts the series' own points instead.
    """
    evidence = np.empty(len(errors))
    season = last_season.shape[1]
    for point in range(len(errors)):
        i = series[point]
        row = rows[i]
        time = times[point]
        if _is_warm(row):
            # The bound keeps an error in absurd units from overflowing.
            z = min(max(errors[point] / np.sqrt(_variance(row)), -1e6), 1e6)
            as_lag = _LAG_WEIGHT * min(max(z, -_LAG_CLIP), _LAG_CLIP)
            _settle(bets[i], 0, 1.0, z, time)
            _settle(bets[i], 1, row[LAG_1], z, time)
            _settle(bets[i], 2, row[LAG_2], z, time)
            if season > 0:
                phase = phases[point] if phases[point] >= 0 else int(row[COUNT]) % season
                _settle(bets[i], 3, last_season[i, phase], z, time)
                last_season[i, phase] = as_lag
            row[LAG_2] = row[LAG_1]
            row[LAG_1] = as_lag
            _judge(row, bets[i], time, thresholds[point])
        _remember(row, errors[point])
        row[LAST_TIME] = time
        evidence[point] = row[EVIDENCE]
    return evidence
