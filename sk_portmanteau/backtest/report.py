"""A backtest's verdicts as tables, a report and a figure."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from .._core.results import Failure
from ..reporting.axes import GREY, RED, label
from ..reporting.report import ASIDE, BIAS_STEP, CLEAR, Report, percent
from .window_tests import BIAS, PERSISTENCE, SEASON

if TYPE_CHECKING:
    from .results import BacktestResult, ModelResult


_SERIES_SHOWN = 10
_STEPS_SHOWN = 12
_MODELS_DRAWN = 8
_REASONS = {
    PERSISTENCE: "errors known at the cutoff predict the next ones",
    SEASON: "errors repeat with the season",
    BIAS: "bias",
}
_STEPS = {
    PERSISTENCE: "Let the model follow the latest values more closely: add lags or a "
    "difference, or refit it at each cutoff.",
    SEASON: "Add a seasonal term.",
    BIAS: BIAS_STEP,
}


def _reason(model: ModelResult) -> str:
    if model.failure:
        return model.failure.reason
    return _REASONS[model.cause] if model.rejected else ""


def model_table(backtest: BacktestResult) -> pd.DataFrame:
    """Return a row for each model, in the order of the table's columns."""
    rows = [
        {
            "passed": model.passed,
            "pvalue": model.pvalue,
            "n_failed": int(model.rejected_series.sum()),
            "mae": model.profile.mae,
            "bias": model.profile.bias,
            "removable_share": model.removable_share,
            "reason": _reason(model),
        }
        for model in backtest.models.values()
    ]
    return pd.DataFrame(rows, pd.Index(list(backtest.models), name="model", tupleize_cols=False))


def series_table(backtest: BacktestResult) -> pd.DataFrame:
    """Return a row for each model and series."""
    tables = [_series_rows(model, backtest.keys) for model in backtest.models.values()]
    return pd.concat(tables, keys=list(backtest.models), names=["model"])


def _series_rows(model: ModelResult, keys: pd.Index) -> pd.DataFrame:
    rejected = model.rejected_series
    reasons = [each.reason if isinstance(each, Failure) else "" for each in model.series]
    for position in np.flatnonzero(rejected).tolist():
        reasons[position] = _REASONS[model.series[position].cause]
    columns = {
        "passed": ~rejected & ~np.isnan(model.qvalues),
        "pvalue": model.pvalues,
        "qvalue": model.qvalues,
        "mae": model.profile.mae_by_series,
        "bias": model.profile.bias_by_series,
        "removable_share": model.removable_shares,
        "n_cutoffs": model.profile.cutoffs_by_series,
        "reason": reasons,
    }
    return pd.DataFrame(columns, keys)


def step_table(backtest: BacktestResult) -> pd.DataFrame:
    """Return a row for each model and step ahead."""
    tables = []
    for model in backtest.models.values():
        profile = model.profile
        columns = {"mae": profile.mae_by_step, "bias": profile.bias_by_step}
        tables.append(pd.DataFrame(columns, pd.Index(profile.steps, name="step")))
    return pd.concat(tables, keys=list(backtest.models), names=["model"])


def _ranked(backtest: BacktestResult) -> pd.DataFrame:
    """Models that pass come first, and then the more accurate."""
    return model_table(backtest).sort_values(["passed", "mae"], ascending=[False, True])


def _flat_series(backtest: BacktestResult) -> pd.DataFrame:
    table = series_table(backtest)
    keys = pd.Series(backtest.keys.to_list() * len(backtest.models), dtype=object)
    models = table.index.get_level_values(0)
    table = table.reset_index(drop=True)
    table.insert(0, "series", keys)
    table.insert(0, "model", models)
    return table


def backtest_report(backtest: BacktestResult) -> Report:
    """Describe every model, the best first."""
    ranked = _ranked(backtest)
    series = _flat_series(backtest)
    n_rejected = sum(model.rejected for model in backtest.models.values())
    counted = f"{n_rejected} of {len(ranked)} models rejected"
    if n_untested := int(ranked["pvalue"].isna().sum()):
        counted += f", {n_untested} could not be tested"
    layout = "; ".join(backtest.layouts)
    tables = {"Mean absolute error and bias by step ahead": _steps_shown(backtest, ranked.index)}
    if len(backtest.keys) > 1:
        tables["Worst series"] = _worst_series(series)
    advice = {}
    if not backtest.bias_tested:
        advice[f"Bias {ASIDE}"] = "actual less predicted, so a positive one means too low forecasts"
    return Report(
        passed=backtest.passed,
        headline=backtest.headline(counted, "smallest p"),
        lead={"How much": _how_much(backtest), "What to try": _what_to_try(backtest, ranked)},
        facts={"Layout": layout, "Covers": backtest.source, "Null": backtest.null_text},
        table=ranked.reset_index(),
        tables=tables,
        advice=advice,
        warnings=backtest.warnings,
        details={
            "layout": layout,
            "tolerance": backtest.tolerance,
            "by_model": model_table(backtest).reset_index().to_dict("records"),
            "by_step": step_table(backtest).reset_index().to_dict("records"),
            "by_series": series.to_dict("records"),
        },
    )


