"""A figure for each kind of result."""

from functools import singledispatch
from typing import Any

import numpy as np
import pandas as pd

from ..inference.diagnosis import CrossDiagnosis, Diagnosis, NeighbourDiagnosis, PanelDiagnosis
from . import axes
from .axes import BLUE, RED, label
from .report import report, spelled

_MOST_VARIABLES = 5
_MOST_SERIES = 5


def new_figure(managed: bool = True) -> Any:
    """Return an empty figure; pyplot knows it, and can show it, only if it is ``managed``."""
    if managed:
        from matplotlib.pyplot import figure

        return figure(figsize=(10, 6.2), layout="constrained")
    from matplotlib.figure import Figure

    return Figure(figsize=(10, 6.2), layout="constrained")


def draw(found: Any, figure: Any, **options: Any) -> Any:
    """Fill a figure with the outcome of a test, under its verdict."""
    _fill(found, figure, **options)
    color = "black" if found.passed else RED
    figure.suptitle(label(report(found).headline, 100), color=color, fontweight="bold")
    return figure


@singledispatch
def _fill(found: Any, figure: Any) -> None:
    raise TypeError(f"no figure for {type(found).__name__}")


def _autocorrelations(ax: Any, found: Diagnosis, i: int, j: int) -> None:
    lags = np.arange(1, len(found.correlations) + 1)
    axes.correlations(ax, lags, found.correlations[:, i, j], *found.band[:, :, i, j])


def _strongest(found: Diagnosis, count: int) -> list[int]:
    squares = (found.correlations**2).sum(axis=0)
    return sorted(np.argsort(-squares.sum(axis=0) - squares.sum(axis=1))[:count])


@_fill.register
def _series(found: Diagnosis, figure: Any) -> None:
    if len(found.columns) > 1:
        _variables(found, figure)
        return
    (times, correlations), (pvalues, null) = figure.subplots(2, 2)
    axes.over_time(times, found.residuals[:, 0], found.index)
    name = found.columns[0]
    times.set_title(f"Residuals of {label(name, 34)}" if isinstance(name, str) else "Residuals")
    _autocorrelations(correlations, found, 0, 0)
    kind = f" ({found.transform})" if found.transform else ""
    correlations.set(title=f"Autocorrelations{kind}, 95% band", xlabel="lag")
    lags, floor = np.arange(1, len(found.lag_pvalues) + 1), 1e-10
    pvalues.semilogy(lags, np.maximum(found.lag_pvalues, floor), ".", color=BLUE, label="one lag")
    joint = np.maximum(found.table["pvalue"], floor)
    pvalues.plot(found.table["lag"], joint, "D", color="black", fillstyle="none", label="test rows")
    axes.threshold_line(pvalues.axhline, found.threshold)
    pvalues.set(title="P-value by lag", xlabel="lag", ylim=(None, 1.4))
    pvalues.locator_params(axis="x", integer=True, min_n_ticks=1)
    pvalues.legend(fontsize="small")
    axes.null_distribution(null, found)


def _variables(found: Diagnosis, figure: Any) -> None:
    shown = _strongest(found, _MOST_VARIABLES)
    figure.set_size_inches(10, 3 + 1.3 * len(shown))
    grid = figure.subplots(len(shown), len(shown), sharex=True, sharey=True)
    for row, i in zip(grid, shown, strict=True):
        row[0].set_ylabel(label(found.columns[i], 16, 2))
        for ax, j in zip(row, shown, strict=True):
            _autocorrelations(ax, found, i, j)
    for ax, j in zip(grid[0], shown, strict=True):
        ax.set_title(label(found.columns[j], 18, 2), fontsize="medium")
    some = f"; the {len(shown)} strongest of {len(found.columns)} variables"
    text = "Correlation of each row's variable with each column's, that many lags earlier"
    figure.supxlabel(text + some * (len(shown) < len(found.columns)), fontsize="medium")


