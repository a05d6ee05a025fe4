"""How large a model's errors are, by step ahead and by series."""

import numpy as np

from ..._types import Array
from ...models.backtest import Windows
from .families import families
from .pooled import pooled_bias_pvalue
from .results import Profile


def profile(blocks: list[Windows], n_series: int) -> Profile:
    """Sum up one model's errors."""
    steps = np.unique(np.concatenate([np.empty(0, int), *(windows.steps for windows in blocks)]))
    # Rows: the sum of the errors' sizes, their sum, and their count.
    by_step = np.zeros((3, len(steps)))
    by_series = np.zeros((3, n_series))
    cutoffs = np.zeros(n_series, int)
    for windows in blocks:
        errors = np.nan_to_num(windows.errors)
        terms = np.array([np.abs(errors), errors, ~np.isnan(windows.errors)])
        by_step[:, np.searchsorted(steps, windows.steps)] += terms.sum(axis=(1, 2))
        by_series[:, windows.series] = terms.sum(axis=(2, 3))
        cutoffs[windows.series] = len(windows.cutoffs)
    overall = _means(by_step.sum(axis=1))
    step_means = _means(by_step)
    series_means = _means(by_series)
    return Profile(
        mae=float(overall[0]),
        bias=float(overall[1]),
        bias_pvalue=pooled_bias_pvalue(blocks) if blocks else np.nan,
        steps=steps,
        mae_by_step=step_means[0],
        bias_by_step=step_means[1],
        correlation=_correlation(blocks, steps),
        mae_by_series=series_means[0],
        bias_by_series=series_means[1],
        cutoffs_by_series=cutoffs,
    )


def _means(sums: Array) -> Array:
    """Divide by the counts in the last row."""
    return sums[:-1] / np.where(sums[-1] > 0, sums[-1], np.nan)


def _correlation(blocks: list[Windows], steps: Array) -> Array:
    """Correlate each step's error with the last one before its window, over all series."""
    sums = np.zeros((2, len(steps)))
    for windows in blocks:
        dealt = [family for family in families(windows) if family.n_windows > 2]
        for family in [family for family in dealt if family.whole] or dealt:
            places = np.searchsorted(steps, family.steps)
            sums[0, places] += family.products(family.before_cutoff(1)).sum(axis=(0, 1))
            sums[1, places] += family.varies.sum() * (family.n_windows - 1)
    return np.clip(_means(sums)[0], -1, 1)
