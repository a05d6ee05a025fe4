"""What a monitor holds between updates: its detectors, and the keys and times behind them."""

from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from .._core.pickles import restore
from .._core.types import Array
from .._core.wording import counted, quoted, when
from ..inputs.keys import as_known
from ..inputs.roles import Roles
from ..inputs.time_axis import TimeAxis, read_times
from ..inputs.time_spellings import TimeError
from ..reporting.report import Report
from . import feed
from .detector import Buffer, DetectorState, Merged, Phases
from .report import draw_monitor, monitor_report
from .stream import Points, Season, find_season, points_a_year

#: The latest points that each series of a panel keeps. One series alone keeps two periods.
KEPT_IN_A_PANEL = 90
_MOST_KEPT = 5_000
#: The season is read from this many times. It is below every buffer's length, so that pieces and
#: the whole give one season.
_TIMES_FOR_A_SEASON = 60
YEAR = "year"
_DAYS_A_YEAR = 365


@dataclass(frozen=True)
class MonitorState:
    """``keys`` is None for one series.

    ``period`` is in points, which the times decide if it is ``yearly``. Bare values follow the
    time ``latest_sent``. ``notes`` and ``warnings`` are about the latest update, and
    ``standing_warnings`` hold until their cause ends. So do the ``feed_alarms``, which are those of
    a ``strict`` monitor: a time and a reason, by series. Rows have come up to ``sent_until``, and
    with no new value beside them up to ``blank_until``.
    """

    period: int
    threshold: float
    sp: int | None
    keys: pd.Index | None
    axis: TimeAxis
    season: Season
    detector: DetectorState
    roles: Roles
    latest_sent: float = -1.0
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    standing_warnings: tuple[str, ...] = ()
    yearly: bool = False
    strict: bool = False
    sent_until: float = -np.inf
    blank_until: float = -np.inf
    feed_alarms: dict[int, tuple[float, str]] | None = None

    @classmethod
    def before(cls, points: Points, settings: dict[str, Any]) -> "MonitorState":
        """Return the empty state that suits the first points."""
        yearly = settings["period"] == YEAR
        return cls(
            period=_DAYS_A_YEAR if yearly else settings["period"],
            threshold=settings["p_threshold"],
            sp=settings["sp"],
            keys=None if points.keys is None else points.keys[:0],
            axis=points.axis or TimeAxis(),
            season=Season(),
            detector=DetectorState.empty(
                settings["horizon"], settings["tolerance"], settings["max_growth"]
            ),
            roles=points.roles,
            yearly=yearly,
            strict=settings["strict"],
        )

    @property
    def horizon(self) -> int:
        return self.detector.before.horizon

    @property
    def points_a_year(self) -> float | None:
        return points_a_year(self.axis, _first_times(self.detector.buffer))

    @property
    def phases(self) -> Phases:
        return partial(self.season.phases, self.axis)

    def label(self, time: float) -> Any:
        """Return a time as the user writes it."""
        return self.axis.labels(np.array([time])).to_list()[0]

    def when(self, time: float) -> str:
        """Return a time for a sentence."""
        return when(self.label(time))

    def key(self, series: int) -> Any:
        """Return a series' key as a plain value."""
        return None if self.keys is None else self.keys[[series]].to_list()[0]

    def point(self, buffer: Buffer, place: int) -> str:
        """Name a point for a sentence."""
        time = self.when(buffer.times[place])
        return time if self.keys is None else f"{quoted(self.key(buffer.series[place]))} at {time}"

    def report(self) -> Report:
        return monitor_report(self)

    def fields(self, report: Report) -> dict[str, Any]:
        remarks = {"warnings": report.warnings, "notes": self.notes}
        no_test: dict[str, Any] = {"pvalue": None, "results": [], "seed": None}
        return {
            "passed": report.passed,
            "verdict": report.headline,
            **report.details,
            **remarks,
            **no_test,
        }

    def draw(self, figure: Any) -> None:
        draw_monitor(self, figure)

    def __setstate__(self, state: dict[str, Any]) -> None:
        restore(self, state, watch="detector", scale="axis")
        if "scale" in state:  # 0.2 kept the kind of its times, and not their spelling
            restore(self, {"axis": self.axis_from_buffer()})
        if "yearly" not in state:
            restore(self, {"detector": self.detector.carried_over(self.phases)})

    def axis_from_buffer(self) -> TimeAxis:
        """Return the axis, with what the stored times show of how to read later ones."""
        return self.axis.after(self.axis.labels(np.unique(self.detector.buffer.times)))

    def fed(self, points: Points) -> "MonitorState":
        """Return the state after the points. This one stays as it is."""
        if points.keys is not None and self.keys is not None:
            points = replace(points, keys=as_known(points.keys, self.keys))
        state = self._with_keys_of(points)._on_axis(points.axis or self.axis.settled())
        times = state._times_of(points)
        sent = state._numbered(points, times)
        merged = state.detector.merged(sent)
        if points.row_numbers:
            state._check_row_numbers(sent, merged)
        if state.detector.can_start_over:
            state = state._suited_to(_first_times(merged.buffer))
        n_series = 1 if state.keys is None else len(state.keys)
        detector = state.detector.fed(merged, n_series, state.season.cycle, state.phases)
        # Blank rows beside new values may be forecasts that await their actual values.
        now = -np.inf if len(merged.added) else times.max(initial=-np.inf)
        after = replace(
            state,
            detector=detector,
            sent_until=times.max(initial=self.sent_until),
            blank_until=now if now > self.sent_until else self.blank_until,  # or it is a retry
        )
        return replace(
            after,
            latest_sent=times.max(initial=state.latest_sent),
            notes=(*map(str, points.notes), *self._axis_notes(state.axis), *state._age_notes(sent)),
            warnings=(
                *feed.lookalike_names(after, self.detector.n_series),
                *feed.absurd_errors(after, state._not_yet_sized(merged)),
                *points.warnings,
                *state._revision_warnings(merged),
                *state._unused_warnings(points, sent),
            ),
            standing_warnings=tuple(feed.standing_warnings(after, now)),
            feed_alarms=feed.strict_alarms(after) if self.strict else None,
        )

    def _suited_to(self, first_times: Array) -> "MonitorState":
        """Take the season, a yearly period and what follows from that from the first times."""
        period = self.period
        if self.yearly and self.axis.kind == "steps":
            raise ValueError(
                'period="year" needs errors with dates (--time); or give it as a number of points'
            )
        if self.yearly:
            period = max(round(points_a_year(self.axis, first_times) or period), 1)
        kept = KEPT_IN_A_PANEL
        if self.keys is None:
            kept = int(np.clip(2 * period, KEPT_IN_A_PANEL, _MOST_KEPT))
        return replace(
            self,
            period=period,
            season=find_season(self.axis, first_times, self.sp).beyond(self.horizon),
            detector=replace(self.detector, level=period / self.threshold, kept=kept),
        )

    def _not_yet_sized(self, merged: Merged) -> Buffer:
        """Return the new points, and the earlier ones of series that had no usual size yet."""
        sized = np.append(self.detector.after.usual_sizes > 0, False)
        parts = [
            *(new[sized.take(new.series, mode="clip")] for new in (merged.added, merged.revised)),
            merged.buffer[~sized.take(merged.buffer.series, mode="clip")],
        ]
        return Buffer(*map(np.concatenate, zip(*(part.arrays for part in parts), strict=True)))

    def _on_axis(self, axis: TimeAxis) -> "MonitorState":
        """Adopt the axis. If it reads the first few times in another way, the points move."""
        buffer = self.detector.buffer
        if not self.axis.provisional or not len(buffer):
            return replace(self, axis=axis)
        times = axis.numbers(axis.reread(self.axis.labels(buffer.times), self.axis))
        first_times = np.full(self.detector.n_series, np.inf)
        np.minimum.at(first_times, buffer.series, times)
        detector = replace(
            self.detector, first_times=first_times, buffer=replace(buffer, times=times)
        )
        return replace(self, axis=axis, detector=detector)

    def _axis_notes(self, axis: TimeAxis) -> list[str]:
        if not self.axis.provisional or axis.spelling == self.axis.spelling:
            return []
        return [
            f"The times had been read as {self.axis.spelling}, and prove to be {axis.spelling}."
        ]

    def restarted(self, series: list[Any] | None, after: Any) -> "MonitorState":
        """Return the state in which some series, or all, have forgotten up to a time."""
        detector = self.detector
        chosen = self._chosen(series)
        times = detector.after.last_times
        if after is not None:
            times = np.full(detector.n_series, self._number_of(after))
            chosen &= detector.before.restarted_after != times  # done already
            if (times < detector.before.last_times)[chosen].any():
                earliest = self.label(detector.before.last_times[chosen].max())
                raise ValueError(f"the points up to {earliest} are no longer kept; restart later")
        detector = detector.restarted(chosen, times, self.phases)
        state = replace(self, axis=self.axis.settled(), detector=detector, warnings=())
        if chosen.all():
            state = replace(state, blank_until=-np.inf)
        return replace(
            state,
            standing_warnings=tuple(feed.standing_warnings(state)),
            feed_alarms=feed.strict_alarms(state) if self.strict else None,
        )

    @property
    def alarm_times(self) -> Array:
        """Each series' alarm, or else that of its feed; NaN for none."""
        times = self.detector.after.alarm_times.copy()
        for series, (time, _) in (self.feed_alarms or {}).items():
            if np.isnan(times[series]):
                times[series] = time
        return times

    def _number_of(self, time: Any) -> float:
        """Read one time that the user gives. Without a zone, it is in that of the monitor."""
        cell = pd.Series([time], name="after")
        axis = self.axis.settled()
        if axis.kind == "dates" and axis.detail:
            with suppress(TimeError):  # it has a zone or an offset
                local = read_times([cell], replace(axis, detail=None, in_utc=False)).times
                cell = local.tz_localize(axis.detail, ambiguous=False, nonexistent="shift_forward")
        return float(axis.numbers(read_times([cell], axis).times)[0])

    def _chosen(self, series: list[Any] | None) -> Array:
        if series is None:
            return np.ones(self.detector.n_series, bool)
        if self.keys is None:
            raise ValueError("this monitor watches one series; leave series out")
        unknown = [key for key in series if key not in self.keys]
        if unknown:
            raise ValueError(f"the monitor has no series {unknown[0]!r}")
        return self.keys.isin(series)

    def _with_keys_of(self, points: Points) -> "MonitorState":
        if self.keys is None and points.keys is None:
            return self
        if self.keys is None or points.keys is None:
            watched = "one series" if self.keys is None else "a panel"
            raise ValueError(
                f"this monitor was fitted to {watched}, so the new errors must be {watched} too"
            )
        if points.keys.nlevels != self.keys.nlevels:
            raise ValueError(
                f"the series are named by {self.keys.nlevels} keys; got {points.keys.nlevels}"
            )
        joining = points.keys[self.keys.get_indexer(points.keys) < 0].unique()
        if not len(joining):
            return self
        return replace(self, keys=self.keys.append(joining).set_names(self.keys.names))

    def _numbered(self, points: Points, times: Array) -> Buffer:
        """Return the points that have a value, with numbers for their keys and times."""
        known = ~np.isnan(points.errors)
        series = self._series_of(points)[known]
        return self._without_repeats(Buffer.of(series, times[known], points.errors[known]))

    def _series_of(self, points: Points) -> Array:
        if self.keys is None:
            return np.zeros(len(points.errors), np.int64)
        return self.keys.get_indexer(points.keys)

    def _times_of(self, points: Points) -> Array:
        if points.times is not None:
            return self.axis.numbers(points.times)
        if self.axis.kind != "steps":
            raise ValueError(f"the new errors need times, as the earlier ones had {self.axis}")
        series = self._series_of(points)
        return self.latest_sent + 1 + pd.Series(series).groupby(series).cumcount().to_numpy(float)

    def _without_repeats(self, sent: Buffer) -> Buffer:
        repeats = np.flatnonzero(np.diff(sent.keys) == 0) + 1
        conflicts = repeats[sent.errors[repeats] != sent.errors[repeats - 1]]
        if len(conflicts):
            raise ValueError(f"there are two different errors for {self.point(sent, conflicts[0])}")
        return sent[np.delete(np.arange(len(sent)), repeats)]

    def _check_row_numbers(self, sent: Buffer, merged: Merged) -> None:
        """Refuse new errors that are numbered from 0 again: they would pass for revisions."""
        n_retired = len(self.detector.retired(sent))
        n_compared = len(sent) - len(merged.added) - n_retired
        if len(merged.revised) > n_compared / 2 or n_retired == len(sent) > 0:
            raise ValueError(
                "the new errors are numbered from 0, as the earlier ones were, so it is not clear "
                "where they belong. Send the whole history each time, or values without an index, "
                "or start a new monitor (--state) on errors that have times (--time)"
            )

    def _unused_warnings(self, points: Points, sent: Buffer) -> list[str]:
        if not len(sent) and len(points.errors) > 1:  # one alone is just a missed day
            return ["Every new error is missing, so nothing was judged."]
        retired = self.detector.retired(sent)
        too_old = (
            f"older than the last {self.detector.kept} points, which are all that each series keeps"
        )
        differing = self.detector.before.contradicted_by(retired)[retired.series]
        if differing.any():
            last = np.flatnonzero(retired.series == retired.series[differing][0])[-1]
            return [
                f"Some points up to {self.point(retired, last)} were revised or came late. They "
                f"are {too_old}, and were not used; fit again to use them."
            ]
        if len(retired) == len(sent) > 0:
            return [f"All {len(sent):,} points are {too_old}, so any revised or late one is lost."]
        return []

    def _age_notes(self, sent: Buffer) -> list[str]:
        n_old = int(self.detector.is_too_old(sent).sum())
        if not n_old:
            return []
        return [
            f"{counted(n_old, 'point was', 'points were')} taken as already seen, being older "
            f"than a restart or than the last {self.detector.kept} points that each series keeps."
        ]

    def _revision_warnings(self, merged: Merged) -> list[str]:
        revised = merged.revised
        if not len(revised):
            return []
        return [
            f"{counted(len(revised), 'point')} came again with another value. The first, "
            f"{self.point(revised, 0)}, changed from {merged.replaced[0]:.6g} to "
            f"{revised.errors[0]:.6g}. The revised values are used."
        ]


def _first_times(buffer: Buffer) -> Array:
    """Return the first times of the series that first had enough to show a season."""
    if not len(buffer):
        return buffer.times
    counts = np.bincount(buffer.series)
    starts = counts.cumsum() - counts
    enough = min(int(counts.max()), _TIMES_FOR_A_SEASON)
    candidates = starts[counts >= enough]
    first = candidates[buffer.times[candidates + enough - 1].argmin()]
    return buffer.times[first : first + enough]