@_fill.register
def _panel(found: PanelDiagnosis, figure: Any) -> None:
    worst = [i for i in np.argsort(found.pvalues, kind="stable") if found.pvalues[i] >= 0]
    worst = worst[:_MOST_SERIES]
    figure.set_size_inches(10, 1.2 + 1.7 * len(worst))
    for i, (left, right) in zip(worst, figure.subplots(len(worst), 2, squeeze=False), strict=True):
        own: Any = found.series[i]
        (column,) = _strongest(own, 1)
        axes.over_time(left, own.residuals[:, column], own.index)
        left.set_title(label(found.keys[[i]].to_list()[0], 50), fontsize="medium")
        _autocorrelations(right, own, column, column)
        title = f"Autocorrelations: p = {found.pvalues[i]:.3g}, q = {found.qvalues[i]:.3g}"
        color = RED if found.qvalues[i] <= found.threshold else "black"
        right.set_title(title, fontsize="medium", color=color)


@_fill.register
def _two_series(found: CrossDiagnosis, figure: Any) -> None:
    top, (correlations, null) = figure.subplots(2, 2)
    for ax, values, name in zip(top, found.residuals.T, found.names, strict=True):
        axes.over_time(ax, values, found.index)
        ax.set_title(f"Residuals of {label(name, 34)}")
    axes.correlations(correlations, found.lags, found.correlations, -found.band, found.band)
    leader = label(found.names[0], 30)
    correlations.set(title="Cross-correlations, 95% band", xlabel=f"steps by which {leader} leads")
    axes.null_distribution(null, found)


@_fill.register
def _neighbours(found: NeighbourDiagnosis, figure: Any, null_panels: bool = False) -> None:
    side = 3 if null_panels else 1
    figure.set_size_inches(9, 8 if null_panels else 6.5)
    data, *nulls = figure.subplots(side, side, sharex=True, sharey=True, squeeze=False).ravel()
    axes.poincare(data, found.ordered, BLUE)
    data.set_title(f"Ordered by {label(found.worst, 66 // side)}", fontsize="medium")
    for ax, ordered in zip(nulls, found.null_ordered, strict=False):
        axes.poincare(ax, ordered, "grey")
        ax.set_title("no correlation", fontsize="medium", color="grey")
    figure.supxlabel("residual")
    figure.supylabel("next residual")


def draw_search(results: pd.DataFrame, best: int, threshold: float, figure: Any) -> Any:
    """Plot score against p-value. Candidates without a score lie on a strip below."""
    metric = next(name for name in results if name.startswith("mean_test_"))
    by_size = results[metric].isna().all()
    heights = results["n_params" if by_size else metric].to_numpy(float)
    pvalues, passed = np.maximum(results["pvalue"].to_numpy(float), 1e-10), results["passed"]
    main, strip = figure.subplots(2, 1, sharex=True, height_ratios=[7, 1])
    for ax, own in ((main, ~np.isnan(heights)), (strip, np.isnan(heights))):
        y = np.nan_to_num(heights)
        for name, rows, color in (("passed", passed, BLUE), ("rejected", ~passed, RED)):
            ax.scatter(pvalues[own & rows], y[own & rows], color=color, alpha=0.7, label=name)
        ring = {"s": 260, "facecolors": "none", "edgecolors": "black", "label": "winner"}
        ax.scatter(pvalues[[best]][own[[best]]], y[[best]][own[[best]]], **ring)
        axes.threshold_line(ax.axvline, threshold)
    main.set_ylabel("parameters" if by_size else label(metric.removeprefix("mean_test_"), 50))
    main.legend(loc="best")
    strip.set(xscale="log", xlabel="p-value", xlim=(None, 1.3))
    strip.set_yticks([0], ["not scored"])
    untested = int(np.isnan(pvalues).sum())
    counted = f"{passed.sum()} of {len(results)} candidates passed"
    figure.suptitle(counted + f"; {untested} could not be tested" * bool(untested), weight="bold")
    main.set_title(f"Chosen: {label(spelled(results['params'].iloc[best]), 90)}", fontsize="medium")
    return figure
