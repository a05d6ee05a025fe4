"""All that a monitor knows, and how new points change it. Saved monitors name `Watch`.

Each series keeps its latest points, its detector before them and its detector after them. A new
point moves the second on. A late or revised one restarts it from the first, so that the result
never depends on how the points arrived.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ..._types import Array
from ...models.kernels.e_detector import advance
from .detectors import Detectors
from .log import Log, Merged, merge

#: Maps times to their places in the season.
Phases = Callable[[Array], Array]


@dataclass(frozen=True)
class Watch:
    """``level`` is the evidence at which one series alone alarms; ``kept`` bounds each log."""

    level: float
    kept: int
    first_times: Array
    before: Detectors
    log: Log
    after: Detectors

    @classmethod
    def empty(cls, level: float, kept: int) -> "Watch":
        nothing = np.empty(0)
        log = Log.of(nothing.astype(np.int64), nothing, nothing)
        return cls(level, kept, nothing, Detectors.fresh(0, 0), log, Detectors.fresh(0, 0))

    @property
    def n_series(self) -> int:
        return len(self.first_times)

    @property
    def can_start_over(self) -> bool:
        """Whether the log still holds every point that was ever sent."""
        return bool(np.isneginf(self.before.last_times).all())

    def thresholds(self, times: Array) -> Array:
        """Share the level among the series that had begun by each time, by Bonferroni's rule."""
        begun = np.searchsorted(np.sort(self.first_times), times, side="right")
        return self.level * np.maximum(begun, 1)

    def is_too_old(self, sent: Log) -> Array:
        """Mark the points from before the log, which can be neither compared nor used."""
        return sent.times <= np.append(self.before.last_times, -np.inf).take(
            sent.series, mode="clip"
        )

    def retired(self, sent: Log) -> Log:
        """Return the points that are too old for the log, but from after any restart."""
        old = sent[self.is_too_old(sent)]
        return old[old.times > self.before.restarted_after[old.series]]

    def merged(self, sent: Log) -> Merged:
        """Return the log with the points in it."""
        return merge(self.log, sent[~self.is_too_old(sent)])

    def fed(self, merged: Merged, n_series: int, cycle: int, phases: Phases) -> "Watch":
        """Return the watch after the merged points. This one stays as it is."""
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
        return Watch(self.level, self.kept, first_times, before, merged.log, after)._caught_up(
            phases
        )

    def replayed(self, phases: Phases) -> "Watch":
        """Work out the present detectors and the evidence from the earlier ones and the log."""
        log = replace(self.log, evidence=np.zeros(len(self.log)))
        return replace(self, log=log, after=self.before.grown(self.n_series))._caught_up(phases)

    def restarted(self, chosen: Array, times: Array, phases: Phases) -> "Watch":
        """Make the ``chosen`` series forget all up to their ``times``, and never take it again."""
        blank = Detectors.fresh(self.n_series, self.before.cycle)
        blank.last_times[:] = times
        blank.restarted_after[:] = times
        before = self.before.grown(self.n_series)
        before.copy_from(blank, chosen)
        forgotten = chosen[self.log.series] & (self.log.times <= times[self.log.series])
        return replace(self, before=before, log=self.log[~forgotten]).replayed(phases)

    def _caught_up(self, phases: Phases) -> "Watch":
        """Move the detectors over the points that they lack. They must be this watch's alone."""
        unseen = self.log.times > self.after.last_times[self.log.series]
        self.log.evidence[unseen] = self._advance(self.after, self.log[unseen], phases)
        retired = self.log.n_after >= self.kept
        self._advance(self.before, self.log[retired], phases)
        return replace(self, log=self.log[~retired])

    def _advance(self, detectors: Detectors, points: Log, phases: Phases) -> Array:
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
