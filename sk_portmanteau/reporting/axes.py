"""The single charts that the figures are made of."""

import textwrap
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from .._core.results import Result
from .._core.types import Array
from .._core.wording import when
from .text import printable

BLUE = "#2b5d9b"
RED = "#c0392b"
GREY = "#c9ced6"
#: Smaller p-values are drawn as this one.
PVALUE_FLOOR = 1e-10
MOST_POINTS = 2_000
_SIZE = (10, 6.6)


def label(name: Any, width: int = 40, lines: int = 1) -> str:
    """Fit a name to its space, and keep matplotlib from reading it as mathematics."""
    text = printable(" ".join(when(name).split()))
    if len(text) > width * lines:  # long names often differ only at the end
        half = (width * lines - 1) // 2
        text = f"{text[:half]}…{text[-half:]}"
    if lines > 1:
        text = textwrap.fill(text, width)
    return text.replace("$", r"\$")


def time_axis(ax: Any, index: pd.Index) -> Array:
    """Label the x axis for these times, and return their places on it."""
    if isinstance(index, pd.PeriodIndex):
        index = index.to_timestamp()
    if isinstance(index, pd.DatetimeIndex):
        from matplotlib.dates import AutoDateLocator, ConciseDateFormatter

        locator = AutoDateLocator(minticks=3, maxticks=7)
        ax.xaxis.set_major_locator(locator)
        ax.xaxis.set_major_formatter(ConciseDateFormatter(locator))
        ax.set_xlabel(label(index.name or "date"))
        return np.asarray(index.tz_localize(None))
    if index.dtype.kind in "iuf":
        ax.set_xlabel(label(index.name or "time"))
        return np.asarray(index)
    ax.set_xlabel("position")
    return np.arange(len(index))


def over_time(ax: Any, values: Array, index: pd.Index, name: str = "residual") -> Array:
    """Draw values against their labels, and return the labels' places."""
    times = time_axis(ax, index)
    ax.set_ylabel(name)
    ax.axhline(0, color=GREY, linewidth=1)
    if len(values) <= MOST_POINTS:
        ax.plot(times, values, color=BLUE, linewidth=0.8)
        return times
    # The range of each stretch keeps every outlier visible, and its mean any drift.
    starts = np.linspace(0, len(values), MOST_POINTS // 8, endpoint=False).astype(int)
    low = np.fmin.reduceat(values, starts)
    high = np.fmax.reduceat(values, starts)
    counts = np.add.reduceat(1.0 * ~np.isnan(values), starts)
    means = np.add.reduceat(np.nan_to_num(values), starts) / np.where(counts, counts, np.nan)
    ax.fill_between(times[starts], low, high, color=BLUE, alpha=0.35, linewidth=0, label="range")
    ax.plot(times[starts], means, color=BLUE, linewidth=0.8, label=f"mean of {starts[1]}")
    ax.legend(fontsize="small", ncols=2)
    return times


def lag_axis(ax: Any, lags: Array) -> Array:
    """Label the x axis, and return the lags' places. A far season is set close to the rest."""
    from matplotlib.ticker import MaxNLocator

    near = lags[lags - lags[0] == np.arange(len(lags))]
    far = lags[len(near) :]
    ax.xaxis.set_major_locator(
        MaxNLocator("auto", steps=[1, 2, 5, 10], integer=True, min_n_ticks=1)
    )
    if not len(far):
        return lags
    places = near[-1] + max(len(near) // 6, 2) * np.arange(1, len(far) + 1)
    ticks = ax.xaxis.get_major_locator().tick_values(near[0], near[-1])
    ticks = ticks[(ticks >= near[0]) & (ticks <= near[-1])].astype(int)
    ax.set_xticks([*ticks, *places], [*map(str, ticks), *map(str, far)])
    ax.axvline((near[-1] + places[0]) / 2, color="grey", linestyle=":", linewidth=1)
    return np.r_[near, places]


def correlations(
    ax: Any, lags: Array, values: Array, band: Array, blamed: Sequence[int] = ()
) -> None:
    """Draw correlations by lag inside the two sides of their band; name the ``blamed`` lags."""
    low, high = band
    places = lag_axis(ax, lags)
    for run in np.split(np.arange(len(places)), np.flatnonzero(np.diff(places) > 1) + 1):
        edges = np.r_[places[run] - 0.5, places[run[-1]] + 0.5]
        ax.stairs(high[run], edges, baseline=low[run], fill=True, color=GREY, alpha=0.7)
    colors = np.where((values < low) | (values > high), RED, BLUE)
    ax.vlines(places, 0, values, colors=colors, linewidth=float(np.clip(70 / len(lags), 0.6, 3)))
    ax.axhline(0, color="black", linewidth=0.5)
    ax.use_sticky_edges = False
    ax.margins(y=0.2)
    named: list[float] = []
    for lag in blamed:
        i = int(np.searchsorted(lags, lag))
        ax.plot(places[i], values[i], "o", color=RED, markersize=5)
        if all(abs(places[i] - other) > len(lags) / 9 for other in named):
            named.append(places[i])
            offset = (0, 5 if values[i] > 0 else -12)
            style = {"textcoords": "offset points", "ha": "center", "fontsize": "small"}
            ax.annotate(f"lag {lag}", (places[i], values[i]), offset, color=RED, **style)


def threshold_line(line: Any, threshold: float) -> None:
    """Mark the threshold with an axes' ``axhline`` or ``axvline``."""
    line(threshold, color=RED, linestyle="--", linewidth=1, label=f"threshold {threshold:g}")


def null_distribution(ax: Any, result: Result) -> None:
    """Draw the null of the row with the smallest p-value, or remove the chart if none is known."""
    table = result.table
    row = int(np.nanargmin(table["pvalue"]))
    name = label(table["statistic"][row], 24)
    if table["lag"][row] > 0:
        name += f" at lag {table['lag'][row]}"
    ax.set(title="The statistic if the model were right", xlabel=name, ylabel="how often")
    if result.null is not None:
        _histogram(ax, result.null[:, row])
    elif result.chi_square and np.isfinite(table["df"][row]):
        from scipy.stats import chi2

        distribution = chi2(table["df"][row])
        grid = np.linspace(distribution.ppf(0.001), distribution.ppf(0.999), 200)
        ax.fill_between(grid, distribution.pdf(grid), color=GREY)
    else:
        ax.remove()
        return
    value = table["value"][row]
    ax.axvline(value, color=BLUE if result.passed else RED, label=f"observed {value:.4g}")
    ax.set_yticks([])
    ax.legend(loc="upper center")


def _histogram(ax: Any, null: Array) -> None:
    low = null.min()
    high = np.quantile(null, 0.998)
    if high - low <= 1e-9 * abs(high):  # every replicate has one value
        high = low + 0.5
        low -= 0.5
    # The edge keeps it visible when the observed value is a thousand times as large.
    ax.hist(null, bins=40, range=(low, high), histtype="stepfilled", color=GREY, edgecolor="grey")


def new_figure(*, managed: bool = True) -> Any:
    """Return an empty figure; pyplot knows it, and can show it, only if it is ``managed``."""
    if managed:
        from matplotlib.pyplot import figure

        return figure(figsize=_SIZE, layout="constrained")
    from matplotlib.figure import Figure

    return Figure(figsize=_SIZE, layout="constrained")
