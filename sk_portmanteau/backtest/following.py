"""Places later forecasts after their backtest: each one's series, and its step ahead."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd

from .._core.types import Array
from .._core.wording import when
from ..inputs.keys import as_known
from ..inputs.time_axis import moments
from . import grid
from .table import Backtest
from .windows import Windows, windows_of

#: Why a forecast cannot be placed.
UNKNOWN = "their series is not in the backtest"
_NOT_NEXT = "they do not start where their series' backtest ends{}, at {}"
_TOO_FAR = "the backtest has no forecasts so many steps ahead"


def series_in(past: Backtest, later: Backtest) -> Array:
    """Return each later row's position among the backtest's series, or -1."""
    if past.columns.group and later.columns.group:
        return past.keys.get_indexer(as_known(later.keys, past.keys))[later.series]
    if len(later.keys) > 1:
        raise ValueError(
            "the backtest is of one series, but the forecasts are of several, or are quantiles "
            "with no point forecast beside them"
        )
    return later.series


def steps_of(
    past: Backtest, model: Hashable, given: Backtest, later: Backtest
) -> tuple[Array, Array]:
    """Return each later row's step ahead, or 0 with the reason why it is left as it is.

    ``later`` is the ``given`` table with the past's numbers for its series.
    """
    series = later.series
    past = past.of_series(series)
    blocks = windows_of(past, model)
    block_of = np.full(len(past.keys) + 1, -1)  # the last is for the unknown series
    for number, windows in enumerate(blocks):
        block_of[windows.series] = number
    steps = np.zeros(len(series), np.int64)
    reasons = np.full(len(series), UNKNOWN, object)
    reasons[series >= 0] = f"the backtest has no errors of {model!r} for their series"
    origins, times = moments(later.origins), moments(later.times)
    whose = (
        f" for {model!r}" if len(past.models) > 1 and np.isnan(past.forecasts(model)).any() else ""
    )
    placed: dict[bytes, tuple[Array, Array]] = {}  # missing values split blocks that share a grid
    for rows in grid.alike(given.series, block_of[series], origins, times):
        if (number := block_of[series[rows[0, 0]]]) < 0:
            continue
        windows = blocks[number].only(np.searchsorted(blocks[number].series, series[rows[:, 0]]))
        known = _rows_to_the_last_error(past, windows)
        marks = (
            past.placement.starts[known],
            past.placement.ends[known],
            windows.steps,
            origins[rows[0]],
            times[rows[0]],
        )
        key = b"|".join(mark.tobytes() for mark in marks)
        if key not in placed:
            placed[key] = _steps_ahead(past, known, windows.steps, later, rows[0], whose)
        steps[rows], reasons[rows] = placed[key]
    return steps, reasons


def _rows_to_the_last_error(past: Backtest, windows: Windows) -> Array:
    """Return the rows of the first series, up to the last time for which it has an error."""
    rows = np.arange(*np.searchsorted(past.series, windows.series[0] + np.arange(2)))
    last = windows.ends[windows.present].max()
    return rows[(past.placement.ends[rows] <= last) & (past.placement.steps[rows] > 0)]


def _steps_ahead(
    past: Backtest, known: Array, learnt: Array, later: Backtest, rows: Array, whose: str
) -> tuple[Array, Array]:
    """Place one series' later ``rows`` after its ``known`` ones.

    Return their steps, and 0 with a reason for those that are not among the ``learnt`` steps.
    """
    times, placement = past.times[known], grid.Placement(*(each[known] for each in past.placement))
    last, given = moments(times).max(), moments(later.times[rows])
    has_origins = later.columns.origin is not None
    # Prophet's forecasts begin with the fitted values of the whole history.
    fitted = (given <= last) & (
        given[0] <= moments(times).min() and given[-1] > last and not has_origins
    )
    steps = np.zeros(len(rows), np.int64)
    if (given > last).any() and (has_origins or not (given[~fitted] <= last).any()):
        places, following = pd.factorize(later.times[rows[given > last]], sort=True)
        counted = grid.steps_after(
            past.origin_kind, past.origins[known], times, placement, following
        )
        # Given a cutoff, a gap among working days is a step that was not asked for.
        if not np.isin(counted, learnt).all() and not (
            has_origins and grid.has_days_off(placement)
        ):
            window = grid.steps_of_next_window(times, placement, following)
            counted = counted if window is None else window
        steps[given > last] = counted[places]
        first = moments(following)[0]
        steps *= _made_at_the_end(later, rows, steps, last, first, counted[0], learnt[0])
    usable = np.isin(steps, learnt)
    elsewhere = _NOT_NEXT.format(whose, when(times.max()))
    return steps * usable, np.select([usable | fitted, steps > 0], ["", _TOO_FAR], elsewhere)


def _made_at_the_end(
    later: Backtest,
    rows: Array,
    steps: Array,
    last: Any,
    first: Any,
    first_step: int,
    usual_first_step: int,
) -> Any:
    """Mark the forecasts whose origin is the backtest's ``last`` time. They start at ``first``."""
    origins = moments(later.origins[rows])
    if later.columns.origin is None:
        return 0 < first_step <= usual_first_step
    if later.origin_kind == grid.STEP:
        return steps == origins
    if later.origin_kind == grid.START:
        return (origins > last) & (origins <= first) & (0 < first_step <= usual_first_step)
    return (origins == last) | ((origins > last) & (origins < first) & (first_step == 1))


def unplaced_texts(later: Backtest, reasons: Array) -> list[str]:
    """Count the forecasts that have each reason, and name the first."""
    texts = []
    for reason in filter(None, dict.fromkeys(reasons)):
        left = np.flatnonzero(reasons == reason)
        label = later.labels[left[0]]
        first = ", ".join(map(str, label if isinstance(label, tuple) else [label]))
        texts.append(f"{len(left):,} forecasts (first {first}), since {reason}")
    return texts
