"""How often the actual values lay within each model's own intervals."""

from collections import Counter
from collections.abc import Hashable

import numpy as np

from .table import Backtest

_COUNTS = ("n", "coverage", "below", "above")


def interval_counts(group: Backtest, model: Hashable) -> Counter[tuple[str, str]]:
    """Pair the bounds by their level, and count the rows that have both and an actual value."""
    bounds = group.models[model].bounds
    counts: Counter[tuple[str, str]] = Counter()
    for level in (level for upper, level in bounds if upper and (False, level) in bounds):
        low, high = (group.rows[bounds[upper, level]].to_numpy() for upper in (False, True))
        known = ~(np.isnan(group.actual) | np.isnan(low) | np.isnan(high))
        below, above = (group.actual < low)[known], (group.actual > high)[known]
        for name, rows in zip(_COUNTS, (known, ~(below | above), below, above), strict=True):
            counts[level, name] = int(rows.sum())
    return counts


def coverages(counts: Counter[tuple[str, str]]) -> list[dict[str, float]]:
    """Turn the counts into shares: a record for each ``level`` that has any row, lowest first."""
    levels = {level: n for (level, name), n in counts.items() if name == "n" and n}
    return [
        {"level": float(level), "n": n, **{name: counts[level, name] / n for name in _COUNTS[1:]}}
        for level, n in sorted(
            levels.items(), key=lambda item: np.nan_to_num(float(item[0]), nan=100)
        )
    ]
