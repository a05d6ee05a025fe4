"""The single charts that the figures are made of."""

import textwrap
from typing import Any

import numpy as np
import pandas as pd

from .._types import Array
from ..inference.diagnosis import Outcome

BLUE, RED, GREY = "#2b5d9b", "#c0392b", "#c9ced6"
_MOST_POINTS = 4_000


def label(name: Any, width: int = 40, lines: int = 1) -> str:
    """Fit a name to its space, and keep matplotlib from reading it as mathematics."""
    text = " ".join(str(name).split())
    if len(text) > width * lines:  # long names often differ only at the end
        half = (width * lines - 1) // 2
        text = f"{text[:half]}…{text[-half:]}"
    return (textwrap.fill(text, width) if lines > 1 else text).replace("$", r"\$")


def over_time(ax: Any, values: Array, index: pd.Index) -> None:
    """Draw residuals against their labels."""
    times: Any = index.to_timestamp() if isinstance(index, pd.PeriodIndex) else index
    if isinstance(times, pd.DatetimeIndex):
        from matplotlib.dates import AutoDateLocator, ConciseDateFormatter

        times = times.tz_localize(None)
        ax.xaxis.set_major_locator(locator := AutoDateLocator(minticks=3, maxticks=7))
        ax.xaxis.set_major_formatter(ConciseDateFormatter(locator))
    times = np.asarray(times) if times.dtype.kind in "iufM" else np.arange(len(times))
    ax.axhline(0, color=GREY, linewidth=1)
    if len(values) <= _MOST_POINTS:
        ax.plot(times, values, color=BLUE, linewidth=0.8)
        return
    # The range of each stretch keeps every outlier visible.
    starts = np.linspace(0, len(values), _MOST_POINTS // 4, endpoint=False).astype(int)
    low, high = np.fmin.reduceat(values, starts), np.fmax.reduceat(values, starts)
    ax.fill_between(times[starts], low, high, color=BLUE, linewidth=0.5)


def correlations(ax: Any, lags: Array, values: Array, low: Array, high: Array) -> None:
    """Draw correlations by lag inside their 95% band."""
    edges = np.r_[lags - 0.5, lags[-1] + 0.5]
    ax.stairs(high, edges, baseline=low, fill=True, color=GREY, alpha=0.7)
    colors = np.where((values < low) | (values > high), RED, BLUE)
    ax.vlines(lags, 0, values, colors=colors, linewidth=float(np.clip(70 / len(lags), 0.6, 3)))
    ax.axhline(0, color="black", linewidth=0.5)
    ax.use_sticky_edges = False
    ax.locator_params(axis="x", integer=True, min_n_ticks=1)


def threshold_line(line: Any, threshold: float) -> None:
    """Mark the threshold with an axes' ``axhline`` or ``axvline``."""
    line(threshold, color=RED, linestyle="--", linewidth=1, label=f"threshold {threshold:g}")


def null_distribution(ax: Any, found: Outcome) -> None:
    """Draw the null of the row with the smallest p-value, and mark what was observed."""
    row = int(np.nanargmin(found.table["pvalue"]))
    value, df = found.table["value"][row], found.table["df"][row]
    name = f"{label(found.table['statistic'][row], 24)} at lag {found.table['lag'][row]}"
    ax.set_title(f"Null distribution of {name}")
    if found.null is not None:
        null = found.null[:, row]
        low, high = null.min(), np.quantile(null, 0.998)
        flat = high - low <= 1e-9 * abs(high)
        ax.hist(null, bins=40, range=(low - 0.5, low + 0.5) if flat else (low, high), color=GREY)
    elif np.isfinite(df) and found.null_text.startswith("the chi-square"):
        from scipy.stats import chi2

        grid = np.linspace(chi2.ppf(0.001, df), chi2.ppf(0.999, df), 200)
        ax.fill_between(grid, chi2.pdf(grid, df), color=GREY)
    else:
        ax.text(0.5, 0.3, "no replicates: a limiting law", ha="center", transform=ax.transAxes)
    ax.axvline(value, color=BLUE if found.passed else RED, label=f"observed {value:.4g}")
    ax.set_yticks([])
    ax.legend(loc="upper center")


def poincare(ax: Any, ordered: Array, color: str) -> None:
    """Draw each residual against the one before it, with a robust loess line."""
    from statsmodels.nonparametric.smoothers_lowess import lowess

    step = -(-len(ordered) // _MOST_POINTS)
    x, y = ordered[:-1:step], ordered[1::step]
    ax.scatter(x, y, s=9, color=color, alpha=0.5 if len(x) < 1000 else 0.2, linewidths=0)
    with np.errstate(all="ignore"):
        ax.plot(*lowess(y, x, delta=0.01 * np.ptp(x)).T, color=RED)
