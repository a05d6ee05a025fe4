"""How one error moves a series' detector: its scales, its bets, and the three ways to an alarm.

1. Bias and autocorrelation have the e-detector of Shin, Ramdas and Rinaldo. Each error z is scaled
   by the past alone. A bet b, also from the past, multiplies its wealth by exp(x - (x² + 2b²)/6)
   with x = b·z, which has mean at most one if z has mean zero and variance at most one. A unit is
   added to each bet at every point, so that a late change is seen too.
2. Growth has a bet of its own, on the square of the error.
3. A bet gains little at one point, however large the error. So gross faults have a runs rule.

Errors h steps ahead are independent only h points apart. Each factor is then taken to the power
1/h, which by Jensen's inequality gains no more than h interleaved detectors do on average.

Compiled loops are cached by file, so all the steps of `advance` are here.
"""

from enum import IntEnum

import numpy as np

from .._compile.loops import Indices, OutCube, OutMatrix, Vector, compiled, step
from .._core.types import Array

# The columns of a series' row of numbers. Stored states have them in this order; add at the end.
COUNT = 0
N_POSITIVE = 1
RECENT_VARIANCE = 2
SUM_OF_SQUARES = 3
LAST_ERROR = 4
N_CHANGES = 5
FIRST_LAG = 6
SECOND_LAG = 7
LAST_TIME = 8
EVIDENCE = 9
ALARM_TIME = 10
ALARM_BET = 11
ALARM_SINCE = 12
RESTARTED_AFTER = 13
SUM_OF_ERRORS = 14
SUM_OF_SIZES = 15
#: How many times their usual size the errors were, for an alarm of growth or of a gross fault.
ALARM_RATIO = 16
#: How many of the latest errors repeat the one before. Those count in none of the rest.
#: The others are called distinct.
N_REPEATS = 17
N_DISTINCT = 18
#: The winsorized root mean square; 0 until there are `FEWEST_DISTINCT` errors.
USUAL_SIZE = 19
SQUARES_OF_THE_REST = 20
#: The sizes of the largest errors, from the largest down.
LARGEST = 21
N_LARGEST = 5
ERROR_BEFORE_LAST = 26
#: Sums over triples of errors: the middle one less the lowest, and the highest less the middle.
LOWER_GAPS = 27
UPPER_GAPS = 28
GROWTH_WEALTH = 29
GROWTH_BEST_RUN = 30
GROWTH_START = 31
#: The usual size before that run, and the run's sums of squares, of errors and of points.
GROWTH_BASE = 32
GROWTH_SQUARES = 33
GROWTH_SUM = 34
GROWTH_COUNT = 35
#: Three runs of large errors, each with the five fields below.
GROSS_RUN = 36
HALF_GROSS_RUN = 41
OVERLAPPING_RUN = 46
N_COLUMNS = 51
#: The length has the errors' sign. The limit and the usual size are those from before the run.
LENGTH = 0
LIMIT = 1
BASE = 2
TOTAL = 3
START = 4

# What is kept for each bet. Its best run since some start dates the change.
WEALTH = 0
BEST_RUN = 1
RUN_START = 2


class Signal(IntEnum):
    """What an alarm is about. The first four have bets, in this order."""

    BIAS = 0
    FIRST_LAG = 1
    SECOND_LAG = 2
    SEASON = 3
    GROSS = 4
    GROWTH = 5


#: Each signal has a bet at each of these stakes. ALARM_BET counts them, signal by signal.
STAKES = (0.25, 0.5, 1.0, -0.25, -0.5, -1.0)
_N_STAKES = len(STAKES)
_FIRST_NEGATIVE = 3
_GROSS_BET = int(Signal.GROSS) * _N_STAKES
_GROWTH_BET = int(Signal.GROWTH) * _N_STAKES
_MOST_WEALTH = 1e100
#: The factor of a bet peaks here. Without the cap, a larger fault would alarm later.
_LARGEST_GAIN = 3.0
#: An error of that many deviations dates a change better than a run that has won less than this.
_WEAK_RUN = 10.0
_LAG_WEIGHT = 0.7
_LAG_CLIP = 2.0
#: Bias is named if it has this share of the richest bet's log wealth, or of the grown squares.
_NEARLY_AS_RICH = 0.82
_MOSTLY_BIAS = 0.7

#: A threshold over this one, which is the default of one series, is the "strictness" below.
_DEFAULT_THRESHOLD = 7300.0