def _worst(backtest: BacktestResult) -> Any:
    def badness(name: Any) -> tuple[bool, bool, float]:
        model = backtest.models[name]
        return model.rejected, model.significant, np.nan_to_num(model.removable_share, nan=-1)

    return max(backtest.models, key=badness)


def _clearly_biased(backtest: BacktestResult) -> list[Any]:
    return [name for name, model in backtest.models.items() if model.profile.bias_pvalue < CLEAR]


def _how_much(backtest: BacktestResult) -> str:
    name = _worst(backtest)
    text = "no model's errors can be predicted beyond chance."
    if backtest.significant:
        what = "mean square" if backtest.bias_tested else "variance"
        share = percent(backtest.models[name].removable_share)
        text = f"for {name!r}, the errors' own past predicts {share} of their {what}"
        text += "." if backtest.rejected else f", within the tolerance of {backtest.tolerance:g}."
    for name in _clearly_biased(backtest):
        text += f" {name!r} is biased: its mean error is {backtest.models[name].profile.bias:.3g}."
    return text


def _what_to_try(backtest: BacktestResult, ranked: pd.DataFrame) -> str:
    steps = []
    if ranked["passed"].iloc[0] and len(ranked) > 1:
        steps.append(f"Use {ranked.index[0]!r}, the most accurate model that passes.")
    if backtest.rejected:
        name = _worst(backtest)
        steps.append(f"For {name!r}: {_STEPS[backtest.models[name].cause]}")
    elif _clearly_biased(backtest):
        steps.append(BIAS_STEP)
    return " ".join(steps) or "Nothing; judge the model by its accuracy."


def _steps_shown(backtest: BacktestResult, names: pd.Index) -> pd.DataFrame:
    columns = {}
    for name in names:
        profile = backtest.models[name].profile
        columns[f"{name} mae"] = pd.Series(profile.mae_by_step, profile.steps)
        columns[f"{name} bias"] = pd.Series(profile.bias_by_step, profile.steps)
    table = pd.DataFrame(columns).reset_index(names="step")
    rows = np.unique(np.linspace(0, len(table) - 1, _STEPS_SHOWN).round().astype(int))
    return table.iloc[rows]


def _worst_series(series: pd.DataFrame) -> pd.DataFrame:
    """Rank by q-value and share; where series are too short to test alone, by their error."""
    ranked = series.sort_values(
        ["qvalue", "pvalue", "removable_share", "mae"], ascending=[True, True, False, False]
    )
    shown = ranked.head(_SERIES_SHOWN).drop(columns="n_cutoffs")
    if shown["qvalue"].isna().all():
        return shown[["model", "series", "mae", "bias"]]
    return shown


def draw_backtest(backtest: BacktestResult, figure: Any) -> None:
    """Draw the models' ranking, and their errors by step ahead."""
    ranked = _ranked(backtest).head(_MODELS_DRAWN)
    (ranking, correlation), (error, bias) = figure.subplots(2, 2)
    colors = [f"C{i}" for i in (0, 1, 2, 4, 5, 6, 8, 9)][: len(ranked)]  # red means rejected
    _draw_ranking(ranking, ranked, colors)
    for name, color in zip(ranked.index, colors, strict=True):
        profile = backtest.models[name].profile
        style = {"color": color, "marker": "o" if len(profile.steps) <= 30 else None}
        correlation.plot(profile.steps, profile.correlation, markersize=4, **style)
        error.plot(profile.steps, profile.mae_by_step, markersize=4, label=label(name, 24), **style)
        bias.plot(profile.steps, profile.bias_by_step, markersize=4, **style)
    correlation.set(title="Against the last error before the cutoff", ylabel="correlation")
    error.set(title="Error by step", ylabel="mean absolute error", ylim=(0, None))
    bias.set(title="Bias by step", ylabel="mean of actual less predicted")
    for ax in (correlation, error, bias):
        ax.axhline(0, color=GREY, linewidth=1, zorder=0)
        ax.set_xlabel("steps ahead")
        ax.locator_params(axis="x", integer=True, min_n_ticks=1)
    error.legend(fontsize="small")


def _draw_ranking(ax: Any, ranked: pd.DataFrame, colors: list[str]) -> None:
    places = -np.arange(len(ranked))
    bars = ax.barh(places, ranked["mae"].fillna(0), color=colors, height=0.6)
    ax.set_yticks(places, [label(name, 20) for name in ranked.index])
    texts = []
    for row in ranked.itertuples():
        word = "passed" if row.passed else "rejected"
        texts.append("not tested" if np.isnan(row.pvalue) else f"{word}\np = {row.pvalue:.2g}")
    for text, passed in zip(ax.bar_label(bars, texts, padding=4), ranked["passed"], strict=True):
        text.set(color="black" if passed else RED, fontsize="small")
    ax.margins(x=0.3)
    ax.set(title="Models", xlabel="mean absolute error")
