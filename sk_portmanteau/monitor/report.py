"""A monitor's state as tables, a report and a figure."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from .._core.wording import as_clause, quoted, when
from ..reporting import axes
from ..reporting.axes import BLUE, RED, label
from ..reporting.report import BIAS_STEP, WHAT_TO_TRY, Listing, Report, counted_series
from .rules import WARM_UP, Signal, skewness_of

if TYPE_CHECKING:
    from .state import MonitorState


_SERIES_DRAWN = 4
_LEAST_EVIDENCE_DRAWN = 0.1
_MOST_EVIDENCE_DRAWN = 1e30
#: Each with its length in years.
_UNITS = (
    ("years", 1.0),
    ("months", 1 / 12),
    ("days", 1 / 365),
    ("hours", 1 / 8760),
    ("minutes", 1 / 525_600),
)
#: Panels of lognormal errors pass this between a sigma of 1.5 and one of 2.
_TOO_SKEWED = 0.58


def _lag(state: MonitorState, signal: Signal) -> int:
    return state.season.lag if signal == Signal.SEASON else state.horizon - 1 + signal


def _times_the_usual(ratio: float) -> str:
    return f"{ratio:,.0f}" if 10 <= ratio < 1e6 else f"{ratio:.2g}"


def _reason(state: MonitorState, series: int, since: str) -> str:
    alarm = state.detector.after.alarm(series)
    sign, side = ("positive", "low") if alarm.positive else ("negative", "high")
    if alarm.signal == Signal.BIAS:
        what = f"{sign} bias: the forecasts have been too {side}"
    elif alarm.signal == Signal.GROSS:
        size = f"{_times_the_usual(alarm.ratio)} times the usual error"
        what = f"gross {sign} bias: the forecasts have been too {side}, by {size},"
    elif alarm.signal == Signal.GROWTH:
        size = f"{_times_the_usual(alarm.ratio)} times their earlier size"
        what = f"growth: the errors have grown to {size}"
    else:
        kind = "the seasonal lag" if alarm.signal == Signal.SEASON else "lag"
        what = f"{sign} autocorrelation at {kind} {_lag(state, alarm.signal)}"
    return f"{what} since about {since}"


def reasons(state: MonitorState) -> list[str]:
    """Say for each series what changed and about when; nothing if it has no alarm."""
    detectors = state.detector.after
    alarmed = np.flatnonzero(~np.isnan(detectors.alarm_times)).tolist()
    starts = state.axis.labels(np.array([detectors.alarm(i).since for i in alarmed], float))
    texts = [""] * state.detector.n_series
    for series, (_, reason) in (state.feed_alarms or {}).items():
        texts[series] = reason
    for series, since in zip(alarmed, starts, strict=True):
        texts[series] = _reason(state, series, when(since))
    return texts


def worst_first(state: MonitorState) -> list[int]:
    """Order the series by their alarms, and those without one by their evidence."""
    return np.lexsort((-state.detector.after.evidence, state.alarm_times)).tolist()


def series_table(state: MonitorState) -> pd.DataFrame:
    """Return a row for each series."""
    detectors = state.detector.after
    last_times = np.where(detectors.counts > 0, detectors.last_times, np.nan)
    columns = {
        "passed": np.isnan(state.alarm_times),
        "evidence": detectors.evidence.copy(),
        "alarm_time": state.axis.labels(state.alarm_times),
        "reason": reasons(state),
        "n_points": detectors.counts,
        "last_time": state.axis.labels(last_times),
    }
    table = pd.DataFrame(columns)
    return table if state.keys is None else table.set_axis(state.keys)


def evidence_series(state: MonitorState) -> pd.Series:
    """Return the evidence after each kept point; for a panel, under each series' key."""
    buffer = state.detector.buffer
    index = state.axis.labels(buffer.times)
    if state.keys is not None:
        keys = state.keys[buffer.series]
        levels = [keys.get_level_values(level) for level in range(keys.nlevels)]
        index = pd.MultiIndex.from_arrays([*levels, index])
    return pd.Series(buffer.evidence, index, name="evidence", copy=True)


def _threshold(state: MonitorState) -> float:
    return float(state.detector.thresholds(np.array([np.finfo(float).max]))[0])


