"""The figure of a backtest: the models' ranking and errors by step, and what can improve them."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from itertools import cycle
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ..reporting.axes import GREY, RED, label
from ..reporting.report import less_or_more
from .report import ranked_models

if TYPE_CHECKING:
    from .results import BacktestResult, Gain, ModelResult

#: Red is left out, as it means rejected.
_COLORS = [f"C{i}" for i in (0, 1, 2, 4, 5, 6, 8, 9)]
_MOST_MARKERS = 30
_CORRELATION = "Correlation with the last known error"


def draw_backtest(backtest: BacktestResult, figure: Any) -> None:
    """Draw the most accurate models, in those charts that have something to show."""
    ranked = ranked_models(backtest).head(len(_COLORS))
    models = {name: backtest.models[name] for name in ranked.index}
    colors = dict(zip(models, _COLORS, strict=False))
    has_steps = backtest.n_steps > 1
    charts: list[Callable[[Any], None]] = []
    if len(models) > 1:
        charts.append(partial(_draw_ranking, ranked, list(colors.values()), backtest.baseline))
    charts.append(partial(_draw_correlations if has_steps else _draw_correlation, models, colors))
    if corrected := [(name, gain) for name in models if (gain := backtest.gain_of(name))]:
        if len(models) > 1 or not has_steps:
            charts.append(partial(_draw_gains, ranked, list(colors.values())))
        if has_steps:
            charts.append(partial(_draw_correction, *corrected[0], colors[corrected[0][0]]))
    if len(models) > 1 and backtest.weights:
        charts.append(partial(_draw_weights, backtest, colors))
    if has_steps:
        if any("by_step" in each for model in models.values() for each in model.intervals):
            charts.append(partial(_draw_coverage, models, colors))
        charts += [partial(_draw_errors, models, colors), partial(_draw_biases, models, colors)]
    n_rows = (len(charts) + 1) // 2
    figure.set_size_inches(10, 3 * n_rows + 0.5)
    grid = figure.add_gridspec(n_rows, 2)
    for i, draw in enumerate(charts):
        is_alone = i == len(charts) - 1 and i % 2 == 0
        draw(figure.add_subplot(grid[i // 2, slice(None) if is_alone else i % 2]))


def _lines(
    ax: Any, models: dict[Any, ModelResult], colors: dict[Any, str], column: str
) -> list[Any]:
    """Draw one column of each model's results by step."""
    lines = [
        ax.plot(model.by_step.index, model.by_step[column], **_style(colors[name], model.by_step))[
            0
        ]
        for name, model in models.items()
    ]
    _step_axis(ax)
    return lines


def _draw_correlations(models: dict[Any, ModelResult], colors: dict[Any, str], ax: Any) -> None:
    _lines(ax, models, colors, "correlation")
    _draw_band(ax, *next(iter(models.items())))
    ax.set(title=_CORRELATION, ylabel="correlation")


def _draw_correlation(models: dict[Any, ModelResult], colors: dict[Any, str], ax: Any) -> None:
    """With a single step, each model gets a bar in its band."""
    places = -np.arange(len(models))
    values, bands = np.array(
        [model.by_step[["correlation", "band"]].mean() for model in models.values()]
    ).T
    ax.barh(places, 2 * bands, 0.8, -bands, color=GREY, label="95% band")
    ax.barh(places, values, 0.4, color=list(colors.values()))
    _model_axis(ax, pd.Index(list(models), tupleize_cols=False))
    ax.use_sticky_edges = False
    ax.set(title=_CORRELATION, xlabel="correlation")
    ax.legend(fontsize="small")


def _draw_errors(models: dict[Any, ModelResult], colors: dict[Any, str], ax: Any) -> None:
    lines = _lines(ax, models, colors, "mae")
    ax.set(title="Error by step", ylabel="mean absolute error", ylim=(0, 1.1 * ax.get_ylim()[1]))
    # Labels are given outright, since matplotlib would skip a name that starts with "_".
    ax.legend(lines, [label(name, 44) for name in models], fontsize="small")


def _draw_biases(models: dict[Any, ModelResult], colors: dict[Any, str], ax: Any) -> None:
    _lines(ax, models, colors, "bias")
    ax.set(title="Bias by step", ylabel="mean of actual less predicted")


def _style(color: str, steps: Any) -> dict[str, Any]:
    return {"color": color, "marker": "o" if len(steps) <= _MOST_MARKERS else None, "markersize": 4}


def _step_axis(ax: Any) -> None:
    ax.axhline(0, color=GREY, linewidth=1, zorder=0)
    ax.set_xlabel("steps ahead")
    ax.locator_params(axis="x", integer=True, min_n_ticks=1)


