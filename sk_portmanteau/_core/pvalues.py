"""Monte-Carlo p-values for each row of a test, and one for all rows together."""

import math
from collections.abc import Iterable
from typing import Any

import numpy as np

from .types import Array

#: Statistics this close are ties: they differ by the order of a sum, not by the data.
_TIE = 1e-9
#: Within this factor of the smallest possible p-value, the replicates are what limits it.
NEAR_THE_FLOOR = 3.5


def _just_below(values: Array) -> Array:
    return values - _TIE * np.abs(values)


def row_pvalues(observed: Array, null: Array) -> Array:
    """Return (1 + #{replicate >= observed}) / (B + 1) for each column of ``null``."""
    by_row = np.ascontiguousarray(null.T)  # NumPy sums slowly across a few columns
    return (1 + (by_row >= _just_below(observed)[:, None]).sum(axis=1)) / (len(null) + 1)


def _ranks(ordered: Array, series: Array, values: Array) -> Array:
    """Count, for each of the ``values`` (item, row), those of its series' row at least as large.

    ``ordered`` has shape (series, row, value), sorted. This is a binary search of all at once.
    """
    size = ordered.shape[-1]
    flat = ordered.ravel()
    floors = _just_below(values)
    start = (series[:, None] * values.shape[1] + np.arange(values.shape[1])) * size
    place = start
    left = size
    while left > 1:
        half = left // 2
        place = place + half * (flat[place + half] < floors)
        left -= half
    return size - (place + (flat[place] < floors) - start)


def as_extreme(observed: Array, null: Array, *, ties_by_size: bool = False) -> Array:
    """Mark the replicates that are at least as extreme as the data over all rows.

    Each is judged by its smallest row p-value, and the sum of log p-values breaks ties. Every
    row gives some replicate the first rank, so among many rows one alone could then never be
    decisive: ``ties_by_size`` breaks ties by the largest standardized value instead. Both arrays
    start with an axis for series.
    """
    if null.shape[-1] == 1:
        return null[..., 0] >= _just_below(observed)
    pooled = np.concatenate([observed[..., None], null.swapaxes(1, 2)], axis=2)
    pooled = np.ascontiguousarray(pooled)
    size = pooled.shape[-1]
    ordered = np.sort(pooled)
    own = (pooled >= _just_below(observed)[..., None]).sum(axis=2).min(axis=1)
    # A value has a rank of at most r if it is above the one that comes r places from the top.
    floors = _just_below(pooled)
    every = np.arange(len(pooled))
    before: Any = (floors > ordered[every, :, size - own, None]).any(axis=1)
    next_below = np.where(own[:, None] < size, ordered[every, :, size - own - 1], -np.inf)
    series, places = ((floors > next_below[..., None]).any(axis=1) & ~before).nonzero()
    tied = pooled[series, :, places]
    if ties_by_size:
        means = pooled.mean(axis=-1)
        spreads = np.maximum(np.abs(pooled - means[..., None]).mean(axis=-1), 1e-300)
        mildness = -((tied - means[series]) / spreads[series]).max(axis=1)
    else:
        mildness = np.log(_ranks(ordered, series, tied)).sum(axis=1)
    before[series, places] = mildness <= mildness[places == 0][series] + _TIE
    return before[:, 1:]


def bonferroni(pvalues: Array) -> float:
    """Combine the rows that have a p-value."""
    known = pvalues[~np.isnan(pvalues)]
    return float(min(1.0, known.min() * len(known)))


def simes(pvalues: Iterable[float]) -> float:
    """Combine the known p-values of tests that are independent or positively dependent."""
    ordered = sorted(pvalue for pvalue in map(float, pvalues) if not math.isnan(pvalue))
    return min(pvalue * len(ordered) / rank for rank, pvalue in enumerate(ordered, 1))


def fewest_for_sign_flips(threshold: float) -> int:
    """Return how many values, or windows, sign flips need before they can reject.

    The products of neighbours among n values have 2^(n-2) patterns, up to an overall sign.
    """
    return 2 + int(np.ceil(np.log2(1 / threshold)))


def limiting_fields(table: dict[str, Any], pvalues: Array, law: str) -> dict[str, Any]:
    """Return the part of a `Result` that `Simulation.fields` does, for a limiting law."""
    by_statistic = [
        pvalues[rows]
        for name in dict.fromkeys(table["statistic"])
        if not np.isnan(pvalues[rows := np.asarray(table["statistic"]) == name]).all()
    ]
    # Statistics of the same lags mostly agree, and Simes' rule charges nothing for agreement.
    if len(by_statistic) > 1:
        law += "; each statistic's rows combined by Bonferroni, and the statistics by Simes"
    elif len(pvalues) > 1:
        law += "; rows combined by Bonferroni"
    return {
        "pvalue": simes(map(bonferroni, by_statistic)),
        "table": {**table, "pvalue": pvalues, "pvalue_se": np.full(len(pvalues), np.nan)},
        "null_text": law,
        "warnings": (),
    }