def _headline(state: MonitorState, table: pd.DataFrame, worst: int) -> str:
    detectors = state.detector.after
    n_alarms = int((~table["passed"]).sum())
    if n_alarms:
        alarm = f": {table['reason'].iloc[worst]}."
        if not np.isnan(detectors.alarm_times[worst]):
            alarm = f" at {state.when(detectors.alarm_times[worst])}{alarm}"
        if state.keys is None:
            return f"Alarm{alarm}"
        counted = f"{n_alarms:,} of {len(table):,} series"
        return f"Alarm in {counted}, first in series {quoted(state.key(worst))}{alarm}"
    if detectors.warming_up.all():
        return (
            f"No alarm, but still warming up: the first {WARM_UP} points that vary set the scale."
        )
    scope = "" if state.keys is None else f" in {len(table):,} series"
    return f"Passed: no alarm{scope} up to {state.when(detectors.last_times.max())}."


def _evidence(state: MonitorState, worst: int) -> str:
    detectors = state.detector.after
    if np.isfinite(detectors.alarm_times[worst]) and detectors.alarm(worst).signal == Signal.GROSS:
        return "several errors in a row are far larger than usual, and have the same sign."
    most = "" if state.keys is None else "at most "
    now = detectors.evidence.max()
    shown = f"{now:,.0f}" if 100 <= now < 1e9 else f"{now:.3g}"
    return f"{most}{shown} now; an alarm is raised at {_threshold(state):,.0f}."


def _what_to_try(state: MonitorState, worst: int) -> str:
    detectors = state.detector.after
    if np.isnan(detectors.alarm_times[worst]):
        if state.feed_alarms:
            return "Check the job that sends the errors. This alarm ends once they come as usual."
        if state.warnings or state.standing_warnings:
            return "Act on the warning above, since the verdict assumes that the data are right."
        return "Nothing; keep sending the errors."
    signal = detectors.alarm(worst).signal
    restart = "call restart() (--restart-after)."
    if signal in (Signal.GROSS, Signal.GROWTH):
        return (
            "Look for what changed then: an outage, a change of units, a missing input or a new "
            f"regime. Once it is fixed, {restart}"
        )
    step = f"Give the model a term at lag {_lag(state, signal)}."
    if signal == Signal.BIAS:
        step = BIAS_STEP
    elif signal == Signal.FIRST_LAG and state.horizon == 1 and detectors.alarm(worst).positive:
        step = (
            "If the forecasts are several steps ahead, set horizon (--horizon). Otherwise, "
            f"{as_clause(step)}"
        )
    return f"{step} After retraining, {restart}"


def _watched(state: MonitorState) -> str:
    first, second = (_lag(state, signal) for signal in (Signal.FIRST_LAG, Signal.SECOND_LAG))
    lags = sorted({first, second, *([state.season.lag] if state.season.cycle else [])})
    text = f"bias, and autocorrelation at lags {', '.join(map(str, lags[:-1]))} and {lags[-1]}"
    if state.detector.tolerance:
        text += f", beyond {100 * state.detector.tolerance:g}% of the mean squared error"
    if state.horizon > 1:
        text += f", in errors {state.horizon} steps ahead"
    if not state.season.cycle:
        text += " (set sp to add a season)"
    if state.detector.max_growth:
        return (
            f"{text}; sudden large errors; errors that grow over {state.detector.max_growth:g} "
            "times"
        )
    return f"{text}; sudden large errors, but not gradual growth (see max_growth)"


def _duration(years: float) -> str:
    unit, length = next((pair for pair in _UNITS if years >= 1.95 * pair[1]), _UNITS[-1])
    return "a year" if 0.95 <= years <= 1.05 else f"{years / length:,.0f} {unit}"


