"""How often the actual values lay within each model's own intervals."""

from collections.abc import Hashable

import numpy as np
import pandas as pd

from .table import Backtest

_COUNTS = ["n", "coverage", "below", "above"]


def interval_counts(group: Backtest, model: Hashable) -> pd.DataFrame:
    """Pair the bounds by their level, and count the rows that have both and an actual value."""
    bounds = group.models[model].bounds
    counts = {}
    for level in (level for upper, level in bounds if upper and (False, level) in bounds):
        low, high = (group.rows[bounds[upper, level]].to_numpy() for upper in (False, True))
        known = ~(np.isnan(group.actual) | np.isnan(low) | np.isnan(high))
        below, above = (group.actual < low)[known], (group.actual > high)[known]
        counts[level] = [known.sum(), (~(below | above)).sum(), below.sum(), above.sum()]
    return pd.DataFrame(list(counts.values()), list(counts), _COUNTS, dtype=np.int64)


def coverages(counts: pd.DataFrame) -> list[dict[str, float]]:
    """Turn the counts into shares: a record for each ``level`` that has any row, lowest first."""
    table = counts[counts["n"] > 0]
    shares = {name: table[name] / table["n"] for name in _COUNTS[1:]}
    table = table.assign(level=table.index.astype(float), **shares).sort_values("level")
    return table[["level", *_COUNTS]].to_dict("records")
