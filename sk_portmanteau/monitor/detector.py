"""The detector of each series, the buffer of its latest points, and how new points change both.

Each series keeps its latest points, its detector before them and its detector after them. A new
point moves the later detector on, by the `rules`. A late or revised one restarts it from the
earlier, so that the result never depends on how the points arrived.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from .._core.pickles import restore
from .._core.types import Array
from . import rules
from .rules import STAKES, Signal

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


class Alarm(NamedTuple):
    """When a series alarmed, at what, and about when that began.

    ``ratio`` is the errors' size over their usual one, for growth and for a gross fault.
    """

    time: float
    signal: Signal
    positive: bool
    since: float
    ratio: float


@dataclass(frozen=True)
class Detectors:
    """Four arrays with a row for each series, laid out as `rules` says."""

    rows: Array
    bets: Array
    last_season: Array
    overlapping: Array

    @classmethod
    def fresh(cls, n_series: int, cycle: int, horizon: int) -> "Detectors":
        """Start detectors that have seen nothing; ``cycle`` is 0 without a season."""
        rows = np.zeros((n_series, rules.N_COLUMNS))
        rows[:, [rules.LAST_TIME, rules.RESTARTED_AFTER]] = -np.inf
        rows[:, rules.ALARM_TIME] = np.nan
        n_signals = Signal.SEASON + bool(cycle)
        bets = np.zeros((n_series, 3, n_signals * len(STAKES)))
        return cls(rows, bets, np.zeros((n_series, cycle)), np.zeros((n_series, horizon - 1)))

    @classmethod
    def of_0_2(cls, rows: Array, bets: Array, last_season: Array) -> "Detectors":
        """Add the columns that release 0.2 lacked. They start afresh with the next point."""
        rows = np.pad(rows, ((0, 0), (0, rules.N_COLUMNS - rows.shape[1])))
        return cls(rows, bets, last_season, np.zeros((len(rows), 0)))

    def __setstate__(self, state: dict[str, Any]) -> None:
        restore(self, state if "overlapping" in state else vars(self.of_0_2(**state)))

    @property
    def arrays(self) -> tuple[Array, Array, Array, Array]:
        return self.rows, self.bets, self.last_season, self.overlapping

    @property
    def horizon(self) -> int:
        return int(self.overlapping.shape[1]) + 1

    @property
    def cycle(self) -> int:
        return int(self.last_season.shape[1])

    @property
    def counts(self) -> Array:
        return self.rows[:, rules.COUNT].astype(int)

    @property
    def last_times(self) -> Array:
        return self.rows[:, rules.LAST_TIME]

    @property
    def restarted_after(self) -> Array:
        return self.rows[:, rules.RESTARTED_AFTER]

    @property
    def evidence(self) -> Array:
        return self.rows[:, rules.EVIDENCE]

    @property
    def alarm_times(self) -> Array:
        """NaN where there is no alarm."""
        return self.rows[:, rules.ALARM_TIME]

    @property
    def usual_sizes(self) -> Array:
        """0 where too few errors have varied."""
        return self.rows[:, rules.USUAL_SIZE]

    @property
    def warming_up(self) -> Array:
        """Marks the series on which no bet has been settled."""
        return ~self.bets[:, rules.BEST_RUN].any(axis=1) & (self.evidence == 0)

    def contradicted_by(self, points: Buffer) -> Array:
        """Mark the series for which these are all the points seen or more, yet not the same."""
        n_series = len(self.rows)
        counts = np.bincount(points.series, minlength=n_series)
        sums = np.bincount(points.series, points.errors, n_series)
        sizes = np.bincount(points.series, np.abs(points.errors), n_series)
        gaps = np.abs(sums - self.rows[:, rules.SUM_OF_ERRORS])
        gaps += np.abs(sizes - self.rows[:, rules.SUM_OF_SIZES])
        return (counts > self.counts) | ((counts == self.counts) & (gaps > ROUNDING * sizes))

    def alarm(self, series: int) -> Alarm:
        """Describe the alarm of a series that has one."""
        row = self.rows[series]
        signal, stake = divmod(int(row[rules.ALARM_BET]), len(STAKES))
        time, since, ratio = row[[rules.ALARM_TIME, rules.ALARM_SINCE, rules.ALARM_RATIO]]
        return Alarm(time, Signal(signal), STAKES[stake] > 0, since, ratio)

    def grown(self, n_series: int) -> "Detectors":
        """Return a copy, with fresh detectors for the series that have joined."""
        joined = Detectors.fresh(n_series - len(self.rows), self.cycle, self.horizon)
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
    tolerance: float = 0.0
    max_growth: float | None = None

    @classmethod
    def empty(cls, horizon: int, tolerance: float, max_growth: float | None) -> "DetectorState":
        """Return the state before any point. The level and the buffer's length come with those."""
        nothing = np.empty(0)
        buffer = Buffer.of(nothing.astype(np.int64), nothing, nothing)
        fresh = Detectors.fresh(0, 0, horizon)
        return cls(np.inf, 0, nothing, fresh, buffer, fresh, tolerance, max_growth)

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
            before = Detectors.fresh(n_series, cycle, self.before.horizon)
            after = before.grown(n_series)
        else:
            before = self.before.grown(n_series)
            after = self.after.grown(n_series)
            began = first_times[first_times < earlier_firsts]
            after.copy_from(before, _out_of_date(after, merged, began))
        return replace(
            self, first_times=first_times, before=before, buffer=merged.buffer, after=after
        )._caught_up(phases)

    def replayed(self, phases: Phases) -> "DetectorState":
        """Work out the present detectors and the evidence from the earlier ones and the buffer."""
        buffer = replace(self.buffer, evidence=np.zeros(len(self.buffer)))
        return replace(self, buffer=buffer, after=self.before.grown(self.n_series))._caught_up(
            phases
        )

    def carried_over(self, phases: Phases) -> "DetectorState":
        """Judge the kept points of an earlier release by today's rules. Its alarms stand."""
        before = self.before.grown(self.n_series)
        alarm = [rules.ALARM_TIME, rules.ALARM_BET, rules.ALARM_SINCE]
        before.rows[:, alarm] = self.after.rows[:, alarm]
        return replace(self, before=before).replayed(phases)

    def restarted(self, chosen: Array, times: Array, phases: Phases) -> "DetectorState":
        """Make the ``chosen`` series forget all up to their ``times``, and never take it again."""
        blank = Detectors.fresh(self.n_series, self.before.cycle, self.before.horizon)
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
        max_growth = self.max_growth or np.inf
        return rules.advance(*detectors.arrays, *arguments, self.tolerance, max_growth)


def _out_of_date(after: Detectors, merged: Merged, began: Array) -> Array:
    """Mark the series whose present detector went past a point that has since changed."""
    stale = np.zeros(len(after.rows), bool)
    stale[merged.revised.series] = True
    late = merged.added.times < after.last_times[merged.added.series]
    stale[merged.added.series[late]] = True
    # A series that joins with a past changes the threshold of the others from then on.
    return stale | (after.last_times >= began.min(initial=np.inf))