WARM_UP = 20
#: Errors that are all equal may be sparse demand before its first sale, so they wait longer:
#: until one sale in `_RAREST` points would have come.
FLAT_WARM_UP = 300
_RAREST = 100
_NEWEST_WEIGHT = 0.06
#: An outlier enters the scale at this many deviations, or it would deafen the monitor for good.
_SCALE_CLIP = 6.0
#: Below this share of either sign the errors are sparse, and their spikes are their variance.
_RARE_SIGN = 0.2
#: Errors that mostly repeat owe their variance to a few events. With this many changes of value
#: it is doubled, to allow for larger events that have not come yet.
_DOUBTFUL_CHANGES = 30

FEWEST_DISTINCT = 10
#: An error of this many times the usual size is taken for a fault in the data.
ABSURD = 30.0
#: The largest errors fade, so that they stay a high quantile however long the series gets.
_FADING = 0.9995

# The rest were tuned on simulations; docs/reference/methods.md gives the formulas.
_ORDINARY_SKEWNESS = 0.15
_BEYOND_CHANCE = 2.3
_UNSEEN_TAIL = 0.4
_UNSEEN_IN_A_PANEL = 0.25
_MOST_UNSEEN = 0.34

_IN_A_ROW = 3
_GROSS = 6.0
_GROSS_QUANTILE = 1.5
_GROSS_DOUBT = 3.0
_ORDINARY_LOPSIDEDNESS = 0.7
_SHORT_HORIZON = 8.0
_ONE_SHOCK = 6.0
_RECORD = 2.0

_GROWTH_STAKE = 0.5
_GROWTH_CLIP = 16.0
_GROWTH_DOUBT = 4.0


# The scales


@step
def _scaled(error: float, size: float) -> float:
    """Divide, with a bound that keeps an error in absurd units from overflowing."""
    return min(max(error / size, -1e6), 1e6)


@step
def _mean_square(row: Array) -> float:
    return max(row[RECENT_VARIANCE], row[SUM_OF_SQUARES] / max(row[COUNT], 1.0))


@step
def _variance(row: Array) -> float:
    variance = _mean_square(row)
    if 0 < row[N_CHANGES] < row[COUNT] / 2:
        variance *= 1 + _DOUBTFUL_CHANGES / row[N_CHANGES]
    return variance


@step
def _is_warm(row: Array, strictness: float) -> bool:
    needed = WARM_UP if row[N_CHANGES] > 0 else FLAT_WARM_UP + _RAREST * np.log(strictness)
    return row[COUNT] >= needed and _variance(row) > 0


