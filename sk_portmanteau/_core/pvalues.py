"""Monte-Carlo p-values for each row of a test, and one for all rows together."""

import math
from collections.abc import Iterable
from typing import Any

import numpy as np

from .types import Array

#: Statistics this close are ties: they differ by the order of a sum, not by the data.
_TIE = 1e-9
#: Up to this many values, comparing all pairs is quicker than sorting.
_FEW = 50
#: Within this factor of the smallest possible p-value, the replicates are what limits it.
NEAR_THE_FLOOR = 3.5


def _just_below(values: Array) -> Array:
    return values - _TIE * np.abs(values)


def row_pvalues(observed: Array, null: Array) -> Array:
    """Return (1 + #{replicate >= observed}) / (B + 1) for each column of ``null``."""
    by_row = np.ascontiguousarray(null.T)  # NumPy sums slowly across a few columns
    return (1 + (by_row >= _just_below(observed)[:, None]).sum(axis=1)) / (len(null) + 1)


def _ranks(rows: Array) -> Array:
    """Count, for each value, those in its row that are at least as large."""
    floors = _just_below(rows)
    if rows.shape[1] <= _FEW:
        return (rows[:, :, None] >= floors[:, None, :]).sum(axis=1)
    ranks = np.empty(rows.shape, int)
    for row, floor, rank in zip(rows, floors, ranks, strict=True):
        order = row.argsort()  # looking up values in order is several times quicker
        rank[order] = len(row) - row[order].searchsorted(floor[order])
    return ranks


def as_extreme(observed: Array, null: Array, *, ties_by_size: bool = False) -> Array:
    """Mark the replicates that are at least as extreme as the data over all rows.

    Each is judged by its smallest row p-value, and the sum of log p-values breaks ties. Every
    row gives some replicate the first rank, so among many rows one alone could then never be
    decisive: ``ties_by_size`` breaks ties by the largest standardized value instead. Both arrays
    may start with an axis for series.
    """
    if null.shape[-1] == 1:
        return null[..., 0] >= _just_below(observed)
    pooled = np.empty((*observed.shape, null.shape[-2] + 1))
    pooled[..., 0], pooled[..., 1:] = observed, null.swapaxes(-1, -2)
    ranks = _ranks(pooled.reshape(-1, pooled.shape[-1])).reshape(pooled.shape)
    smallest = ranks.min(axis=-2)
    if ties_by_size:
        centred = pooled - pooled.mean(axis=-1, keepdims=True)
        spread = np.maximum(np.abs(centred).mean(axis=-1, keepdims=True), 1e-300)
        mildness = -(centred / spread).max(axis=-2)
    else:
        mildness = np.log(ranks).sum(axis=-2)
    own = smallest[..., :1]
    tied = (smallest[..., 1:] == own) & (mildness[..., 1:] <= mildness[..., :1] + _TIE)
    return (smallest[..., 1:] < own) | tied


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
    if len(pvalues) > 1:
        law += "; rows combined by Bonferroni"
    return {
        "pvalue": bonferroni(pvalues),
        "table": {**table, "pvalue": pvalues, "pvalue_se": np.full(len(pvalues), np.nan)},
        "null_text": law,
        "warnings": (),
    }
