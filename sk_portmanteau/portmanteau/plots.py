"""The figure of a portmanteau test, of one series or of a panel."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from ..reporting import axes
from ..reporting.axes import BLUE, GREY, PVALUE_FLOOR, RED, label
from ..reporting.report import percent
from .advice import blamed_lags

if TYPE_CHECKING:
    from .results import PanelResult, SeriesResult


_MOST_VARIABLES = 5
_MOST_SERIES = 4


def _autocorrelations(ax: Any, diagnosis: SeriesResult, i: int, j: int, blamed: list[int]) -> None:
    values = diagnosis.correlations[:, i, j]
    axes.correlations(ax, diagnosis.lags, values, diagnosis.band[:, :, i, j], blamed)


def _strongest(diagnosis: SeriesResult, count: int) -> list[int]:
    squares = (diagnosis.correlations**2).sum(axis=0)
    return sorted(np.argsort(-squares.sum(axis=0) - squares.sum(axis=1))[:count])


def _residuals(ax: Any, diagnosis: SeriesResult, column: int) -> None:
    times = axes.over_time(ax, diagnosis.residuals[:, column], diagnosis.index)
    point = diagnosis.decisive_point
    if point and len(diagnosis.columns) == 1:
        place = times[int(np.nanargmin(np.abs(diagnosis.residuals[:, 0] - point.value)))]
        ax.plot(place, point.value, "o", color=RED, fillstyle="none", label=label(point.time))
        ax.legend(fontsize="small")


def draw_series(diagnosis: SeriesResult, figure: Any) -> None:
    """Draw the residuals, their correlations, the p-values and the null."""
    if len(diagnosis.columns) > 1:
        _variables(diagnosis, figure)
        return
    (times, correlations), (pvalues, null) = figure.subplots(2, 2)
    _residuals(times, diagnosis, 0)
    name = diagnosis.columns[0]
    times.set_title(f"Residuals of {label(name, 34)}" if isinstance(name, str) else "Residuals")
    _autocorrelations(correlations, diagnosis, 0, 0, blamed_lags(diagnosis))
    kind = ""
    if diagnosis.transform:
        kind = f" ({diagnosis.transform})"
    elif diagnosis.winsorized:
        kind = " (outliers clipped)"
    title = f"Autocorrelations{kind}, 95% band"
    correlations.set(title=title, xlabel="lag", ylabel="correlation")
    _pvalues_by_lag(pvalues, diagnosis)
    axes.null_distribution(null, diagnosis)


def _pvalues_by_lag(ax: Any, diagnosis: SeriesResult) -> None:
    places = axes.lag_axis(ax, diagnosis.lags)
    alone = np.maximum(diagnosis.lag_pvalues, PVALUE_FLOOR)
    ax.semilogy(places, alone, ".", color=BLUE, label="one lag")
    with_lag = (diagnosis.table["lag"] > 0) & (diagnosis.table["lag"] <= diagnosis.lags[-1])
    row_places = np.interp(diagnosis.table["lag"][with_lag], diagnosis.lags, places)
    joint = np.maximum(diagnosis.table["pvalue"][with_lag], PVALUE_FLOOR)
    ax.plot(row_places, joint, "D", color="black", fillstyle="none", label="joint test")
    axes.threshold_line(ax.axhline, diagnosis.threshold)
    ax.set(title="P-value by lag", xlabel="lag", ylabel="p-value", ylim=(None, 1.4))
    ax.legend(fontsize="small")


def _variables(diagnosis: SeriesResult, figure: Any) -> None:
    shown = _strongest(diagnosis, _MOST_VARIABLES)
    blamed = blamed_lags(diagnosis)
    figure.set_size_inches(10, 3 + 1.3 * len(shown))
    grid = figure.subplots(len(shown), len(shown), sharex=True, sharey=True)
    sizes = np.abs(diagnosis.correlations)
    strongest = sizes == sizes.max(axis=(1, 2), keepdims=True)
    for row, i in zip(grid, shown, strict=True):
        row[0].set_ylabel(label(diagnosis.columns[i], 16, 2))
        for ax, j in zip(row, shown, strict=True):
            here = [lag for lag in blamed if lag in diagnosis.lags[strongest[:, i, j]]]
            _autocorrelations(ax, diagnosis, i, j, here)
    for top, bottom, j in zip(grid[0], grid[-1], shown, strict=True):
        top.set_title(label(diagnosis.columns[j], 18, 2), fontsize="medium")
        bottom.set_xlabel("lag")
    text = "Correlation of each row's variable with each column's, that many lags earlier"
    if len(shown) < len(diagnosis.columns):
        text += f"; the {len(shown)} strongest of {len(diagnosis.columns)} variables"
    figure.supxlabel(text, fontsize="medium")


def draw_panel(panel: PanelResult, figure: Any) -> None:
    """Draw an overview of all series, and the worst of them."""
    diagnoses = panel.diagnoses
    shares = np.nan_to_num(panel.removable_shares)
    worst = sorted(diagnoses, key=lambda i: (panel.pvalues[i], -shares[i]))[:_MOST_SERIES]
    figure.set_size_inches(10, 3 + 1.9 * len(worst))
    overview, *rows = figure.subplots(len(worst) + 1, 2)
    _overview(overview[0], overview[1], panel)
    rejected = panel.rejected_series
    for i, (left, right) in zip(worst, rows, strict=True):
        diagnosis = diagnoses[i]
        (column,) = _strongest(diagnosis, 1)
        _residuals(left, diagnosis, column)
        left.set_title(label(panel.keys[[i]].to_list()[0], 50), fontsize="medium")
        blamed = blamed_lags(diagnosis) if rejected[i] else []
        _autocorrelations(right, diagnosis, column, column, blamed)
        right.set(xlabel="lag", ylabel="correlation")
        title = f"p = {panel.pvalues[i]:.3g}, q = {panel.qvalues[i]:.3g}"
        if shares[i]:
            title += f"; {percent(shares[i])} of the variance"
        right.set_title(title, fontsize="medium", color=RED if rejected[i] else "black")


def _overview(left: Any, right: Any, panel: PanelResult) -> None:
    rejected = panel.rejected_series
    groups = [~rejected & ~panel.untested, rejected]
    style = {"bins": 20, "stacked": True, "color": [GREY, RED], "label": ["passed", "rejected"]}
    left.hist([panel.pvalues[group] for group in groups], range=(0, 1), **style)
    left.set(xlabel="p-value", ylabel="series")
    left.set_title("All series: correct models would spread evenly", fontsize="medium")
    left.legend(fontsize="small")
    shares = 100 * np.nan_to_num(panel.removable_shares)
    right.hist([shares[group] for group in groups], range=(0, max(shares.max(), 1)), **style)
    right.set(xlabel="% of the variance that the errors' past predicts", ylabel="series")
    right.set_title("All series: how much it matters", fontsize="medium")
    for ax in (left, right):
        ax.locator_params(axis="y", integer=True)
