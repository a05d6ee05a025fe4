"""The e-detector of each series, the buffer of its latest points, and how new points change both.

The e-detector is that of Shin, Ramdas and Rinaldo. Each error z is scaled by the past alone.
A bet b, also from the past, multiplies its wealth by exp(x - (x² + 2b²)/6) with x = b·z, which has
mean at most one if z has mean zero and variance at most one. A unit is added to each bet at every
point, so that a late change is seen too.

Each series keeps its latest points, its detector before them and its detector after them. A new
point moves the later detector on. A late or revised one restarts it from the earlier, so that the
result never depends on how the points arrived.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from enum import IntEnum
from typing import Any, NamedTuple

import numpy as np

from .._compile.loops import Indices, OutCube, OutMatrix, Vector, compiled, step
from .._core.pickles import restore
from .._core.types import Array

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


@compiled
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


#: A value that went through a text file or single precision is still the same value.
ROUNDING = 1e-6

#: Maps times to their places in the season.
Phases = Callable[[Array], Array]


@dataclass(frozen=True)
class Buffer:
    """Points in order of series and then time, each with the evidence after it."""

    series: Array
    times: Array
    errors: Array
    evidence: Array

    @classmethod
    def of(cls, series: Array, times: Array, errors: Array) -> "Buffer":
        """Put points in order; their evidence is yet to come."""
        order = np.lexsort((times, series))
        return cls(series[order], times[order], errors[order], np.zeros(len(order)))

    @property
    def arrays(self) -> tuple[Array, ...]:
        return self.series, self.times, self.errors, self.evidence

    def __len__(self) -> int:
        return len(self.series)

    def __getitem__(self, chosen: Array) -> "Buffer":
        return Buffer(*(array[chosen] for array in self.arrays))

    @property
    def keys(self) -> Array:
        """NumPy orders complex numbers by their real part first, so one search serves all."""
        return self.series + 1j * self.times

    @property
    def n_after(self) -> Array:
        """For each point, how many later ones its series has."""
        ends = np.bincount(self.series).cumsum()
        return ends[self.series] - 1 - np.arange(len(self))


class Merged(NamedTuple):
    """The ``buffer`` with the ``added`` and ``revised`` points, and the replaced errors."""

    buffer: Buffer
    added: Buffer
    revised: Buffer
    replaced: Array


def merge(buffer: Buffer, sent: Buffer) -> Merged:
    """Insert the new points, take the new value of revised ones, and drop the repeated."""
    if not len(buffer):
        return Merged(sent, sent, buffer, buffer.errors)
    keys = buffer.keys
    places = np.searchsorted(keys, sent.keys)
    nearest = np.minimum(places, len(buffer) - 1)
    known = keys[nearest] == sent.keys
    changed = known & ~np.isclose(sent.errors, buffer.errors[nearest], rtol=ROUNDING, atol=0)
    errors = buffer.errors.copy()
    errors[nearest[changed]] = sent.errors[changed]
    added = sent[~known]
    old = (buffer.series, buffer.times, errors, buffer.evidence)
    arrays = [np.insert(a, places[~known], b) for a, b in zip(old, added.arrays, strict=True)]
    return Merged(Buffer(*arrays), added, sent[changed], buffer.errors[nearest[changed]])


class Signal(IntEnum):
    """What a bet is on, in the order in which `advance` settles them."""

    BIAS = 0
    LAG_1 = 1
    LAG_2 = 2
    SEASON = 3


class Alarm(NamedTuple):
    """When a series alarmed, the signal with the most evidence, and about when that began."""

    time: float
    signal: Signal
    positive: bool
    since: float


@dataclass(frozen=True)
class Detectors:
    """Three arrays with a row for each series, laid out as the constants above say."""

    rows: Array
    bets: Array
    last_season: Array

    @classmethod
    def fresh(cls, n_series: int, cycle: int) -> "Detectors":
        """Start detectors that have seen nothing; ``cycle`` is 0 without a season."""
        rows = np.zeros((n_series, N_COLUMNS))
        rows[:, [LAST_TIME, RESTARTED_AFTER]] = -np.inf
        rows[:, ALARM_TIME] = np.nan
        n_signals = len(Signal) if cycle else len(Signal) - 1
        bets = np.zeros((n_series, 3, n_signals * len(STAKES)))
        return cls(rows, bets, np.zeros((n_series, cycle)))

    @property
    def arrays(self) -> tuple[Array, Array, Array]:
        return self.rows, self.bets, self.last_season

    @property
    def cycle(self) -> int:
        return int(self.last_season.shape[1])

    @property
    def counts(self) -> Array:
        return self.rows[:, COUNT].astype(int)

    @property
    def last_times(self) -> Array:
        return self.rows[:, LAST_TIME]

    @property
    def restarted_after(self) -> Array:
        return self.rows[:, RESTARTED_AFTER]

    @property
    def evidence(self) -> Array:
        return self.rows[:, EVIDENCE]

    @property
    def alarm_times(self) -> Array:
        """NaN where there is no alarm."""
        return self.rows[:, ALARM_TIME]

    @property
    def warming_up(self) -> Array:
        """Marks the series on which no bet has been settled."""
        return ~self.bets[:, BEST_RUN].any(axis=1) & (self.evidence == 0)

    def contradicted_by(self, points: Buffer) -> Array:
        """Mark the series for which these are all the points seen or more, yet not the same."""
        n_series = len(self.rows)
        counts = np.bincount(points.series, minlength=n_series)
        sums = np.bincount(points.series, points.errors, n_series)
        sizes = np.bincount(points.series, np.abs(points.errors), n_series)
        gaps = np.abs(sums - self.rows[:, SUM_OF_ERRORS])
        gaps += np.abs(sizes - self.rows[:, SUM_OF_SIZES])
        return (counts > self.counts) | ((counts == self.counts) & (gaps > ROUNDING * sizes))

    def alarm(self, series: int) -> Alarm:
        """Describe the alarm of a series that has one."""
        row = self.rows[series]
        signal, stake = divmod(int(row[ALARM_BET]), len(STAKES))
        positive = STAKES[stake] > 0
        return Alarm(row[ALARM_TIME], Signal(signal), positive, row[ALARM_SINCE])

    def grown(self, n_series: int) -> "Detectors":
        """Return a copy, with fresh detectors for the series that have joined."""
        joined = Detectors.fresh(n_series - len(self.rows), self.cycle)
        return Detectors(*map(np.concatenate, zip(self.arrays, joined.arrays, strict=True)))

    def copy_from(self, other: "Detectors", chosen: Array) -> None:
        """Overwrite the ``chosen`` series with their state in ``other``."""
        for target, source in zip(self.arrays, other.arrays, strict=True):
            target[chosen] = source[chosen]


@dataclass(frozen=True)
class DetectorState:
    """``level`` is the evidence at which one series alone alarms; ``kept`` bounds each buffer."""

    level: float
    kept: int
    first_times: Array
    before: Detectors
    buffer: Buffer
    after: Detectors

    @classmethod
    def empty(cls, level: float, kept: int) -> "DetectorState":
        nothing = np.empty(0)
        buffer = Buffer.of(nothing.astype(np.int64), nothing, nothing)
        return cls(level, kept, nothing, Detectors.fresh(0, 0), buffer, Detectors.fresh(0, 0))

    def __setstate__(self, state: dict[str, Any]) -> None:
        restore(self, state, log="buffer")

    @property
    def n_series(self) -> int:
        return len(self.first_times)

    @property
    def can_start_over(self) -> bool:
        """Whether the buffer still holds every point that was ever sent."""
        return bool(np.isneginf(self.before.last_times).all())

    def thresholds(self, times: Array) -> Array:
        """Share the level among the series that had begun by each time, by Bonferroni's rule."""
        begun = np.searchsorted(np.sort(self.first_times), times, side="right")
        return self.level * np.maximum(begun, 1)

    def is_too_old(self, sent: Buffer) -> Array:
        """Mark the points from before the buffer, which can be neither compared nor used."""
        return sent.times <= np.append(self.before.last_times, -np.inf).take(
            sent.series, mode="clip"
        )

    def retired(self, sent: Buffer) -> Buffer:
        """Return the points that are too old for the buffer, but from after any restart."""
        old = sent[self.is_too_old(sent)]
        return old[old.times > self.before.restarted_after[old.series]]

    def merged(self, sent: Buffer) -> Merged:
        """Return the buffer with the points in it."""
        return merge(self.buffer, sent[~self.is_too_old(sent)])

    def fed(self, merged: Merged, n_series: int, cycle: int, phases: Phases) -> "DetectorState":
        """Return the state after the merged points. This one stays as it is."""
        first_times = np.append(self.first_times, np.full(n_series - self.n_series, np.inf))
        earlier_firsts = first_times.copy()
        np.minimum.at(first_times, merged.added.series, merged.added.times)
        if self.can_start_over:  # the season may only now be clear
            before = Detectors.fresh(n_series, cycle)
            after = Detectors.fresh(n_series, cycle)
        else:
            before = self.before.grown(n_series)
            after = self.after.grown(n_series)
            began = first_times[first_times < earlier_firsts]
            after.copy_from(before, _out_of_date(after, merged, began))
        return DetectorState(
            self.level, self.kept, first_times, before, merged.buffer, after
        )._caught_up(phases)

    def replayed(self, phases: Phases) -> "DetectorState":
        """Work out the present detectors and the evidence from the earlier ones and the buffer."""
        buffer = replace(self.buffer, evidence=np.zeros(len(self.buffer)))
        return replace(self, buffer=buffer, after=self.before.grown(self.n_series))._caught_up(
            phases
        )

    def restarted(self, chosen: Array, times: Array, phases: Phases) -> "DetectorState":
        """Make the ``chosen`` series forget all up to their ``times``, and never take it again."""
        blank = Detectors.fresh(self.n_series, self.before.cycle)
        blank.last_times[:] = times
        blank.restarted_after[:] = times
        before = self.before.grown(self.n_series)
        before.copy_from(blank, chosen)
        forgotten = chosen[self.buffer.series] & (self.buffer.times <= times[self.buffer.series])
        return replace(self, before=before, buffer=self.buffer[~forgotten]).replayed(phases)

    def _caught_up(self, phases: Phases) -> "DetectorState":
        """Move the detectors over the points that they lack. They must be this state's alone."""
        unseen = self.buffer.times > self.after.last_times[self.buffer.series]
        self.buffer.evidence[unseen] = self._advance(self.after, self.buffer[unseen], phases)
        retired = self.buffer.n_after >= self.kept
        self._advance(self.before, self.buffer[retired], phases)
        return replace(self, buffer=self.buffer[~retired])

    def _advance(self, detectors: Detectors, points: Buffer, phases: Phases) -> Array:
        times = points.times
        arguments = (points.series, times, points.errors, phases(times), self.thresholds(times))
        return advance(*detectors.arrays, *arguments)


def _out_of_date(after: Detectors, merged: Merged, began: Array) -> Array:
    """Mark the series whose present detector went past a point that has since changed."""
    stale = np.zeros(len(after.rows), bool)
    stale[merged.revised.series] = True
    late = merged.added.times < after.last_times[merged.added.series]
    stale[merged.added.series[late]] = True
    # A series that joins with a past changes the threshold of the others from then on.
    return stale | (after.last_times >= began.min(initial=np.inf))
