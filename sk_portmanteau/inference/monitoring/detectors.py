"""The state of an e-detector for each series. Saved monitors name this class."""

from dataclasses import dataclass
from enum import IntEnum
from typing import NamedTuple

import numpy as np

from ..._types import Array
from ...models.kernels import e_detector as kernel
from .log import ROUNDING, Log


class Signal(IntEnum):
    """What a bet is on, in the kernel's order."""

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
    """Three arrays with a row for each series, laid out as `kernels.e_detector` says."""

    rows: Array
    bets: Array
    last_season: Array

    @classmethod
    def fresh(cls, n_series: int, cycle: int) -> "Detectors":
        """Start detectors that have seen nothing; ``cycle`` is 0 without a season."""
        rows = np.zeros((n_series, kernel.N_COLUMNS))
        rows[:, [kernel.LAST_TIME, kernel.RESTARTED_AFTER]] = -np.inf
        rows[:, kernel.ALARM_TIME] = np.nan
        n_signals = len(Signal) if cycle else len(Signal) - 1
        bets = np.zeros((n_series, 3, n_signals * len(kernel.STAKES)))
        return cls(rows, bets, np.zeros((n_series, cycle)))

    @property
    def arrays(self) -> tuple[Array, Array, Array]:
        return self.rows, self.bets, self.last_season

    @property
    def cycle(self) -> int:
        return int(self.last_season.shape[1])

    @property
    def counts(self) -> Array:
        return self.rows[:, kernel.COUNT].astype(int)

    @property
    def last_times(self) -> Array:
        return self.rows[:, kernel.LAST_TIME]

    @property
    def restarted_after(self) -> Array:
        return self.rows[:, kernel.RESTARTED_AFTER]

    @property
    def evidence(self) -> Array:
        return self.rows[:, kernel.EVIDENCE]

    @property
    def alarm_times(self) -> Array:
        """NaN where there is no alarm."""
        return self.rows[:, kernel.ALARM_TIME]

    @property
    def warming_up(self) -> Array:
        """Marks the series on which no bet has been settled."""
        return ~self.bets[:, kernel.BEST_RUN].any(axis=1) & (self.evidence == 0)

    def contradicted_by(self, points: Log) -> Array:
        """Mark the series for which these are all the points seen or more, yet not the same."""
        n_series = len(self.rows)
        counts = np.bincount(points.series, minlength=n_series)
        sums = np.bincount(points.series, points.errors, n_series)
        sizes = np.bincount(points.series, np.abs(points.errors), n_series)
        gaps = np.abs(sums - self.rows[:, kernel.SUM_OF_ERRORS])
        gaps += np.abs(sizes - self.rows[:, kernel.SUM_OF_SIZES])
        return (counts > self.counts) | ((counts == self.counts) & (gaps > ROUNDING * sizes))

    def alarm(self, series: int) -> Alarm:
        """Describe the alarm of a series that has one."""
        row = self.rows[series]
        signal, stake = divmod(int(row[kernel.ALARM_BET]), len(kernel.STAKES))
        positive = kernel.STAKES[stake] > 0
        return Alarm(row[kernel.ALARM_TIME], Signal(signal), positive, row[kernel.ALARM_SINCE])

    def grown(self, n_series: int) -> "Detectors":
        """Return a copy, with fresh detectors for the series that have joined."""
        joined = Detectors.fresh(n_series - len(self.rows), self.cycle)
        return Detectors(*map(np.concatenate, zip(self.arrays, joined.arrays, strict=True)))

    def copy_from(self, other: "Detectors", chosen: Array) -> None:
        """Overwrite the ``chosen`` series with their state in ``other``."""
        for target, source in zip(self.arrays, other.arrays, strict=True):
            target[chosen] = source[chosen]
