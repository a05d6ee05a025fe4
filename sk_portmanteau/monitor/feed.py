"""Signs that the feed is broken, not the model. Each gives a warning, and some an alarm."""

from __future__ import annotations

import re
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy.special import betaln

from .._core.types import Array
from .._core.wording import quoted
from ..inputs.keys import key_text
from ..inputs.names import spelling_key
from . import rules
from .detector import Buffer

if TYPE_CHECKING:
    from .state import MonitorState

_NAMED = 3
#: A series has stopped once it has been silent for more than this many of its long gaps.
_LONGEST_GAPS = 2
#: Blank rows that come with new values count as missing after this many.
_LONGEST_WAIT = 14
_FEWEST_REPEATS = 4
_UNLIKELY = 1e-7
_LEADING_ZEROS = re.compile(r"(?<!\d)0+(?=\d)")


def _listed(descriptions: list[str], count: int) -> str:
    more = f" and {count - len(descriptions):,} more" if count > len(descriptions) else ""
    return ", ".join(descriptions) + more


#: An alarm that lasts only while a series' feed is broken: a time, and the reason.
FeedAlarm = tuple[float, str]


def standing_warnings(state: MonitorState, now: float = -np.inf) -> list[str]:
    """Say what is wrong with the feed as it stands at its latest value, or ``now`` if later."""
    return [*_stopped_warning(state, _stopped(state, now)), *_constant_warning(state)]


def strict_alarms(state: MonitorState) -> dict[int, FeedAlarm]:
    """Return the series that have stopped or are constant, or that never began.

    Blank rows that lie in the future cannot be late. Those that came with new values may await
    their actual values, but only for a while.
    """
    detectors, clock = state.detector.after, _clock(state)
    blank_until, sent_until = min(state.blank_until, clock), min(state.sent_until, clock)
    last: list[float] = detectors.last_times.tolist()
    stopped = np.union1d(_stopped(state, blank_until), _stopped(state, sent_until, _LONGEST_WAIT))
    constant = _constant(state)
    if not detectors.rows[:, rules.N_CHANGES].any():  # the whole feed, all along
        constant = np.flatnonzero(detectors.counts >= rules.WARM_UP)
    # A restart excuses one series, but not the whole feed.
    is_empty = np.isinf(detectors.last_times) & (detectors.counts.max() >= rules.WARM_UP)
    if not detectors.counts.any():
        is_empty = detectors.last_times < blank_until
    reasons = (
        {i: f"the errors are constant: {_constant_run(state, i, named=False)}" for i in constant}
        | {i: f"the feed has stopped: no error after {state.when(last[i])}" for i in stopped}
        | dict.fromkeys(np.flatnonzero(is_empty), "every error so far is missing")
    )
    return {int(i): (last[i], reason) for i, reason in reasons.items()}


def age_alarms(state: MonitorState, max_age: pd.Timedelta, spelled: str) -> dict[int, FeedAlarm]:
    """Return every series if the newest error of all is older than ``max_age``, by the clock."""
    if state.axis.kind not in ("dates", "periods"):
        raise ValueError("--max-age needs errors with dates; name their column with --time")
    last = state.detector.after.last_times
    times = state.detector.buffer.times if len(state.detector.buffer) else last
    # One mistyped year must not pass for fresh data ever after.
    newest = times[times <= _clock(state, -max_age)].max(initial=-np.inf)
    if newest >= _clock(state, max_age):
        return {}
    reason = "the feed has no error up to today"
    if np.isfinite(newest):
        reason = f"the newest error, of {state.when(newest)}, is more than {spelled} old"
    return dict.fromkeys(range(len(last)), (newest, reason))


def _clock(state: MonitorState, ago: pd.Timedelta | None = None) -> float:
    """Return a moment by the clock. Times without a zone are taken as this machine's."""
    axis = state.axis
    if axis.kind not in ("dates", "periods"):
        return np.inf
    is_zoned = axis.in_utc or (axis.kind == "dates" and axis.detail)
    now = pd.Timestamp.now("UTC" if is_zoned else None) - (ago or pd.Timedelta(0))
    return float(axis.numbers(pd.DatetimeIndex([now]))[0])


def _long_gaps(buffer: Buffer, n_series: int) -> Array:
    """Return each series' longest gap, or twice its second longest if that is less."""
    gaps = np.diff(buffer.times)
    gaps[np.diff(buffer.series) > 0] = 0
    owners = buffer.series[1:]
    longest, second = np.zeros((2, n_series))
    np.maximum.at(longest, owners, gaps)
    is_longest = gaps == longest[owners]
    np.maximum.at(second, owners, np.where(is_longest, 0, gaps))
    is_alone = (np.bincount(owners[is_longest], minlength=n_series) == 1) & (second > 0)
    return np.where(is_alone, np.minimum(longest, 2 * second), longest)


def _stopped(state: MonitorState, now: float, wait: float = _LONGEST_GAPS) -> Array:
    """Return the series that time has left behind. A restart excuses one."""
    detectors = state.detector.after
    buffer = state.detector.buffer
    begun = np.flatnonzero(detectors.counts)
    silence = buffer.times.max(initial=now) - detectors.last_times[begun]
    if not silence.any():
        return begun[:0]
    gaps = _long_gaps(buffer, len(detectors.rows))
    if not gaps.any():
        return begun[:0]
    # A young series has yet to show its weekends, so it gets the gaps of the others.
    usual = np.where(detectors.counts < rules.FEWEST_DISTINCT, np.median(gaps[gaps > 0]), 0)
    return begun[silence > wait * np.maximum(gaps, usual)[begun]]


