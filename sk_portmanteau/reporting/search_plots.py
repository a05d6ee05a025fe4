"""The figure of a gated search, or of one search for each series."""

from typing import Any

import numpy as np
import pandas as pd

from .axes import BLUE, GREY, RED, label, threshold_line
from .search import Choice, spelled

#: Smaller p-values are drawn here, to keep the axis readable.
_SMALLEST_PVALUE = 1e-10
_MOST_NAMED = 12
_RING = {"s": 260, "facecolors": "none", "edgecolors": "black"}


def draw_search(choice: Choice, headline: str, threshold: float, figure: Any) -> Any:
    """Draw a row for each candidate, best first: its p-value beside its score or size."""
    results = choice.results
    by_size = results[choice.score_column].isna().all()
    measure = "n_params" if by_size else choice.score_column
    rank = choice.score_column.replace("mean_", "rank_", 1)
    rest = results.drop(list(choice.positions)).sort_values(
        ["passed", "n_params" if by_size else rank, "pvalue"], ascending=[False, True, False]
    )
    shown = pd.concat([results.iloc[list(choice.positions)], rest]).head(2 * _MOST_NAMED)
    figure.set_size_inches(10, 2 + 0.36 * len(shown))
    left, right = figure.subplots(1, 2, sharey=True)
    pvalues = shown["pvalue"].clip(lower=_SMALLEST_PVALUE)
    _dots(left, pvalues, shown["passed"], len(choice.positions), absent="not tested")
    _dots(right, shown[measure], shown["passed"], len(choice.positions), absent="not scored")
    threshold_line(left.axvline, threshold)
    left.set(xscale="log", xlabel="p-value", xlim=(np.fmin(pvalues.min(), threshold) / 2, 1.5))
    left.set_yticks(range(len(shown)), [label(spelled(p), 48, 2) for p in shown["params"]])
    left.tick_params(axis="y", labelsize="small")
    left.set_ylim(len(shown) - 0.4, -0.6)
    if by_size:
        right.set_xlabel("number of parameters")
        right.locator_params(axis="x", integer=True, min_n_ticks=1)
    else:
        right.set_xlabel(label(measure.removeprefix("mean_test_"), 40))
        right.locator_params(axis="x", nbins=4)
    if len(shown) < len(results):
        right.set_title(f"the best {len(shown)} of {len(results)}", fontsize="medium")
    figure.legend(*left.get_legend_handles_labels(), loc="outside lower center", ncols=4)
    return _titled(figure, headline, passed=not choice.objections)


def _dots(ax: Any, values: pd.Series, passed: pd.Series, n_chosen: int, *, absent: str) -> None:
    x = values.to_numpy(float)
    rows = np.arange(len(x))
    for name, marked, color in (("passed", passed, BLUE), ("not passed", ~passed, RED)):
        ax.scatter(x[marked], rows[marked], color=color, label=name, zorder=3)
    ax.scatter(x[:n_chosen], rows[:n_chosen], label="chosen", **_RING)
    where = {"transform": ax.get_yaxis_transform(), "ha": "right", "va": "center"}
    for row in rows[np.isnan(x)]:
        ax.text(0.98, row, absent, color="grey", fontsize="small", **where)
    ax.margins(x=0.12)
    ax.grid(axis="y", color=GREY, linewidth=0.5)


def draw_series(by_series: pd.DataFrame, headline: str, figure: Any) -> Any:
    """Draw how many series chose each candidate, and how many candidates passed for a series."""
    left, right = figure.subplots(1, 2, width_ratios=[3, 2])
    passed = by_series["passed"].to_numpy()
    names = pd.Series([spelled(params) for params in by_series["params"]])
    commonest = names.value_counts().index[:_MOST_NAMED]
    names = names.where(names.isin(commonest), "others")
    order = names.value_counts().index
    adequate = names[passed].value_counts().reindex(order, fill_value=0)
    inadequate = names[~passed].value_counts().reindex(order, fill_value=0)
    rows = range(len(order))
    left.barh(rows, adequate, color=BLUE, label="passed")
    left.barh(rows, inadequate, left=adequate, color=RED, label="not passed")
    left.set_yticks(rows, [label(name, 40, 2) for name in order], fontsize="small")
    left.invert_yaxis()
    left.set(title="The winner of each series", xlabel="series", xlim=(0, None))
    left.locator_params(axis="x", integer=True)
    survivors = np.bincount(by_series["n_passed"])
    right.bar(range(len(survivors)), survivors, color=[RED] + [BLUE] * (len(survivors) - 1))
    right.set(title="Survivors of the gate", xlabel="candidates that passed", ylabel="series")
    right.locator_params(integer=True, min_n_ticks=1)
    figure.set_size_inches(10, max(4, 2 + 0.4 * len(order)))
    figure.legend(loc="outside lower center", ncols=2)
    return _titled(figure, headline, passed=bool(passed.all()))


def _titled(figure: Any, headline: str, *, passed: bool) -> Any:
    figure.suptitle(label(headline, 100), color="black" if passed else RED, fontweight="bold")
    return figure
