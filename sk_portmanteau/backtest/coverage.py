"""How well each model's own intervals held the actual values."""

from collections.abc import Hashable, Iterator
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import betainc, chdtri

from .accuracy import diebold_mariano
from .table import Backtest
from .windows import divided

_CELL = ["level", "start", "end", "step"]
#: An error counts up to this many half-widths of its interval.
_FARTHEST = 3
#: A few windows may happen to be calm, so shared shocks are taken at this upper confidence bound.
_CONFIDENCE = 0.9


def coverage_sums(group: Backtest, model: Hashable) -> list[pd.DataFrame]:
    """Pair the bounds by their level, and sum over the series at each origin and time."""
    bounds, placed, sums = group.models[model].bounds, group.placement, []
    for level in (level for upper, level in bounds if upper and (False, level) in bounds):
        low, high = (group.rows[bounds[upper, level]].to_numpy() for upper in (False, True))
        known = ~(np.isnan(group.actual) | np.isnan(low) | np.isnan(high))
        actual, low, high = group.actual[known], low[known], high[known]
        with np.errstate(all="ignore"):  # a bound may be infinite
            missed = np.maximum(low - actual, 0) + np.maximum(actual - high, 0)
            errors = np.nan_to_num(divided(2 * actual - low - high, high - low))
            errors = np.clip(errors, -_FARTHEST, _FARTHEST)
            terms = {
                "n": 1,
                "coverage": missed == 0,
                "below": actual < low,
                "above": actual > high,
                "score": high - low + 200 * divided(missed, np.array(100 - float(level))),
                "error": errors,
                "square": errors**2,
            }
        cells = (level, placed.starts[known], placed.ends[known], placed.steps[known])
        rows = pd.DataFrame(dict(zip(_CELL, cells, strict=True)) | terms)
        sums.append(rows.groupby(_CELL).sum())
    return sums


def _by_level(sums: list[pd.DataFrame]) -> Iterator[tuple[float, pd.DataFrame]]:
    """Merge the groups' sums. The lowest level comes first, and an unstated one last."""
    merged = pd.concat(sums).groupby(_CELL).sum().reset_index().groupby("level") if sums else ()
    levels = [(float(level), cells) for level, cells in merged]
    yield from sorted(levels, key=lambda each: np.nan_to_num(each[0], nan=100))


def coverages(sums: list[pd.DataFrame]) -> list[dict[str, Any]]:
    """Return a record for each level that has any row. The score is Winkler's (1972)."""
    records = []
    for level, cells in _by_level(sums):
        n, is_stated = int(cells["n"].sum()), 0 < level < 100
        means = {name: cells[name].sum() / n for name in ("coverage", "below", "above")}
        by_step = cells[cells["step"] > 0].groupby("step")[["coverage", "n"]].sum()
        records.append(
            {
                "level": level,
                "n": n,
                **means,
                "score": cells["score"].sum() / n if is_stated else np.nan,
                "pvalue": coverage_pvalue(cells, level / 100) if is_stated else np.nan,
                "by_step": by_step["coverage"] / by_step["n"],
            }
        )
    return records


def coverage_pvalue(cells: pd.DataFrame, nominal: float) -> float:
    """Test that the coverage is nominal. Two tests must both reject.

    One compares blocks of cutoffs, as the models' losses are compared. But under shared shocks most
    windows are covered too well and a few far too badly, which a short backtest may not show. So
    the other is a binomial test on the effective number of errors.
    """
    n, covered, starts, ends = (cells[name].to_numpy() for name in ("n", "coverage", *_CELL[1:3]))
    one_sided = diebold_mariano(covered - nominal * n, starts, ends, n)
    effective = n.sum() / (1 + _excess_variance(cells, "start") + _excess_variance(cells, "end"))
    hits, misses = effective * np.array([covered.sum(), (n - covered).sum()]) / n.sum()
    at_most = betainc(misses, hits + 1, 1 - nominal) if misses else 1.0
    at_least = betainc(hits, misses + 1, nominal) if hits else 1.0
    smaller_tails = [min(one_sided, 1 - one_sided), min(at_most, at_least)]
    return float(np.minimum(2 * np.max(smaller_tails), 1))


def _excess_variance(cells: pd.DataFrame, by: str) -> float:
    """Return what the shocks of a window, or of a time, add to the design effect (Kish, 1965).

    Two hits correlate by at most the square of their errors' correlation.
    """
    n, sums, squares = cells.groupby(by)[["n", "error", "square"]].sum().to_numpy(float).T
    others, between = n @ n / n.sum() - 1, (sums**2 / n).sum()
    if len(n) == 1 or squares.sum() - between <= 1e-9 * between:
        return float(others)
    own = (squares.sum() - between) / (n.sum() - len(n))
    shared = max(between - sums.sum() ** 2 / n.sum() - own * (len(n) - 1), 0) / n.sum()
    shared *= len(n) / chdtri(len(n) - 1, _CONFIDENCE)
    return float(others * (shared / (shared + own)) ** 2)
