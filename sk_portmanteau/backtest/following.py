"""Places later forecasts after their backtest: each one's series, and its step ahead."""

from collections.abc import Hashable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from .._core.types import Array
from .._core.wording import when
from ..inputs.keys import as_known
from ..inputs.time_axis import moments
from . import grid
from .panel import COUNT, Marked, row_text
from .table import Backtest

#: Why a forecast cannot be placed.
UNKNOWN = "the series is not in the backtest"
_NOT_NEXT = "they do not directly follow their series' backtest{}, which ends at {}"
_TOO_FAR = "the backtest has no forecasts so many steps ahead"


def among_past_series(past: Backtest, later: Backtest) -> Backtest:
    """Give the later series their positions among the backtest's; -1 to the unknown ones."""
    if past.columns.group and later.columns.group:
        return replace(later, positions=past.keys.get_indexer(as_known(later.keys, past.keys)))
    if len(later.keys) > 1:
        raise ValueError(
            "the backtest has one series, but the forecasts seem to have several. Pass the point "
            "forecasts of that series; quantiles alone cannot be corrected"
        )
    return replace(later, positions=np.zeros(1, int))


def steps_of(
    past: Backtest, model: Hashable, later: Backtest, series: Array, placed: dict[Any, Any]
) -> tuple[Array, Array]:
    """Return each later row's step ahead, or 0 with the reason why it is left as it is.

    ``series`` are the rows' among the past's, or -1. ``placed`` keeps what has been worked out.
    """
    steps, reasons = np.zeros(len(series), np.int64), np.full(len(series), UNKNOWN, object)
    if not len(past.keys):
        return steps, reasons
    reasons[:] = f"the backtest has no errors of {model!r} for their series"
    starts, ends = past.placement.starts, past.placement.ends
    has_error, has_actual = ~np.isnan(past.errors(model)), ~np.isnan(past.actual)
    last, last_actual = (
        past.by_series(ends[each], "max", each) for each in (has_error, has_actual)
    )
    # Series are alike if their rows up to the last error are, and the steps that have an error.
    kept = np.flatnonzero((ends <= last[past.series]) & (past.placement.steps > 0))
    places, distinct = pd.factorize(past.placement.steps[has_error], sort=True)
    is_learnt = np.zeros((len(past.keys), len(distinct)), bool)
    is_learnt[past.series[has_error], places] = True
    grids, numbers = grid.alike(past.series[kept], starts[kept], ends[kept]), np.full(len(last), -1)
    for number, rows in enumerate(grids):
        numbers[past.series[kept[rows[:, 0]]]] = number
    marks = np.column_stack([numbers, last < last_actual, np.packbits(is_learnt, axis=1)])[series]
    origins, times = later.moments
    for rows in grid.alike(later.series, *marks.T, origins, times):
        first, (number, ends_early, *_) = rows[0], marks[rows[0, 0]]
        if number < 0:
            continue
        known, learnt = kept[grids[number][0]], distinct[is_learnt[series[first[0]]]]
        whose = f" for {model!r}" if ends_early else ""
        arrays = starts[known], ends[known], learnt, origins[first], times[first]
        key = (whose, later.origin_kind, later.columns.origin, *(each.tobytes() for each in arrays))
        if key not in placed:
            placed[key] = _steps_ahead(past, known, learnt, later, first, whose)
        steps[rows], reasons[rows] = placed[key]
    return steps, reasons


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
    reasons = np.select([usable | fitted, steps > 0], ["", _TOO_FAR], elsewhere)
    return steps * usable, reasons.astype(object)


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


def unplaced(later: Backtest, reasons: Array) -> dict[str, Marked]:
    """Count the forecasts that have each reason, and name the first."""

    def text(reason: str, row: int) -> str:
        return f"{COUNT} forecasts, since {reason} (the first is that {row_text(later, row)})"

    return {
        reason: Marked.of(later, reasons == reason, partial(text, reason))
        for reason in filter(None, set(reasons))
    }