def _stopped_warning(state: MonitorState, stopped: Array) -> list[str]:
    if not len(stopped):
        return []
    detectors = state.detector.after
    if state.keys is None:
        last = state.when(detectors.last_times[0])
        return [f"The series has stopped: its errors after {last} are missing. Check the feed."]
    latest_first = stopped[np.argsort(-detectors.last_times[stopped], kind="stable")]
    named = [
        f"{quoted(state.key(i))} after {state.when(detectors.last_times[i])}"
        for i in latest_first[:_NAMED]
    ]
    return [
        f"{len(stopped):,} series stopped and cannot be judged: {_listed(named, len(stopped))}. "
        "Check the feed; if one has ended for good, restart it (--restart-series with "
        "--restart-after)."
    ]


def _constant(state: MonitorState) -> Array:
    """Return the series that repeat one error for longer than their earlier repeats explain."""
    rows = state.detector.after.rows
    repeating = rows[:, rules.N_REPEATS] >= _FEWEST_REPEATS
    suspects = np.flatnonzero(repeating & (rows[:, rules.USUAL_SIZE] > 0))
    run, changes, count = rows[suspects][:, [rules.N_REPEATS, rules.N_CHANGES, rules.COUNT]].T
    earlier = count - 1 - run - changes
    log_chance = betaln(earlier + run + 1, changes + 1) - betaln(earlier + 1, changes + 1)
    # In sparse errors changes come in pairs, which doubles that logarithm.
    return suspects[log_chance < np.log(_UNLIKELY) * (1 + earlier / (earlier + changes))]


def _constant_warning(state: MonitorState) -> list[str]:
    constant = _constant(state)
    if not len(constant):
        return []
    named = [_constant_run(state, series) for series in constant[:_NAMED]]
    return [
        f"The errors have become constant: {_listed(named, len(constant))}. Check whether the "
        "feed is frozen, or copies the actual values into the forecasts."
    ]


def _constant_run(state: MonitorState, series: int, *, named: bool = True) -> str:
    row = state.detector.after.rows[series]
    buffer = state.detector.buffer
    times = buffer.times[slice(*np.searchsorted(buffer.series, [series, series + 1]))]
    length = int(row[rules.N_REPEATS]) + 1
    whose = "" if state.keys is None or not named else f" for {quoted(state.key(series))}"
    since = f" since {state.when(times[-length])}" if length <= len(times) else ""
    return f"{row[rules.LAST_ERROR]:.6g}{whose}{since}"


def absurd_errors(state: MonitorState, new: Buffer) -> list[str]:
    """Name the new errors that are too large to be believed, unless an alarm is about them."""
    detectors = state.detector.after
    rows = detectors.rows
    usual = detectors.usual_sizes
    # Heavy tails raise the limit, and so does a panel, as its largest t(3) error would grow.
    size = np.maximum(usual, rows[:, rules.LARGEST + rules.N_LARGEST - 1] / 2)
    limits = np.where(usual > 0, rules.ABSURD * size * len(rows) ** (1 / 3), np.inf)
    absurd = new[np.abs(new.errors) > limits[new.series]]
    since, until = rows[absurd.series][:, [rules.ALARM_SINCE, rules.ALARM_TIME]].T
    absurd = absurd[~((absurd.times >= since) & np.isfinite(until))]
    if not len(absurd):
        return []
    ratios = np.abs(absurd.errors) / usual[absurd.series]
    worst = int(ratios.argmax())
    others = f", and {len(absurd) - 1:,} more are as extreme" if len(absurd) > 1 else ""
    return [
        f"The error {absurd.errors[worst]:.6g} for {state.point(absurd, worst)} is "
        f"{ratios[worst]:.3g} times the usual size{others}. If the data are wrong, send the point "
        "again, corrected."
    ]


def _likeness(key: Any) -> tuple[str, ...]:
    parts = key if isinstance(key, tuple) else (key,)
    return tuple(_LEADING_ZEROS.sub("", spelling_key(key_text(part))) for part in parts)


def lookalike_names(state: MonitorState, n_known: int) -> list[str]:
    """Name the series after the first ``n_known`` that look like an older one, respelled."""
    if state.keys is None or len(state.keys) == n_known:
        return []
    first_times: Array = state.detector.first_times
    keys = state.keys.to_list()
    oldest: dict[tuple[str, ...], int] = {}
    pairs = []
    for i in [*range(n_known), *(n_known + np.argsort(first_times[n_known:], kind="stable"))]:
        twin = oldest.setdefault(_likeness(keys[i]), i)
        # Names that start side by side in one table are meant to differ.
        if i >= n_known and (twin < n_known or first_times[twin] < first_times[i]):
            pairs.append(f"{keys[i]!a} like {keys[twin]!a}")
    if not pairs:
        return []
    return [
        "Some new series are named almost like known ones: "
        f"{_listed(pairs[:_NAMED], len(pairs))}. They are monitored separately, with a new "
        "warm-up; if they are the same, send them under the old names."
    ]