@step
def _high_quantile(row: Array) -> float:
    """Return the size that a few of the errors have exceeded: one in ten, and four at most."""
    return row[LARGEST + min(int(row[N_DISTINCT]) // FEWEST_DISTINCT, N_LARGEST - 1)]


@step
def _clipped_mean_square(row: Array, clip: float) -> float:
    total = row[SQUARES_OF_THE_REST]
    for rank in range(N_LARGEST):
        total += min(row[LARGEST + rank], clip) ** 2
    return total / row[N_DISTINCT]


@step
def skewness_of(row: Array) -> float:
    """Return Hosking's L-skewness, from consecutive triples so that a shift does not move it."""
    gaps = row[UPPER_GAPS] + row[LOWER_GAPS] + FEWEST_DISTINCT * row[USUAL_SIZE]
    return (row[UPPER_GAPS] - row[LOWER_GAPS]) / gaps if gaps > 0 else 0.0


@step
def _unseen_tail(row: Array, strictness: float) -> float:
    """Return the mean that skewed errors may lack until their long tail has shown, signed."""
    skewness = skewness_of(row)
    if abs(skewness) * np.sqrt(row[N_DISTINCT]) < _BEYOND_CHANCE / strictness**0.1:
        return 0.0
    excess = max(abs(skewness) - _ORDINARY_SKEWNESS, 0.0)
    weight = _UNSEEN_TAIL + _UNSEEN_IN_A_PANEL * np.log(strictness)
    mean_range = (row[UPPER_GAPS] + row[LOWER_GAPS]) / max(row[COUNT], 1.0)
    return np.sign(skewness) * min(weight * excess, _MOST_UNSEEN) * mean_range


@step
def _remember_distinct(row: Array, error: float) -> None:
    """Take an error that differs from the last into the usual size and the skewness."""
    low = min(row[ERROR_BEFORE_LAST], row[LAST_ERROR])
    high = max(row[ERROR_BEFORE_LAST], row[LAST_ERROR])
    middle = min(max(error, low), high)
    clip = _SCALE_CLIP * row[USUAL_SIZE]
    row[LOWER_GAPS] += min(middle - min(error, low), clip)
    row[UPPER_GAPS] += min(max(error, high) - middle, clip)
    row[ERROR_BEFORE_LAST] = row[LAST_ERROR]

    size = abs(error)
    for rank in range(LARGEST, LARGEST + N_LARGEST):
        faded = _FADING * row[rank]
        row[rank] = max(faded, size)
        size = min(faded, size)
    row[SQUARES_OF_THE_REST] += size * size
    row[N_DISTINCT] += 1
    if row[N_DISTINCT] >= FEWEST_DISTINCT:
        row[USUAL_SIZE] = np.sqrt(_clipped_mean_square(row, _high_quantile(row)))


@step
def _clip_earlier_outliers(row: Array, clip: float) -> None:
    """Correct the scale for outliers that came before there was a size to clip them at."""
    if max(row[LARGEST], np.sqrt(_mean_square(row))) > clip:
        squares = (row[N_CHANGES] + 1) * _clipped_mean_square(row, clip)
        row[SUM_OF_SQUARES] = min(row[SUM_OF_SQUARES], squares)
        row[RECENT_VARIANCE] = row[SUM_OF_SQUARES] / row[COUNT]


@step
def _remember(row: Array, error: float, horizon: int, is_warm: bool) -> None:
    """Take an error into the scales."""
    square = error * error
    rarer = min(row[N_POSITIVE], row[COUNT] - row[N_POSITIVE])
    has_both_signs = rarer >= _RARE_SIGN * row[COUNT]
    if is_warm and has_both_signs:
        square = min(square, _SCALE_CLIP**2 * _variance(row))
    elif row[USUAL_SIZE] > 0:
        square = min(square, ABSURD**2 * max(_variance(row), row[USUAL_SIZE] ** 2))
    if row[COUNT] > 0 and error == row[LAST_ERROR]:
        row[N_REPEATS] += 1
    else:
        row[N_REPEATS] = 0
        row[N_CHANGES] += 1.0 if row[COUNT] > 0 else 0.0
        _remember_distinct(row, error)
    row[COUNT] += 1
    row[N_POSITIVE] += 1.0 if error > 0 else 0.0
    row[SUM_OF_SQUARES] += square
    row[SUM_OF_ERRORS] += error
    row[SUM_OF_SIZES] += abs(error)
    weight = max(_NEWEST_WEIGHT / horizon, 1 / row[COUNT])
    row[RECENT_VARIANCE] += weight * (square - row[RECENT_VARIANCE])
    row[LAST_ERROR] = error
    if row[N_DISTINCT] == WARM_UP and row[N_REPEATS] == 0:
        _clip_earlier_outliers(row, (_SCALE_CLIP if has_both_signs else ABSURD) * row[USUAL_SIZE])


@step
def _raise_alarm(row: Array, time: float, bet: int, since: float, ratio: float) -> None:
    """Note the alarm, if it is the first."""
    if np.isnan(row[ALARM_TIME]):
        row[ALARM_TIME] = time
        row[ALARM_BET] = bet
        row[ALARM_SINCE] = since
        row[ALARM_RATIO] = ratio


# Gross faults


@step
def _extend_run(
    row: Array, place: int, error: float, time: float, limit: float, size: float, needed: int
) -> None:
    """Continue the run at ``place``, or start one if the error is beyond ``limit``."""
    run = row[place : place + START + 1]
    if error * run[LENGTH] > 0 and abs(error) > run[LIMIT]:
        run[LENGTH] += np.sign(error)
        run[TOTAL] += error
    elif abs(error) > limit:
        run[LENGTH] = np.sign(error)
        run[LIMIT] = limit
        run[BASE] = size
        run[TOTAL] = error
        run[START] = time
    else:
        run[LENGTH] = 0
    if abs(run[LENGTH]) >= needed:
        bet = _GROSS_BET + (0 if error > 0 else _FIRST_NEGATIVE)
        _raise_alarm(row, time, bet, run[START], abs(run[TOTAL] / run[LENGTH]) / run[BASE])


@step
def _gross_limit(row: Array, size: float, overlap: int) -> float:
    """Return how large an error must be; more so if the size comes from few independent errors."""
    doubt = 1 + _GROSS_DOUBT * overlap / row[N_DISTINCT]
    return max(_GROSS * doubt * size, _GROSS_QUANTILE * _high_quantile(row))


@step
def _imbalance(row: Array) -> float:
    """Return the share of errors that are not positive, less the share that are."""
    return 1 - 2 * row[N_POSITIVE] / row[COUNT]


@step
def _long_tail(row: Array, sign: float, horizon: int, strictness: float) -> float:
    """Return the factor by which limits are wider on the long side of lopsided errors."""
    lopsidedness = sign * (skewness_of(row) + _imbalance(row) / np.sqrt(horizon))
    excess = max(lopsidedness - _ORDINARY_LOPSIDEDNESS, 0.0)
    return 1 + (1 + np.log(strictness)) * excess / (1 + row[N_DISTINCT] / 100)


@step
def _watch_for_gross_faults(
    row: Array, error: float, time: float, horizon: int, strictness: float
) -> None:
    """Alarm at three independent errors in a row far out on one side, or at six half as far.

    One shock reaches ``horizon`` errors in a row. So three that overlap must start with a jump,
    and be further out: at short horizons, where one shock weighs most, where large shocks have
    been seen or the errors are skewed, and in a panel.
    """
    size = min(row[USUAL_SIZE], np.sqrt(_mean_square(row)))  # sparse errors have the smaller
    tail = _long_tail(row, np.sign(error), horizon, strictness)
    limit = tail * _gross_limit(row, size, 1)
    _extend_run(row, GROSS_RUN, error, time, limit, size, (_IN_A_ROW - 1) * horizon + 1)
    half = tail * _gross_limit(row, size / 2, 1)
    _extend_run(row, HALF_GROSS_RUN, error, time, half, size, (2 * _IN_A_ROW - 1) * horizon + 1)
    if horizon > 1:
        lopsidedness = np.sign(error) * (skewness_of(row) + _imbalance(row))
        limit = _gross_limit(row, size, horizon)
        limit *= 1 + _ONE_SHOCK * max(lopsidedness - _ORDINARY_SKEWNESS, 0.0)
        limit = max(limit, _RECORD * row[LARGEST])
        limit *= strictness ** (1 / 3)  # as the largest of many t(3) shocks grows
        if horizon >= _IN_A_ROW:
            limit *= np.sqrt(max(_SHORT_HORIZON / horizon, 1.0))
        if abs(error - row[LAST_ERROR]) <= limit:
            limit = np.inf
        _extend_run(row, OVERLAPPING_RUN, error, time, limit, size, _IN_A_ROW)


# Bets


@step
def _bet_on_growth(row: Array, error: float, time: float, horizon: int, max_growth: float) -> None:
    """Bet that the mean square is above what is allowed. Fair by Markov's inequality."""
    if row[GROWTH_BEST_RUN] <= 1:  # during a run the base waits, or it would follow the growth
        row[GROWTH_BASE] = row[USUAL_SIZE]
        row[GROWTH_START] = time
        row[GROWTH_SQUARES : GROWTH_COUNT + 1] = 0
    ratio = _scaled(error, row[GROWTH_BASE])
    row[GROWTH_SQUARES] += ratio * ratio
    row[GROWTH_SUM] += ratio
    row[GROWTH_COUNT] += 1
    # Less growth than this cannot be told from the error of the base itself.
    independent = max(row[N_DISTINCT] - row[GROWTH_COUNT], FEWEST_DISTINCT) / horizon
    limit = max(max_growth, 1 + _GROWTH_DOUBT / np.sqrt(independent))
    factor = 1 + _GROWTH_STAKE * (min((ratio / limit) ** 2, _GROWTH_CLIP) - 1)
    factor **= 1 / horizon
    row[GROWTH_WEALTH] = min((row[GROWTH_WEALTH] + 1) * factor, _MOST_WEALTH)
    row[GROWTH_BEST_RUN] = min(max(row[GROWTH_BEST_RUN], 1.0) * factor, _MOST_WEALTH)


@step
def _settle(
    bets: Array,
    signal: int,
    value: float,
    z: float,
    time: float,
    horizon: int,
    allowed: tuple[float, float],
) -> None:
    """Settle the bets on one signal, whose present ``value`` is known from the past.

    ``allowed`` is how far the mean of z may lie above zero, and below it, on a sound model.
    """
    for i in range(_N_STAKES):
        bet = signal * _N_STAKES + i
        stake = STAKES[i] * value
        gain = min(stake * z, _LARGEST_GAIN)
        fee = abs(stake) * (allowed[0] if stake > 0 else allowed[1])
        factor = np.exp((gain - (gain * gain + 2 * stake * stake) / 6 - fee) / horizon)
        bets[WEALTH, bet] = min((bets[WEALTH, bet] + 1) * factor, _MOST_WEALTH)
        if bets[BEST_RUN, bet] <= 1:
            bets[RUN_START, bet] = time
        if abs(z) >= _LARGEST_GAIN and bets[BEST_RUN, bet] < _WEAK_RUN:
            bets[RUN_START, bet] = time
            bets[BEST_RUN, bet] = _WEAK_RUN
        bets[BEST_RUN, bet] = min(max(bets[BEST_RUN, bet], 1.0) * factor, _MOST_WEALTH)


@step
def _bet_on_signals(
    row: Array,
    bets: Array,
    seasonal: float,
    z: float,
    time: float,
    horizon: int,
    tolerance: float,
    strictness: float,
) -> None:
    unseen = _scaled(_unseen_tail(row, strictness), np.sqrt(_variance(row)))
    values = (1.0, row[FIRST_LAG], row[SECOND_LAG], seasonal)
    for signal in range(bets.shape[1] // _N_STAKES):
        value = values[signal]
        # A tolerated autocorrelation moves the mean in proportion to the earlier error.
        tolerated = np.sqrt(tolerance) * (1.0 if signal == 0 else abs(value) / _LAG_WEIGHT)
        allowed = (tolerated + max(-unseen, 0.0), tolerated + max(unseen, 0.0))
        _settle(bets, signal, value, z, time, horizon, allowed)


@step
def _keep_as_lag(row: Array, last_season: Array, overlapping: Array, phase: int, z: float) -> None:
    value = _LAG_WEIGHT * min(max(z, -_LAG_CLIP), _LAG_CLIP)
    if len(last_season):
        last_season[phase] = value
    if len(overlapping):
        slot = int(row[COUNT]) % len(overlapping)
        value, overlapping[slot] = overlapping[slot], value
    row[SECOND_LAG] = row[FIRST_LAG]
    row[FIRST_LAG] = value


@step
def _judge(row: Array, bets: Array, time: float, threshold: float) -> None:
    """Average the bets' wealth, add that of growth, and alarm at the threshold."""
    total = 0.0
    richest = 0
    on_bias = 0
    for bet in range(bets.shape[1]):
        total += bets[WEALTH, bet]
        if bets[WEALTH, bet] > bets[WEALTH, richest]:
            richest = bet
        if bet < _N_STAKES:
            on_bias = richest
    row[EVIDENCE] = total / bets.shape[1] + row[GROWTH_WEALTH]
    if row[EVIDENCE] < threshold:
        return
    # A large bias also looks like autocorrelation and like growth, and explains them.
    if row[GROWTH_WEALTH] > row[EVIDENCE] / 2:
        mean_square = row[GROWTH_SQUARES] / row[GROWTH_COUNT]
        if (row[GROWTH_SUM] / row[GROWTH_COUNT]) ** 2 < _MOSTLY_BIAS * mean_square:
            _raise_alarm(row, time, _GROWTH_BET, row[GROWTH_START], np.sqrt(mean_square))
            return
        richest = on_bias
    elif bets[WEALTH, on_bias] >= bets[WEALTH, richest] ** _NEARLY_AS_RICH:
        richest = on_bias
    _raise_alarm(row, time, richest, bets[RUN_START, richest], 0.0)


@compiled
def advance(
    rows: OutMatrix,
    bets: OutCube,
    last_season: OutMatrix,
    overlapping: OutMatrix,
    series: Indices,
    times: Vector,
    errors: Vector,
    phases: Indices,
    thresholds: Vector,
    tolerance: float,
    max_growth: float,
) -> Array:
    """Take in points, each series' in time order, and return the evidence after each.

    ``overlapping`` holds the ``horizon - 1`` latest errors, which no bet may use yet. ``phases``
    are places in the season; -1 counts the series' own points instead. ``max_growth`` may be inf.
    """
    evidence = np.empty(len(errors))
    season = last_season.shape[1]
    horizon = overlapping.shape[1] + 1
    for point in range(len(errors)):
        i = series[point]
        row = rows[i]
        time = times[point]
        error = errors[point]
        strictness = max(thresholds[point] / _DEFAULT_THRESHOLD, 1.0)
        is_warm = _is_warm(row, strictness)
        if row[USUAL_SIZE] > 0:
            _watch_for_gross_faults(row, error, time, horizon, strictness)
        if is_warm:
            if max_growth < np.inf and row[USUAL_SIZE] > 0:
                _bet_on_growth(row, error, time, horizon, max_growth)
            z = _scaled(error, np.sqrt(_variance(row)))
            phase = phases[point] if phases[point] >= 0 else int(row[COUNT]) % max(season, 1)
            seasonal = last_season[i, phase] if season else 0.0
            _bet_on_signals(row, bets[i], seasonal, z, time, horizon, tolerance, strictness)
            _keep_as_lag(row, last_season[i], overlapping[i], phase, z)
            _judge(row, bets[i], time, thresholds[point])
        _remember(row, error, horizon, is_warm)
        row[LAST_TIME] = time
        evidence[point] = row[EVIDENCE]
    return evidence