def _draw_band(ax: Any, name: Any, model: ModelResult) -> None:
    steps, band = model.by_step.index.to_numpy(), model.by_step["band"].to_numpy()
    if not np.isfinite(band).any():  # release 0.2 saved none
        return
    edges = np.column_stack([steps - 0.5, steps + 0.5]).ravel()
    text = f"95% band of {label(name, 24)}"
    style = {"color": GREY, "alpha": 0.7, "linewidth": 0, "zorder": 0}
    ax.fill_between(edges, -band.repeat(2), band.repeat(2), label=text, **style)
    ax.legend(fontsize="small")


def _relative_errors(ranked: pd.DataFrame) -> tuple[pd.Series, str]:
    """Return the length of each model's bar, and what it measures."""
    relative = np.isfinite(ranked["relative_error"]).sum() > 1
    errors = ranked["relative_error" if relative else "mae"]
    what = "error relative to the best model" if relative else "mean absolute error"
    return errors.where(np.isfinite(errors), 0), what


def _model_axis(ax: Any, names: pd.Index) -> None:
    ax.set_yticks(-np.arange(len(names)), [label(name, 22, 2) for name in names])
    spare = max(3 - len(names), 0) / 2 + 0.5  # a lone bar would fill the chart
    ax.set_ylim(1 - len(names) - spare, spare)
    ax.margins(x=0.3)


def _draw_ranking(ranked: pd.DataFrame, colors: list[str], baseline: Any, ax: Any) -> None:
    places = -np.arange(len(ranked))
    errors, what = _relative_errors(ranked)
    bars = ax.barh(places, errors, color=colors, height=0.6)
    _model_axis(ax, ranked.index)
    texts = []
    for row in ranked.itertuples():
        word = "passed" if row.passed else "rejected"
        if baseline is not None:
            texts.append("baseline" if row.Index == baseline else word)
        else:
            texts.append("not tested" if np.isnan(row.pvalue) else f"{word}\np = {row.pvalue:.2g}")
    for text, passed in zip(ax.bar_label(bars, texts, padding=4), ranked["passed"], strict=True):
        text.set(color="black" if passed else RED, fontsize="small")
    ax.set(title="Models", xlabel=what)


def _draw_gains(ranked: pd.DataFrame, colors: list[str], ax: Any) -> None:
    places = -np.arange(len(ranked))
    errors, what = _relative_errors(ranked)
    before = ax.barh(places, errors, color=GREY, height=0.6)
    ax.barh(places, errors * (1 - ranked["gain"]), color=colors, height=0.6)
    texts = [less_or_more(gain) if gain else "left alone" for gain in ranked["gain"]]
    ax.bar_label(before, texts, padding=4, fontsize="small")
    _model_axis(ax, ranked.index)
    ax.set(title="Before (grey) and after correction", xlabel=what)


def _draw_correction(name: Any, errors: Gain, color: str, ax: Any) -> None:
    ax.plot(errors.steps, errors.before, label="before", **_style("grey", errors.steps))
    ax.plot(errors.steps, errors.after, label="after", **_style(color, errors.steps))
    title = f"Correcting {label(name, 18)}, by step"
    ax.set(title=title, ylabel=f"left-out scaled {errors.loss} error")
    ax.set_ylim(0, 1.15 * max(errors.before.max(), errors.after.max()))
    _step_axis(ax)
    ax.legend(fontsize="small")


def _draw_weights(backtest: BacktestResult, colors: dict[Any, str], ax: Any) -> None:
    assert backtest.weights is not None and backtest.combined_gain is not None
    weights = [backtest.weights[name] for name in colors]
    bars = ax.barh(-np.arange(len(colors)), weights, color=list(colors.values()), height=0.6)
    ax.bar_label(bars, [f"{weight:.0%}" for weight in weights], padding=4, fontsize="small")
    _model_axis(ax, pd.Index(list(colors), tupleize_cols=False))
    share = backtest.combined_gain.share
    change = f": {less_or_more(share)} error"
    ax.set(title="Combination" + change * bool(abs(share) > 0), xlabel="mean weight")


def _draw_coverage(models: dict[Any, ModelResult], colors: dict[Any, str], ax: Any) -> None:
    """Each level has a line style, in which grey marks the nominal coverage."""
    drawn = [(name, each) for name, model in models.items() for each in model.intervals]
    levels = sorted({each["level"] for _, each in drawn if not np.isnan(each["level"])})
    styles = dict(zip(levels[::-1], cycle(["-", "--", ":", "-."])))
    for level, style in styles.items():
        ax.axhline(level, color="grey", linestyle=style, linewidth=1, label=f"nominal {level:g}%")
    for name, each in drawn:
        by_step = each.get("by_step", pd.Series(dtype=float))
        style = styles.get(each["level"], "-")
        ax.plot(by_step.index, 100 * by_step, linestyle=style, **_style(colors[name], by_step))
    ax.set(title="Coverage of the models' own intervals", ylabel="percent", xlabel="steps ahead")
    ax.locator_params(axis="x", integer=True, min_n_ticks=1)
    if 0 < len(levels) <= 4:
        ax.legend(fontsize="small")
