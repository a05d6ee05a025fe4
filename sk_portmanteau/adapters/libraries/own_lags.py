"""Finding the columns of a regression that are its target some steps back.

Replicates must regenerate those; held fixed, they would make the test far too lenient.
"""

import numpy as np

from ..._types import Array
from ...models.base import magnitude
from ...models.lagged_design import OwnLag

_LONGEST_LAG = 400
#: Candidates are looked for on this many rows, and then checked on all.
_PROBED_ROWS = 200
_FEWEST_ROWS = 4
#: Rounding allowed in a correlation of one, a ratio of steps, and a value relative to its range.
_SAME_CORRELATION = 1e-9
_SAME_RATIO = 1e-4
_SAME_VALUE = 1e-6
#: A column that matches in only some rows must beat chance by this many standard errors, and
#: explain this share of the rows that chance does not.
_LEAST_EVIDENCE = 7.0
_LEAST_AGREEMENT = 0.3


def _standardized(rows: Array) -> Array:
    rows = rows / magnitude(rows.T)[:, None]
    rows = rows - rows.mean(axis=1, keepdims=True)
    return rows / np.maximum(np.linalg.norm(rows, axis=1, keepdims=True), np.finfo(float).tiny)


def _unbroken(design: Array, target: Array) -> dict[int, OwnLag]:
    """Find the columns that are the target a number of rows back, in every row."""
    n = len(target)
    longest = min(n // 2, _LONGEST_LAG)
    width = min(n - longest, _PROBED_ROWS)
    if width < _FEWEST_ROWS:
        return {}
    windows = np.array([target[n - width - lag : n - lag] for lag in range(1, longest + 1)])
    correlations = _standardized(windows) @ _standardized(design[-width:].T).T
    by_lag = {}
    for row, j in np.argwhere(np.abs(correlations) > 1 - _SAME_CORRELATION):
        lag = int(row) + 1
        values = design[lag:, j]
        past = target[:-lag]
        high = past.argmax()
        low = past.argmin()
        slope = (values[high] - values[low]) / (past[high] - past[low])
        offset = values[low] - slope * past[low]
        if np.abs(values - slope * past - offset).max() <= _SAME_VALUE * np.ptp(values):
            sources = np.maximum(np.arange(n) - lag, -1)
            by_lag[lag] = OwnLag(lag, int(j), slope, offset, sources)
    return by_lag


def _step_ratios(values: Array) -> Array:
    """Divide each step by the one before, which no change of units alters."""
    steps = np.diff(values)
    with np.errstate(all="ignore"):
        ratios = steps[1:] / steps[:-1]
    return np.where(np.isfinite(ratios) & (ratios != 0), ratios, np.nan)


def _beats_chance(values: Array, expected: Array, tolerance: float) -> bool:
    """Whether two vectors agree in far more places than their repeated values would explain."""
    matches = np.mean(np.abs(values - expected) <= tolerance)
    ordered = np.sort(values)
    n_equal = ordered.searchsorted(expected + tolerance, "right")
    n_equal -= ordered.searchsorted(expected - tolerance)
    chance = n_equal.mean() / len(values)
    evidence = (matches - chance) * np.sqrt(len(values))
    if not evidence > _LEAST_EVIDENCE * np.sqrt(chance * (1 - chance)):
        return False
    return bool(matches - chance > _LEAST_AGREEMENT * (1 - chance))


def _on_grid(values: Array, positions: Array) -> Array:
    placed = np.full(positions[-1] + 1, np.nan)
    placed[positions] = values
    return placed


def _broken(values: Array, j: int, target: Array, positions: Array) -> OwnLag | None:
    """Match one column to the target wherever no dropped row is in the way."""
    placed = _on_grid(values, positions)
    past = _on_grid(target, positions)
    ratios = _step_ratios(placed)
    usable = np.flatnonzero(~np.isnan(ratios))
    longest = min(len(past) // 2, _LONGEST_LAG)
    if len(usable) < _FEWEST_ROWS or not longest:
        return None
    probed = usable[:: max(len(usable) // _PROBED_ROWS, 1)]
    lags = np.arange(1, longest + 1)[:, None]
    past_ratios = np.r_[np.full(longest, np.nan), _step_ratios(past)][longest + probed - lags]
    agree = np.abs(past_ratios / ratios[probed] - 1) < _SAME_RATIO
    lag = int(agree.sum(axis=1).argmax()) + 1
    starts = probed[agree[lag - 1]]
    if len(starts) < _FEWEST_ROWS:
        return None
    slope = np.median(np.diff(placed)[starts] / np.diff(past)[starts - lag])
    offset = np.median(placed[starts] - slope * past[starts - lag])

    row_at = np.full(len(past) + lag, -1)  # the padding serves positions before the first
    row_at[positions] = np.arange(len(positions))
    sources = row_at[positions - lag]
    expected = slope * target[sources] + offset
    tolerance = _SAME_VALUE * np.ptp(values)
    known = sources >= 0
    if not slope or not _beats_chance(values[known], expected[known], tolerance):
        return None
    sources[np.abs(values - expected) > tolerance] = -1
    return OwnLag(lag, j, float(slope), float(offset), sources)


def own_lags(design: Array, target: Array, positions: Array | None = None) -> list[OwnLag]:
    """Return the own lags, shortest first. ``positions`` are the rows' steps in time, if known."""
    by_lag = _unbroken(design, target)
    taken = {lag.column for lag in by_lag.values()}
    if positions is None:
        positions = np.arange(len(target))
    for j, values in enumerate(design.T):
        if j not in taken and (lag := _broken(values, j, target, positions)):
            by_lag.setdefault(lag.lag, lag)
    return [by_lag[lag] for lag in sorted(by_lag)]


def is_unbroken(lag: OwnLag) -> bool:
    """Whether every row holds the target of the row ``lag`` before it."""
    return np.array_equal(lag.sources, np.maximum(np.arange(len(lag.sources)) - lag.lag, -1))