def _false_alarms(state: MonitorState) -> str:
    where = "" if state.keys is None else " in any series"
    within = f"{state.period:,} points"
    a_year = state.points_a_year
    if state.yearly:
        within = f"a year ({within})" if a_year else "a year"
    elif a_year:
        within += f" ({_duration(state.period / a_year)})"
    text = f"the chance of one{where} within {within} is about {state.threshold:g} or less"
    rows = state.detector.after.rows
    skewness = np.median([abs(skewness_of(row)) for row in rows[:: 1 + len(rows) // 100]])
    if state.keys is not None and skewness > _TOO_SKEWED:
        text += f"; these errors are so skewed (L-skewness {skewness:.2f}) that it may be more"
    return text


def _facts(state: MonitorState) -> dict[str, str]:
    detectors = state.detector.after
    facts = {
        "Covers": f"{detectors.counts.sum():,} points",
        "Watches": _watched(state),
        "False alarms": _false_alarms(state),
    }
    if detectors.counts.any():
        facts["Covers"] += f" up to {state.when(detectors.last_times.max())}"
    if state.keys is not None and detectors.warming_up.any():
        facts["Covers"] += f"; {detectors.warming_up.sum():,} series still warming up"
    if state.notes:
        facts["Assumed"] = " ".join(state.notes)
    return facts


def monitor_report(state: MonitorState) -> Report:
    """Describe a monitor as it now stands."""
    table = series_table(state).reset_index(drop=True)
    order = worst_first(state)
    worst = order[0]
    details = {
        "alarm_time": None if table["passed"].all() else table["alarm_time"].iloc[worst],
        "reason": table["reason"].iloc[worst],
        "evidence": table["evidence"].max(),
        "evidence_threshold": _threshold(state),
        "n_points": table["n_points"].sum(),
        "sp": state.season.length,
        "period": state.period,
    }
    if state.keys is not None:
        table.insert(0, "series", pd.Series(state.keys.to_list(), dtype=object))
    for name in ("alarm_time", "last_time"):
        table[name] = table[name].astype(object).where(table[name].notna(), np.nan)
    if state.keys is not None:
        details["by_series"] = table.to_dict("records")
    listing = Listing.worst_first("Series", table.iloc[order])
    return Report(
        passed=bool(table["passed"].all()),
        headline=_headline(state, table, worst),
        lead={"Evidence": _evidence(state, worst), WHAT_TO_TRY: _what_to_try(state, worst)},
        facts=_facts(state),
        listings=(replace(listing, page_only=state.keys is None),),
        subject="one series of errors" if state.keys is None else counted_series(state.keys),
        warnings=(*state.standing_warnings, *state.warnings),
        warnings_first=True,
        details=details,
    )


def draw_monitor(state: MonitorState, figure: Any) -> None:
    """Draw the errors and the evidence of the series, or of a panel's worst."""
    shown = worst_first(state)[:_SERIES_DRAWN]
    if state.keys is None:
        pairs = [figure.subplots(2, 1, sharex=True)]
    else:
        figure.set_size_inches(10, 1.4 + 2 * len(shown))
        pairs = figure.subplots(len(shown), 2, squeeze=False)
    for series, (errors, evidence) in zip(shown, pairs, strict=True):
        _draw_series(state, series, errors, evidence)
    pairs[0][1].legend(fontsize="small", loc="lower right", ncols=2)


def _draw_series(state: MonitorState, series: int, errors: Any, evidence: Any) -> None:
    detector = state.detector
    buffer = detector.buffer[detector.buffer.series == series]
    index = state.axis.labels(buffer.times)
    axes.over_time(errors, buffer.errors, index, "error")
    times = axes.time_axis(evidence, index)
    shown = np.where(
        buffer.evidence > 0, np.maximum(buffer.evidence, _LEAST_EVIDENCE_DRAWN), np.nan
    )
    shown = np.minimum(shown, _MOST_EVIDENCE_DRAWN)
    top = max(1e3 * _threshold(state), 10 * np.nanmax(shown, initial=0))
    evidence.plot(times, shown, color=BLUE, linewidth=1, label="evidence")
    evidence.plot(times, detector.thresholds(buffer.times), "--", color=RED, label="threshold")
    evidence.set(ylabel="evidence", ylim=(_LEAST_EVIDENCE_DRAWN, top))
    evidence.set_yscale("log")
    if state.keys is not None:
        errors.set_title(label(state.key(series), 50), fontsize="medium")
    if len(buffer) and detector.after.alarm_times[series] >= buffer.times[0]:
        alarm = detector.after.alarm(series)
        since, raised = times[np.searchsorted(buffer.times, [alarm.since, alarm.time])]
        errors.axvspan(since, raised, color=RED, alpha=0.12, linewidth=0)
        evidence.axvspan(since, raised, color=RED, alpha=0.12, linewidth=0, label="change to alarm")
