"""A monitor's state as tables, a report and a figure."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ..reporting import axes
from ..reporting.axes import BLUE, RED, label
from ..reporting.report import BIAS_STEP, ROWS_SHOWN, Report
from .detector import WARM_UP, Signal

if TYPE_CHECKING:
    from .state import MonitorState


_SERIES_DRAWN = 4
_LEAST_EVIDENCE_DRAWN = 0.1


def _when(state: MonitorState, time: float) -> str:
    return str(state.label(time)).removesuffix(" 00:00:00")


def _lag(state: MonitorState, signal: Signal) -> int:
    return state.season.length if signal == Signal.SEASON else int(signal)


def _reason(state: MonitorState, series: int, since: str) -> str:
    alarm = state.detector.after.alarm(series)
    if alarm.signal == Signal.BIAS and alarm.positive:
        what = "positive bias: the forecasts have been too low"
    elif alarm.signal == Signal.BIAS:
        what = "negative bias: the forecasts have been too high"
    else:
        sign = "positive" if alarm.positive else "negative"
        kind = "the seasonal lag" if alarm.signal == Signal.SEASON else "lag"
        what = f"{sign} autocorrelation at {kind} {_lag(state, alarm.signal)}"
    return f"{what} since about {since.removesuffix(' 00:00:00')}"


def reasons(state: MonitorState) -> list[str]:
    """Say for each series what changed and about when; nothing if it has no alarm."""
    detectors = state.detector.after
    alarmed = np.flatnonzero(~np.isnan(detectors.alarm_times)).tolist()
    starts = state.axis.labels(np.array([detectors.alarm(i).since for i in alarmed], float))
    texts = [""] * state.detector.n_series
    for series, since in zip(alarmed, starts, strict=True):
        texts[series] = _reason(state, series, str(since))
    return texts


def worst_first(state: MonitorState) -> list[int]:
    """Order the series by their alarms, and those without one by their evidence."""
    detectors = state.detector.after
    return np.lexsort((-detectors.evidence, detectors.alarm_times)).tolist()


def series_table(state: MonitorState) -> pd.DataFrame:
    """Return a row for each series."""
    detectors = state.detector.after
    last_times = np.where(detectors.counts > 0, detectors.last_times, np.nan)
    columns = {
        "passed": np.isnan(detectors.alarm_times),
        "evidence": detectors.evidence.copy(),
        "alarm_time": state.axis.labels(detectors.alarm_times),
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


def key_of(state: MonitorState, series: int) -> Any:
    """Return a series' key as a plain value."""
    return None if state.keys is None else state.keys[[series]].to_list()[0]


def _threshold(state: MonitorState) -> float:
    return float(state.detector.thresholds(np.array([np.finfo(float).max]))[0])


def _headline(state: MonitorState, table: pd.DataFrame, worst: int) -> str:
    detectors = state.detector.after
    n_alarms = int((~table["passed"]).sum())
    if n_alarms:
        alarm = f"at {_when(state, detectors.alarm_times[worst])}: {table['reason'].iloc[worst]}."
        if state.keys is None:
            return f"Alarm {alarm}"
        counted = f"{n_alarms:,} of {len(table):,} series"
        return f"Alarm in {counted}, first {key_of(state, worst)!r} {alarm}"
    if detectors.warming_up.all():
        return f"No alarm, but still warming up: no point is judged before {WARM_UP} that vary."
    scope = "" if state.keys is None else f" in {len(table):,} series"
    return f"Passed: no alarm{scope} up to {_when(state, detectors.last_times.max())}."


def _what_to_try(state: MonitorState, worst: int) -> str:
    detectors = state.detector.after
    if np.isnan(detectors.alarm_times[worst]):
        return "Nothing; keep sending the errors."
    signal = detectors.alarm(worst).signal
    step = (
        BIAS_STEP
        if signal == Signal.BIAS
        else f"Give the model a term at lag {_lag(state, signal)}."
    )
    return f"{step} After retraining, call restart() (--restart-after)."


def _facts(state: MonitorState) -> dict[str, str]:
    detectors = state.detector.after
    watched = "bias, and lags 1 and 2; there is no season to watch (see sp)"
    if state.season.cycle:
        watched = f"bias, and lags 1, 2 and {state.season.length}"
    sound = "a sound model alarms" if state.keys is None else "any sound series of the panel alarms"
    facts = {
        "Covers": f"{detectors.counts.sum():,} points",
        "Watches": watched,
        "False alarms": f"{sound} within {state.period:,} points with a chance of about "
        f"{state.threshold:g} or less",
    }
    if state.keys is not None and detectors.warming_up.any():
        facts["Covers"] += f"; {detectors.warming_up.sum():,} series are still warming up"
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
    }
    evidence = f"{details['evidence']:.3g} now, against {_threshold(state):,.0f} for an alarm."
    if state.keys is not None:
        evidence = f"at most {evidence}"
        table.insert(0, "series", pd.Series(state.keys.to_list(), dtype=object))
    for name in ("alarm_time", "last_time"):
        table[name] = table[name].astype(object).where(table[name].notna(), np.nan)
    if state.keys is not None:
        details["by_series"] = table.to_dict("records")
    return Report(
        passed=bool(table["passed"].all()),
        headline=_headline(state, table, worst),
        lead={"Evidence": evidence, "What to try": _what_to_try(state, worst)},
        facts=_facts(state),
        table=table.iloc[order[:ROWS_SHOWN]],
        warnings=state.warnings,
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
    evidence.plot(times, shown, color=BLUE, linewidth=1, label="evidence")
    evidence.plot(times, detector.thresholds(buffer.times), "--", color=RED, label="threshold")
    evidence.set(ylabel="evidence", ylim=(_LEAST_EVIDENCE_DRAWN, 1e3 * _threshold(state)))
    evidence.set_yscale("log")
    if state.keys is not None:
        errors.set_title(label(key_of(state, series), 50), fontsize="medium")
    if len(buffer) and detector.after.alarm_times[series] >= buffer.times[0]:
        alarm = detector.after.alarm(series)
        since, raised = times[np.searchsorted(buffer.times, [alarm.since, alarm.time])]
        errors.axvspan(since, raised, color=RED, alpha=0.12, linewidth=0)
        evidence.axvspan(since, raised, color=RED, alpha=0.12, linewidth=0, label="change to alarm")
